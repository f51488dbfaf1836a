"""Hamiltonian Monte Carlo (HMC)."""

import attrs
import numpy as np
from attrs.validators import optional
from numpy.random import Generator

from mcframe.core import points
from mcframe.core.types import Array
from mcframe.core.validation import counting_from, positive
from mcframe.core.views import View
from mcframe.kernels.hmc.leapfrog import DIVERGENCE, Dynamics, GradientState, Trajectories
from mcframe.kernels.hmc.tuning import GradientKernel, TunedGradient, acceptance_goal
from mcframe.kernels.metropolis_hastings import accept

CHAINS = 64
_SHORTENED = 0.1  # the share of trajectories with much shorter steps, to leave a tight corner


@attrs.frozen
class Hamiltonian(GradientKernel):
    """Hamiltonian Monte Carlo (HMC), with one jittered trajectory length for all chains.

    It needs the target's gradient. Burn-in starts the chains about the target's modes, and tunes
    the step size, the mass matrix (diagonal, low-rank or dense) and the length, which is about
    a quarter of the period of the target's widest direction.

    Args:
        step_size: A fixed size in unconstrained coordinates. The mass matrix is then the identity.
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
        return TunedGradient(
            "Hamiltonian",
            SharedLength(self.steps),
            self.acceptance,
            given_size=self.step_size,
            chains=CHAINS,
            tunes=not (self.step_size and self.steps),
        )


@attrs.frozen
class SharedLength(Trajectories):
    """One number of steps for all chains, so that none waits (Hoffman, Radul and Sountsov 2021).

    It is jittered, so that no period of the target can resonate with it.
    """

    steps: int | None = None

    def transition(
        self, rng: Generator, view: View, state: GradientState, dynamics: Dynamics
    ) -> GradientState:
        n = len(state.position)
        mean = self.choices(dynamics)["leapfrog_steps"]
        steps = 1 if self.steps == 1 else max(1, round(mean * rng.uniform(0.3, 1.7)))
        sizes = np.full((n, 1), dynamics.step_size)
        if dynamics.jitter:
            sizes *= np.interp(rng.random((n, 1)), [0, _SHORTENED, 1], [0.1, 0.8, 1.1])
        momentum = rng.standard_normal(state.position.shape)
        end, change, lost = _follow(view, state, momentum, sizes, steps, dynamics)
        accepted = accept(rng, change)
        stats = {
            "accepted": accepted,
            "acceptance_rate": np.exp(np.minimum(change, 0)),
            # Ending outside the support is a plain rejection.
            "diverging": (lost | (change < -DIVERGENCE)) & (end.log_density > -np.inf),
            "energy": np.vecdot(momentum, momentum) / 2 - state.log_density,
            "n_steps": np.full(n, steps),
        }
        return GradientState(
            points.select(accepted, end.position, state.position),
            np.where(accepted, end.log_density, state.log_density),
            stats,
            gradient=points.select(accepted, end.gradient, state.gradient),
        )

    def choices(self, dynamics: Dynamics) -> dict[str, float]:
        tuned = min(dynamics.length / dynamics.step_size, dynamics.most_steps / 2)
        return {"leapfrog_steps": self.steps or max(1.0, tuned)}


def _follow(
    view: View, start: GradientState, momentum: Array, sizes: Array, steps: int, dynamics: Dynamics
) -> tuple[GradientState, Array, Array]:
    """Leapfrog steps of each chain's size: their end, the fall in energy, and which stopped."""
    x, gradient, mass, limit = start.position, start.gradient, dynamics.mass, dynamics.speed_limit
    kinetic, lost = np.vecdot(momentum, momentum) / 2, np.zeros(len(x), bool)
    for step in range(steps):
        momentum = momentum + (sizes if step else sizes / 2) * mass.pull(gradient)
        if not (speeds := np.vecdot(momentum, momentum)).max() < limit:
            lost |= ~(speeds < limit)
            momentum[lost], sizes = 0, np.where(lost[:, None], 0, sizes)
        x = x + mass.stretch(sizes * momentum)
        if step < steps - 1:
            gradient = view.gradient(x)
    log_density, gradient = view.log_density_and_gradient(x)
    momentum += sizes / 2 * mass.pull(gradient)
    change = log_density - start.log_density + kinetic - np.vecdot(momentum, momentum) / 2
    change = np.where(lost | np.isnan(change), -np.inf, change)
    return GradientState(x, log_density, gradient=gradient), change, lost
