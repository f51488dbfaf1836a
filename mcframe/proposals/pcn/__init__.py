"""Preconditioned Crank-Nicolson (pCN) steps, about a Gaussian or a fitted mixture."""
