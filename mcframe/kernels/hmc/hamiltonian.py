"""Hamiltonian Monte Carlo."""

import attrs
from attrs.validators import optional

from mcframe.core.validation import counting_from, positive
from mcframe.kernels.hmc.gradient_kernel import GradientKernel, TunedGradient, acceptance_goal


@attrs.frozen
class Hamiltonian(GradientKernel):
    """Hamiltonian Monte Carlo, with one jittered trajectory length for all chains.

    It needs the target's gradient. Burn-in starts the chains about the target's modes, and tunes
    the step size, the metric (diagonal, or dense where that pays) and the length, which is about a
    quarter of the period of the target's widest direction.

    Args:
        step_size: A fixed size in unconstrained coordinates. It turns off the metric's tuning too.
        steps: A fixed mean number of leapfrog steps.
        acceptance: The rate to tune the step size for. Raise it if trajectories diverge.
    """

    step_size: float | None = attrs.field(default=None, kw_only=True, validator=optional(positive))
    steps: int | None = attrs.field(
        default=None, kw_only=True, validator=optional(counting_from(1))
    )
    acceptance: float = attrs.field(default=0.8, kw_only=True, validator=acceptance_goal)

    lockstep = True

    def _untuned(self) -> TunedGradient:
        goal = None if self.step_size else self.acceptance
        return TunedGradient("Hamiltonian", goal, self.steps, self.step_size or 0.3)
