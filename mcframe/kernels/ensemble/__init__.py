"""Kernels that move each chain by the positions of the others."""
