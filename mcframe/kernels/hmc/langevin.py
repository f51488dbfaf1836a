"""The Metropolis-adjusted Langevin algorithm (MALA)."""

import attrs
from attrs.validators import optional

from mcframe.inputs.validation import positive
from mcframe.kernels.hmc.hamiltonian import CHAINS, SharedLength
from mcframe.kernels.hmc.tuning import GradientKernel, TunedGradient, acceptance_goal

_BURN_IN = 300  # single steps take longer than trajectories to forget their start


@attrs.frozen
class Langevin(GradientKernel):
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

    def _untuned(self) -> TunedGradient:
        return TunedGradient(
            "Langevin",
            SharedLength(1),
            self.acceptance,
            given_size=self.step_size,
            chains=CHAINS,
            tunes=self.step_size is None,
            burn_in=_BURN_IN,
        )
