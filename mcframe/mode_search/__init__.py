"""Finding a target's modes, and a Gaussian approximation at each."""

from mcframe.mode_search.modes import Mode, Search
from mcframe.mode_search.search import find_modes, revise, search_modes

__all__ = ["Mode", "Search", "find_modes", "revise", "search_modes"]
