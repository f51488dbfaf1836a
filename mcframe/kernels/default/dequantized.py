"""A kernel for reals, made to move integers too."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.adaptation import adaptive, inner_kernels
from mcframe.adaptation.adaptive import AdaptiveKernel, Plan
from mcframe.core import points
from mcframe.core.kernel import Kernel
from mcframe.core.state import State, Window
from mcframe.core.target import Target
from mcframe.core.trace import Trace
from mcframe.core.types import Array, Points
from mcframe.evaluation.mapped_view import Mapped, PerChain
from mcframe.evaluation.views import View, as_view
from mcframe.kernels.default.slice_or_walk import ForgivingSlice
from mcframe.kernels.gibbs.block_moves import by_kernel, read_move
from mcframe.spaces import Real, Space
from mcframe.spaces.dequantized import rounded, spread
from mcframe.spaces.variables import batch_of, variables_of
from mcframe.transforms.transform import Image

_SETTLING = 10  # sweeps
_EXACT = 2**46  # up to here, a float tells many places within a unit cell apart


@attrs.frozen(eq=False)
class _Rounding(PerChain):
    """From flat coordinates, in which an integer is its `origin` plus a rounded real.

    Many coordinates lead to one point, so `inverse` draws one of them uniformly.
    """

    space: Space
    origin: Mapping[str, Array]
    rng: Generator

    def forward(self, z: Array) -> Image:
        arrays, log_jacobian = rounded(variables_of(self.space), z, self.origin)
        return batch_of(self.space, arrays), log_jacobian, np.zeros_like

    def inverse(self, x: Points) -> Array:
        return spread(self.rng, variables_of(self.space), points.by_name(x), self.origin)

    def select(self, rows: Any) -> "_Rounding":
        return _Rounding(self.space, points.take(self.origin, rows), self.rng)


@attrs.frozen(eq=False)
class Rounded(AdaptiveKernel):
    """Spread each integer uniformly over its unit cell, step in the reals, and round back.

    The spreading and the rounding are exact conditional draws, so the target stays invariant.
    Integers and reals then move together, along any correlation that `kernel` learns.

    Args:
        kernel: A kernel in unconstrained coordinates that has no preferred origin, such as `Slice`.
    """

    kernel: Kernel

    @property
    def reversible(self) -> bool:  # type: ignore[override]
        return self.kernel.reversible

    def step(self, rng: Generator, target: Target, state: State) -> State:
        inner = self._view(rng, view := as_view(target), state.position)
        before = inner_kernels.entered(rng, self.kernel, inner, view, state)
        after = self.kernel.step(rng, inner, before)
        return State(
            *inner_kernels.back_from(inner, before.position, after, state.position), after.stats
        )

    def adapt(self, rng: Generator, target: Target, window: Window) -> "Rounded":
        chains, steps = window.stats["log_density"].shape
        inner = self._view(rng, as_view(target), points.take(window.position, np.s_[:, -1]))
        flat = inner_kernels.window_within(window, inner.select(np.arange(chains).repeat(steps)))
        return attrs.evolve(self, kernel=inner_kernels.adapted(rng, self.kernel, inner, flat))

    def _view(self, rng: Generator, view: View, x: Points) -> View:
        """The flat view whose integers are measured from those of `x`."""
        arrays, variables = points.by_name(x), variables_of(view.space)
        origin = {name: arrays[name] for name, part in variables.items() if not part.continuous}
        return Mapped(view, _Rounding(view.space, origin, rng), Real(view.space.dimension))

    def plan_burn_in(self, view: View, elapsed: int) -> Plan:
        return attrs.evolve(adaptive.plan_of(self.kernel, view, elapsed), rescue=False)

    def report_run(self, trace: Trace | None) -> tuple[dict[str, Any], list[str]]:
        choices, warnings = adaptive.report_of(self.kernel, trace)
        return {**choices, "kernel": f"Rounded({choices['kernel']})"}, warnings


@attrs.frozen(eq=False)
class RoundedLeaps(Rounded):
    """`Rounded` for a kernel that learns where the mass is, so needs every chain's origin at 0.

    It only adds to other moves, so it asks for no burn-in and reports no acceptance rate.
    """

    def step(self, rng: Generator, target: Target, state: State) -> State:
        after = super().step(rng, target, state) if _is_exact(state.position) else state
        return State(after.position, after.log_density)

    def adapt(self, rng: Generator, target: Target, window: Window) -> Rounded:
        return super().adapt(rng, target, window) if _is_exact(window.position) else self

    def prepare_chains(self, rng: Generator, view: View, position: Points) -> tuple[Kernel, Points]:
        """Let the reals suit each chain's integers, which else all follow the reals to one mode."""
        arrays = dict(points.by_name(position))
        parts = variables_of(view.space).items()
        reals = tuple(name for name, part in parts if part.continuous and part.dimension)
        if not (reals and view.whole):
            return self, position
        move = read_move(reals, ForgivingSlice(), view.space)
        log_density = view.log_density(position)
        for _ in range(_SETTLING):
            arrays, log_density, _stats = by_kernel(rng, move, view, arrays, log_density)
        return self, batch_of(view.space, arrays)

    def _view(self, rng: Generator, view: View, x: Points) -> View:
        return super()._view(rng, view, points.map_points(np.zeros_like, x))

    def plan_burn_in(self, view: View, elapsed: int) -> Plan:
        return attrs.evolve(super().plan_burn_in(view, elapsed), burn_in=0)


def _is_exact(x: Points) -> bool:
    arrays = points.by_name(x).values()
    return all(np.abs(array).max() < _EXACT for array in arrays if array.dtype.kind == "i")
