"""Kernels that follow the gradient: HMC, NUTS and MALA."""
