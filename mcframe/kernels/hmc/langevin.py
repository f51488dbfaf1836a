"""The Metropolis-adjusted Langevin algorithm (MALA)."""

import attrs
from attrs.validators import optional

from mcframe.adaptation.staged import Staged
from mcframe.adaptation.step_size import acceptance_goal
from mcframe.inputs.validation import positive
from mcframe.kernels.hmc.gradient_kernel import SCHEDULE
from mcframe.kernels.hmc.hamiltonian import CHAINS, SharedLength


@attrs.frozen
class Langevin(SharedLength):
    """MALA: propose y = x + (ε²/2) M ∇log π(x) + ε M^½ z, and accept by Metropolis-Hastings.

    This is one leapfrog step of HMC. It needs the target's gradient. Burn-in starts the chains
    about the target's modes, and tunes the step size ε and the inverse mass matrix M (Roberts and
    Rosenthal 1998).

    Args:
        step_size: A fixed ε in unconstrained coordinates, with M the identity.
        acceptance: The rate to tune the step size for.
    """

    step_size: float | None = attrs.field(default=None, kw_only=True, validator=optional(positive))
    acceptance: float = attrs.field(default=0.6, kw_only=True, validator=acceptance_goal)

    _given_steps = 1

    def _staged_burn_in(self, dimension: int) -> Staged | None:
        # Single steps take longer than trajectories to forget their start.
        return (
            None
            if self.step_size
            else self._staged_by(attrs.evolve(SCHEDULE, shortest=300), CHAINS)
        )
