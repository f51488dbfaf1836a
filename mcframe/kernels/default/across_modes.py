"""A kernel for one mode, made to serve several and to jump between them."""

from typing import Any, Self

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
from mcframe.core.types import Array
from mcframe.evaluation.mapped_view import Mapped, PerChain
from mcframe.evaluation.views import View, as_view
from mcframe.kernels.metropolis_hastings import accept
from mcframe.transforms.between_modes import ModeMaps
from mcframe.transforms.transform import Image


@attrs.frozen(eq=False)
class ToModes(PerChain):
    """From the first mode to each chain's own. That of a single chain serves any batch."""

    maps: ModeMaps
    modes: Array

    def forward(self, z: Array) -> Image:
        return self.maps.forward(z, self.modes)

    def inverse(self, x: Array) -> Array:
        return self.maps.inverse(x, self.modes)

    def select(self, rows: Any) -> "ToModes":
        return self if len(self.modes) == 1 else ToModes(self.maps, self.modes[rows])


@attrs.frozen(eq=False)
class AcrossModes(AdaptiveKernel):
    """Give each chain a mode, propose the same place in another, and then step within the mode.

    `kernel` sees every chain as if it were in the first mode, so it is tuned as for a target that
    has only one, funnels and all. A jump changes only the coordinates in which the modes differ
    (Tjelmeland and Hegstad 2001), so it is accepted as often beside any number of others.

    Args:
        kernel: A kernel in unconstrained coordinates.
        maps: Those between the modes.
        chances: Of proposing each mode.
    """

    kernel: Kernel
    maps: ModeMaps
    chances: Array

    unconstrained = True
    lockstep = True

    def step(self, rng: Generator, target: Target, state: State) -> State:
        view, x = as_view(target), state.position
        modes = self.maps.modes_of(rng, x)
        z = self.maps.inverse(x, modes)
        here = state.log_density + self.maps.forward(z, modes)[1]
        goals = rng.choice(len(self.chances), len(x), p=self.chances)
        away, there = goals != modes, np.full(len(x), -np.inf)
        if away.any():
            there[away] = self._seen(view.select(away), goals[away]).log_density(z[away])
        odds = self.maps.log_weights - np.log(self.chances)
        jumped = accept(rng, there - here + odds[goals] - odds[modes])
        inner = self._seen(view, np.where(jumped, goals, modes))
        before = inner_kernels.enter(rng, self.kernel, inner, z, np.where(jumped, there, here))
        after = self.kernel.step(rng, inner, before)
        y, log_jacobian = inner.outward(after.position)
        # A chain that did not move keeps its exact bits, which the round trip might not.
        y = points.select(jumped | points.differ(after.position, z), y, x)
        return State(y, after.log_density - log_jacobian, {**after.stats, "jumped": jumped})

    def adapt(self, rng: Generator, target: Target, window: Window) -> Self:
        kernel = adaptive.adapted(
            rng, self.kernel, *self.in_first_mode(rng, as_view(target), window)
        )
        return attrs.evolve(self, kernel=kernel)

    def in_first_mode(self, rng: Generator, view: View, window: Window) -> tuple[View, Window]:
        """The target and a window as `kernel` sees them."""
        modes = self.maps.modes_of(rng, points.merge_chains(window.position))
        last = modes.reshape(len(window.position), -1)[:, -1]
        return self._seen(view, last), inner_kernels.window_within(window, self._seen(view, modes))

    def plan_burn_in(self, view: View, elapsed: int) -> Plan:
        # A chain in a wide, low mode would pass for a lost one.
        return attrs.evolve(adaptive.plan_of(self.kernel, view, elapsed), rescue=False)

    def report_run(self, trace: Trace | None) -> tuple[dict[str, Any], list[str]]:
        choices, warnings = adaptive.report_of(self.kernel, trace)
        return {**choices, "kernel": f"{choices['kernel']} with jumps between modes"}, warnings

    def _seen(self, view: View, modes: Array) -> View:
        return Mapped(view, ToModes(self.maps, modes), whole=False)
