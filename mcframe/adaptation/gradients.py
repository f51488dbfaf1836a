"""The gradients from which maps are learned: the target's own, or else finite differences."""

import numpy as np

from mcframe.adaptation.equilibrium import spread_out
from mcframe.core.state import Window
from mcframe.core.types import Array
from mcframe.evaluation.mapped_view import Mapped
from mcframe.evaluation.views import View
from mcframe.statistics.finite_differences import slopes

_FEWEST = 256
_FEWEST_DIFFERENCED = 96
_SHARE = 8  # the window's own gradients for each that is computed again
_STEP = 1e-5  # of a coordinate's spread, which in a neck may be far more than its conditional sd


class _Differenced(Mapped):
    """A flat view whose gradient is by central differences, which are exact for a Gaussian."""

    only_maps = False

    def __init__(self, inner: View, steps: Array) -> None:
        super().__init__(inner)
        self.steps = steps

    def gradient(self, x: Array) -> Array:
        def heights(copies: Array) -> Array:
            return self.inner.select(np.arange(len(copies)) % len(x)).log_density(copies)

        with self.probing():
            return slopes(heights, x, self.steps)


def differentiable(view: View, position: Array) -> View:
    """`view`, with a gradient by differences if it has none. `position` is `(chains, steps, d)`."""
    spread = np.abs(position - position.mean(axis=(0, 1))).mean(axis=(0, 1))
    return view if view.has_gradient else _Differenced(view, _STEP * spread)


def spent_in(window: Window, view: View) -> int:
    """What a window cost, in gradients, or in as many evaluations as would difference one."""
    cost = window.gradients or window.evaluations or window.stats["log_density"].size
    return int(cost if view.has_gradient else cost / (2 * view.space.dimension))


def draws_with_gradients(view: View, window: Window, chains: Array) -> tuple[Array, Array]:
    """Draws `(n, d)` of these chains, in order of their chains, and the finite gradients there."""
    fewest = _FEWEST if view.has_gradient else _FEWEST_DIFFERENCED
    x = spread_out(window.position[chains], max(fewest, spent_in(window, view) // _SHARE))
    rows = np.flatnonzero(chains).repeat(x.shape[1])
    x = x.reshape(-1, x.shape[2])
    gradients = differentiable(view, window.position).select(rows).gradient(x)
    finite = np.isfinite(gradients).all(axis=1)
    return x[finite], gradients[finite]
