"""Slice sampling for a user who did not ask for it."""

from contextlib import suppress
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core.kernel import Kernel
from mcframe.core.state import State, Window
from mcframe.core.target import Target
from mcframe.core.trace import Trace
from mcframe.kernels.composite.delegate import Delegate
from mcframe.kernels.metropolis_hastings import MetropolisHastings
from mcframe.kernels.slice.slice import Slice
from mcframe.kernels.slice.stepping_out import EndlessSliceError
from mcframe.proposals.random_walk import RandomWalk


@attrs.frozen(eq=False)
class ForgivingSlice(Delegate):
    """`Slice`, but where a slice has no end it takes cheap random steps and raises no error.

    An improper target then ends as under any default kernel: with draws, and a warning.

    Attributes:
        endless: Whether burn-in met such a slice, after which no other is tried.
    """

    kernel: Kernel = attrs.field(factory=Slice)
    endless: bool = False

    def step(self, rng: Generator, target: Target, state: State) -> State:
        if not self.endless:
            with suppress(EndlessSliceError):
                return self.kernel.step(rng, target, state)
        after = MetropolisHastings(RandomWalk(1.0)).step(rng, target, state)
        # A slice always costs something, so zeros mark these steps.
        free = np.zeros(len(after.log_density), int)
        return State(after.position, after.log_density, {"evaluations": free})

    def adapt(self, rng: Generator, target: Target, window: Window) -> "ForgivingSlice":
        if not self.endless and window.stats["evaluations"][:, -1].all():
            with suppress(EndlessSliceError):
                return ForgivingSlice(self.kernel.adapt(rng, target, window))
        # A proper target with heavy tails may be improper while it is hot.
        return attrs.evolve(self, endless=window.temperature <= 1)

    def report_run(self, trace: Trace | None) -> tuple[dict[str, Any], list[str]]:
        improper = (
            "In burn-in, the density did not fall off however far the chains looked, so the target "
            "is improper. Give every variable a proper prior, or bounds in the space."
        )
        return super().report_run(trace)[0], [improper] * self.endless
