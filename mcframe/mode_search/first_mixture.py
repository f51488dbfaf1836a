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
    modes, complete = search_modes(view, starts)
    masses = np.array([mode.log_mass for mode in modes])
    weights = np.exp(np.nan_to_num(masses - masses.max(), nan=0.0))
    # The masses are rough, so every mode gets chains, and those that cannot cross will disagree.
    weights = 0.85 * weights / weights.sum() + 0.15 / len(modes)
    n, dimension = starts.shape
    fit = StudentMixture.of(
        weights, [m.centre for m in modes], [m.root for m in modes], max(20, 4 * dimension)
    )
    homes = np.minimum(weights.cumsum().searchsorted((np.arange(n) + 0.5) / n), len(modes) - 1)
    x = np.array([modes[home].peak for home in homes])
    # A point where the density is far lower than a Gaussian's would be is drawn again, closer in.
    floors = view.log_density(fit.centres) - 2 * dimension - 10
    waiting = np.arange(n)
    for attempt in range(20):
        y = fit.centres[homes[waiting]] + 0.7**attempt * fit.noise(rng, homes[waiting])
        good = view.log_density(y) > floors[homes[waiting]]
        x[waiting[good]], waiting = y[good], waiting[~good]
        if not len(waiting):
            break
    return fit, x, complete


def rejoin(rng: Generator, window: Window, state: State) -> Array:
    """The chains' positions, with each straggler put where one of the others has been."""
    behind = stragglers(window.stats["log_density"], window.position.shape[2])
    if not behind.any():
        return np.asarray(state.position)
    position, others = np.array(state.position), window.position[~behind]
    chains, steps = (rng.integers(size, size=behind.sum()) for size in others.shape[:2])
    position[behind] = others[chains, steps]
    return position
