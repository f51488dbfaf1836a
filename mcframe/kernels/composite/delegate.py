"""The base of a kernel that leaves its steps to another, in the same coordinates."""

from typing import Any, Self

import attrs
from numpy.random import Generator

from mcframe.adaptation import adaptive
from mcframe.adaptation.adaptive import AdaptiveKernel, Plan
from mcframe.core.kernel import Kernel
from mcframe.core.state import State, Window
from mcframe.core.target import Target
from mcframe.core.trace import Trace
from mcframe.core.types import Points
from mcframe.evaluation.views import View, as_view


@attrs.frozen(eq=False)
class Delegate(AdaptiveKernel):
    """Forwards everything to `kernel`. A subclass overrides what it does differently."""

    kernel: Kernel

    @property
    def unconstrained(self) -> bool:  # type: ignore[override]
        return self.kernel.unconstrained

    @property
    def reversible(self) -> bool:  # type: ignore[override]
        return self.kernel.reversible

    @property
    def ensemble(self) -> bool:  # type: ignore[override]
        return self.kernel.ensemble

    @property
    def lockstep(self) -> bool:  # type: ignore[override]
        return self.kernel.lockstep

    def start(self, rng: Generator, target: Target, position: Points) -> State:
        return self.kernel.start(rng, target, position)

    def step(self, rng: Generator, target: Target, state: State) -> State:
        return self.kernel.step(rng, target, state)

    def adapt(self, rng: Generator, target: Target, window: Window) -> Self:
        return attrs.evolve(
            self, kernel=adaptive.adapted(rng, self.kernel, as_view(target), window)
        )

    def prepare_chains(self, rng: Generator, view: View, position: Points) -> tuple[Kernel, Points]:
        kernel, position = adaptive.prepared(rng, self.kernel, view, position)
        return attrs.evolve(self, kernel=kernel), position

    def plan_burn_in(self, view: View, elapsed: int) -> Plan:
        return adaptive.plan_of(self.kernel, view, elapsed)

    def restart_chains(
        self, rng: Generator, view: View, state: State, previous: State | None
    ) -> State:
        return adaptive.restarted(rng, self.kernel, view, state, previous)

    def report_run(self, trace: Trace | None) -> tuple[dict[str, Any], list[str]]:
        return adaptive.report_of(self.kernel, trace)
