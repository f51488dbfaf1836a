"""The gradients from which maps are learned: the target's own, or else finite differences."""

from typing import Any

import attrs
import numpy as np

from mcframe.adaptation.stationarity import spread_out
from mcframe.core.state import Window
from mcframe.core.types import Array
from mcframe.evaluation.views import View, Wrapping
from mcframe.spaces import Space
from mcframe.statistics.finite_differences import slopes

_FEWEST = 256
_FEWEST_DIFFERENCED = 96
_SHARE = 8  # the window's own gradients for each that is computed again
_STEP = 1e-5  # of a coordinate's spread, which in a neck may be far more than its conditional sd


@attrs.frozen(eq=False)
class Differenced(Wrapping):
    """A flat view whose gradient is by central differences, which are exact for a Gaussian."""

    inner: View
    steps: Array

    @classmethod
    def over(cls, view: View, position: Array) -> View:
        """`view` itself if it has a gradient. `position` is `(chains, steps, d)`."""
        spread = np.abs(position - position.mean(axis=(0, 1))).mean(axis=(0, 1))
        return view if view.has_gradient else cls(view, _STEP * spread)

    @property
    def space(self) -> Space:  # type: ignore[override]
        return self.inner.space

    def log_density(self, x: Array) -> Array:
        return self.inner.log_density(x)

    def log_parts(self, x: Array) -> tuple[Array, Array]:
        return self.inner.log_parts(x)

    def gradient(self, x: Array) -> Array:
        def heights(copies: Array) -> Array:
            return self.inner.select(np.arange(len(copies)) % len(x)).log_density(copies)

        with self.probing():
            return slopes(heights, x, self.steps)

    def powered(self, power: Any) -> "Differenced":
        return Differenced(self.inner.powered(power), self.steps)

    def select(self, rows: Any) -> "Differenced":
        return Differenced(self.inner.select(rows), self.steps)


def follows_gradients(window: Window) -> bool:
    """Whether the steps were leapfrog trajectories, which are soon tuned to new coordinates."""
    return any(name.endswith("n_steps") for name in window.stats)


def spent_in(window: Window, view: View) -> int:
    """What a window cost, in gradients, or in as many evaluations as would difference one."""
    stats = window.stats
    cost = np.sum(stats.get("n_steps", stats.get("evaluations", stats["log_density"].size)))
    return int(cost if view.has_gradient else cost / (2 * view.space.dimension))


def draws_with_gradients(view: View, window: Window, chains: Array) -> tuple[Array, Array]:
    """Draws `(n, d)` of these chains, in order of their chains, and the finite gradients there."""
    fewest = _FEWEST if view.has_gradient else _FEWEST_DIFFERENCED
    x = spread_out(window.position[chains], max(fewest, spent_in(window, view) // _SHARE))
    rows = np.flatnonzero(chains).repeat(x.shape[1])
    x = x.reshape(-1, x.shape[2])
    gradients = Differenced.over(view, window.position).select(rows).gradient(x)
    finite = np.isfinite(gradients).all(axis=1)
    return x[finite], gradients[finite]
