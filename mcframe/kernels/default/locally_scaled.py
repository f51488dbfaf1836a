"""Steps of the reals in coordinates that suit each chain's present integers.

A coefficient is pinned by the data while its predictor is included, and roams its prior while it is
not, so no one mass matrix serves. Each step therefore measures the curvature afresh, given the
integers. It does so at a fixed centre and not at the chain's own reals, which keeps the step exact.
"""

from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.adaptation import adaptive, inner_kernels
from mcframe.adaptation.adaptive import AdaptiveKernel, Plan
from mcframe.core.kernel import Kernel
from mcframe.core.state import State, Window
from mcframe.core.target import Target
from mcframe.core.trace import Trace
from mcframe.core.types import Array
from mcframe.evaluation.mapped_view import Mapped, PerChain
from mcframe.evaluation.views import View, as_view
from mcframe.transforms.transform import Image

_DENSE_UP_TO, _PROBES = 32, 6  # dimensions; and beyond them, random directions
_STEP = 1e-3  # of a difference of gradients, in the draws' spread
_WIDEST = 3.0  # times that spread


@attrs.frozen(eq=False)
class _Scaling(PerChain):
    """x = centre + spread · axes (lengths · z), where `axes` `(n, d, d)` may be None.

    Its Jacobian is the same at every point of a chain, and is left out.
    """

    centre: Array
    spread: Array
    lengths: Array
    axes: Array | None

    def forward(self, z: Array) -> Image:
        y = self.lengths * z
        y = y if self.axes is None else np.vecdot(self.axes, y[:, None])
        return (
            self.centre + self.spread * y,
            0.0,
            lambda g: self.lengths * self._along(self.spread * g),
        )

    def inverse(self, x: Array) -> Array:
        return np.asarray(self._along((x - self.centre) / self.spread) / self.lengths)

    def select(self, rows: Any) -> "_Scaling":
        axes = None if self.axes is None else self.axes[rows]
        return _Scaling(self.centre, self.spread, self.lengths[rows], axes)

    def _along(self, y: Array) -> Array:
        return y if self.axes is None else np.asarray((y[:, None] @ self.axes)[:, 0])


@attrs.frozen(eq=False)
class LocallyScaled(AdaptiveKernel):
    """A gradient kernel, for a Gibbs block whose shape changes with the other blocks.

    Attributes:
        kernel: It should tune its step size, and nothing from the spread of the draws.
        centre: The median of the latest draws of burn-in, and `spread` their standard deviation.
    """

    kernel: Kernel
    centre: Array
    spread: Array

    unconstrained = True

    @classmethod
    def about(cls, kernel: Kernel, draws: Array) -> "LocallyScaled":
        """For chains that have been at `draws`, `(n, d)`."""
        spread = draws.std(axis=0)
        return cls(kernel, np.median(draws, axis=0), np.where(spread > 0, spread, 1))

    def step(self, rng: Generator, target: Target, state: State) -> State:
        inner = self.scaled(rng, view := as_view(target), len(state.position))
        before = inner_kernels.entered(rng, self.kernel, inner, view, state)
        after = self.kernel.step(rng, inner, before)
        position, log_density = inner_kernels.back_from(
            inner, before.position, after, state.position
        )
        return State(position, log_density, after.stats)

    def adapt(self, rng: Generator, target: Target, window: Window) -> "LocallyScaled":
        chains, steps, dimension = window.position.shape
        moved = self.about(self.kernel, window.position.reshape(-1, dimension))
        inner = moved.scaled(rng, as_view(target), chains)
        own = inner_kernels.window_within(window, inner.select(np.arange(chains).repeat(steps)))
        return attrs.evolve(moved, kernel=inner_kernels.adapted(rng, self.kernel, inner, own))

    def prepare_chains(self, rng: Generator, view: View, position: Array) -> tuple[Kernel, Array]:
        inner = self.scaled(rng, view, len(position))
        kernel, position = inner_kernels.prepared(rng, self.kernel, inner, view, position)
        return attrs.evolve(self, kernel=kernel), position

    def plan_burn_in(self, view: View, elapsed: int) -> Plan:
        return adaptive.plan_of(self.kernel, view, elapsed)

    def report_run(self, trace: Trace | None) -> tuple[dict[str, Any], list[str]]:
        return adaptive.report_of(self.kernel, trace)

    def scaled(self, rng: Generator, view: View, chains: int) -> View:
        """The view in coordinates where each chain's curvature at the centre is about 1."""
        dimension = len(self.centre)
        is_dense = dimension <= _DENSE_UP_TO
        probes = np.eye(dimension) if is_dense else rng.choice([-1.0, 1.0], (_PROBES, dimension))
        x = self.centre + _STEP * self.spread * np.vstack([np.zeros(dimension), probes])
        with view.probing():
            rows = np.arange(chains).repeat(len(x))
            slopes = view.select(rows).gradient(np.tile(x, (chains, 1))).reshape(chains, len(x), -1)
        bends = (slopes[:, 1:] - slopes[:, :1]) * self.spread / _STEP
        is_known = np.isfinite(bends).all(axis=(1, 2))[:, None, None]
        bends, axes = np.where(is_known, bends, probes), None
        if is_dense:
            curvatures, axes = np.linalg.eigh((bends + bends.mT) / 2)
        else:  # The length of each row of the Hessian, which bounds its diagonal.
            curvatures = np.sqrt(np.mean(bends**2, axis=1))
        lengths = 1 / np.sqrt(np.abs(curvatures) + _WIDEST**-2)
        return Mapped(view, _Scaling(self.centre, self.spread, lengths, axes))
