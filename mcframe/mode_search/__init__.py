"""Finding a target's modes, and a Gaussian approximation at each."""

from mcframe.mode_search.search import Mode, find_modes, search_modes

__all__ = ["Mode", "find_modes", "search_modes"]
