"""Finding a target's modes, and a Gaussian approximation at each."""

from mcframe.kernels.laplace.modes import Mode, find_modes, search_modes

__all__ = ["Mode", "find_modes", "search_modes"]
