"""Kernels: one step of every chain."""
