"""Moving chains to where the mass is. It breaks invariance, so it belongs to burn-in alone."""

import numpy as np
from numpy.random import Generator

from mcframe.adaptation.stationarity import stragglers
from mcframe.core.state import State, Window
from mcframe.core.types import Array
from mcframe.core.views import View
from mcframe.mode_search import search_modes
from mcframe.statistics.mixtures.student import StudentMixture


def scatter_about_modes(
    rng: Generator, view: View, starts: Array
) -> tuple[StudentMixture, Array, bool]:
    """A mixture with a component for each mode, and a point near a mode for each chain.

    Also whether the search for modes was complete.
    """
    search = search_modes(rng, view, starts)
    return search.mixture(), search.scatter(rng, view, len(starts)), search.settled


def rejoin(rng: Generator, window: Window, state: State) -> Array:
    """The chains' positions, with each straggler put where one of the others has been."""
    behind = stragglers(window.stats["log_density"], window.position.shape[2])
    if not behind.any():
        return np.asarray(state.position)
    position, others = np.array(state.position), window.position[~behind]
    chains, steps = (rng.integers(size, size=behind.sum()) for size in others.shape[:2])
    position[behind] = others[chains, steps]
    return position
