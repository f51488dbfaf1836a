"""Hamiltonian dynamics by leapfrog steps, for all chains at once."""

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core import points
from mcframe.core.state import State
from mcframe.core.types import Array
from mcframe.core.views import View
from mcframe.kernels.metropolis_hastings import accept
from mcframe.statistics import covariance_factors as roots

_DIVERGENCE = 1000.0  # the error in energy at which a trajectory has left the dynamics


@attrs.frozen(eq=False)
class GradientState(State):
    """A state with the gradient at its position."""

    gradient: Array = attrs.field(kw_only=True)


def transition(
    rng: Generator, view: View, state: GradientState, root: Array, sizes: Array, steps: int
) -> GradientState:
    """Follow a fresh momentum for `steps` steps of each chain's size, and accept or reject the end.

    The momentum is standard normal in the coordinates that `root` whitens.
    """
    x, gradient, sizes = state.position, state.gradient, sizes[:, None]
    momentum = rng.standard_normal(x.shape)
    kinetic = np.vecdot(momentum, momentum) / 2
    # A trajectory this fast is stopped before it reaches absurd points. The test reads the same
    # backward, as detailed balance requires.
    limit = 2 * _DIVERGENCE + 20 * x.shape[1]
    lost = np.zeros(len(x), bool)
    for step in range(steps):
        momentum += (sizes if step else sizes / 2) * roots.pull(root, gradient)
        if not np.vecdot(momentum, momentum).max() < limit:
            lost |= ~(np.vecdot(momentum, momentum) < limit)
            momentum[lost], sizes = 0, np.where(lost[:, None], 0, sizes)
        x = x + sizes * roots.stretch(root, momentum)
        gradient = view.gradient(x)
    momentum += sizes / 2 * roots.pull(root, gradient)
    log_density = view.log_density(x)
    change = log_density - state.log_density + kinetic - np.vecdot(momentum, momentum) / 2
    change = np.where(lost | np.isnan(change), -np.inf, change)
    accepted = accept(rng, change)
    stats = {
        "accepted": accepted,
        "acceptance_rate": np.exp(np.minimum(change, 0)),
        # Ending outside the support is a plain rejection.
        "diverging": (lost | (change < -_DIVERGENCE)) & (log_density > -np.inf),
        "energy": kinetic - state.log_density,
        "n_steps": np.full(len(x), steps),
    }
    return GradientState(
        points.select(accepted, x, state.position),
        np.where(accepted, log_density, state.log_density),
        stats,
        gradient=points.select(accepted, gradient, state.gradient),
    )
