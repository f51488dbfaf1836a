"""The Metropolis-adjusted Langevin algorithm."""

import attrs
from attrs.validators import optional

from mcframe.core.validation import positive
from mcframe.kernels.hmc.gradient_kernel import GradientKernel, TunedGradient, acceptance_goal


@attrs.frozen
class Langevin(GradientKernel):
    """Propose y = x + (ε²/2) M ∇log π(x) + ε M^½ z, and accept it by Metropolis-Hastings.

    This is one leapfrog step. It needs the target's gradient. Burn-in starts the chains about the
    target's modes, and tunes the step size ε and the metric M (Roberts and Rosenthal 1998).

    Args:
        step_size: A fixed ε in unconstrained coordinates, with M the identity.
        acceptance: The rate to tune the step size for.
    """

    step_size: float | None = attrs.field(default=None, kw_only=True, validator=optional(positive))
    acceptance: float = attrs.field(default=0.6, kw_only=True, validator=acceptance_goal)

    def _untuned(self) -> TunedGradient:
        goal = None if self.step_size else self.acceptance
        return TunedGradient("Langevin", goal, 1, self.step_size or 0.5, burn_in=300)
