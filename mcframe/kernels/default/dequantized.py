"""A kernel for reals, made to move integers too."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.adaptation import adaptive
from mcframe.adaptation.adaptive import AdaptiveKernel, Plan
from mcframe.core import points
from mcframe.core.kernel import Kernel
from mcframe.core.state import State, Window
from mcframe.core.target import Target
from mcframe.core.trace import Trace
from mcframe.core.types import Array, Points
from mcframe.evaluation.views import View, Wrapping, as_view
from mcframe.kernels.composite import subkernels
from mcframe.kernels.default.slice_or_walk import ForgivingSlice
from mcframe.kernels.gibbs.block_moves import by_kernel, read_move
from mcframe.spaces import Real, Space
from mcframe.spaces.dequantized import rounded, spread
from mcframe.spaces.variables import batch_of, variables_of

_SETTLING = 10  # sweeps
_EXACT = 2**46  # up to here, a float tells many places within a unit cell apart


@attrs.frozen(eq=False)
class _Steps(Wrapping):
    """A view in flat coordinates, in which an integer is its `origin` plus a rounded real."""

    inner: View
    origin: Mapping[str, Array]
    space: Space

    @classmethod
    def around(cls, inner: View, x: Points) -> "_Steps":
        """The view whose integers are measured from those of `x`."""
        arrays, variables = points.by_name(x), variables_of(inner.space)
        origin = {name: arrays[name] for name, part in variables.items() if not part.continuous}
        return cls(inner, origin, Real(inner.space.dimension))

    @property
    def has_gradient(self) -> bool:
        return False

    def log_density(self, x: Array) -> Array:
        own, log_jacobian = self.outward(x)
        return np.asarray(np.fmax(self.inner.log_density(own) + log_jacobian, -np.inf))

    def log_parts(self, x: Array) -> tuple[Array, Array]:
        own, log_jacobian = self.outward(x)
        prior, likelihood = self.inner.log_parts(own)
        return np.fmax(prior + log_jacobian, -np.inf), likelihood

    def powered(self, power: Any) -> "_Steps":
        return _Steps(self.inner.powered(power), self.origin, self.space)

    def select(self, rows: Any) -> "_Steps":
        return _Steps(self.inner.select(rows), points.take(self.origin, rows), self.space)

    def outward(self, x: Array) -> tuple[Points, Array]:
        arrays, log_jacobian = rounded(variables_of(self.inner.space), x, self.origin)
        return batch_of(self.inner.space, arrays), log_jacobian

    def jittered(self, rng: Generator, x: Points) -> Array:
        """A uniform draw from the coordinates that `outward` maps to `x`."""
        return spread(rng, variables_of(self.inner.space), points.by_name(x), self.origin)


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
        view = self._view(target, state.position)
        u = view.jittered(rng, state.position)
        before = subkernels.enter(rng, self.kernel, view, u, state.log_density + view.outward(u)[1])
        after = self.kernel.step(rng, view, before)
        return State(*subkernels.back_from(view, u, after, state.position), after.stats)

    def adapt(self, rng: Generator, target: Target, window: Window) -> "Rounded":
        chains, steps = window.stats["log_density"].shape
        view = self._view(target, points.map_points(lambda a: a[:, -1], window.position))
        every = view.select(np.arange(chains).repeat(steps))
        u = every.jittered(rng, points.merge_chains(window.position))
        log_density = window.stats["log_density"] + every.outward(u)[1].reshape(chains, steps)
        flat = attrs.evolve(
            window,
            position=u.reshape(chains, steps, -1),
            stats={**window.stats, "log_density": log_density},
        )
        return attrs.evolve(self, kernel=subkernels.adapted(rng, self.kernel, view, flat))

    def _view(self, target: Target, x: Points) -> _Steps:
        return _Steps.around(as_view(target), x)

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

    def _view(self, target: Target, x: Points) -> _Steps:
        return super()._view(target, points.map_points(np.zeros_like, x))

    def plan_burn_in(self, view: View, elapsed: int) -> Plan:
        return attrs.evolve(super().plan_burn_in(view, elapsed), burn_in=0)


def _is_exact(x: Points) -> bool:
    arrays = points.by_name(x).values()
    return all(np.abs(array).max() < _EXACT for array in arrays if array.dtype.kind == "i")
