"""Hamiltonian Monte Carlo (HMC)."""

from abc import abstractmethod
from typing import NamedTuple

import attrs
import numpy as np
from attrs.validators import optional
from numpy.random import Generator

from mcframe.adaptation.staged import Staged
from mcframe.adaptation.step_size import acceptance_goal
from mcframe.core import points
from mcframe.core.state import State
from mcframe.core.target import Target
from mcframe.core.types import Array
from mcframe.evaluation.beneath import CompiledSteps, compiled_steps, tally_of
from mcframe.evaluation.views import View
from mcframe.inputs.validation import counting_from, positive
from mcframe.kernels.hmc.gradient_kernel import SCHEDULE, GradientKernel
from mcframe.kernels.hmc.leapfrog import DIVERGENCE, Dynamics, GradientState
from mcframe.kernels.metropolis_hastings import accept

CHAINS = 64
_MOST_STEPS = 1024  # leapfrog steps in a trajectory
_FINER = 4  # how many times shorter the steps are, when a trajectory is tried again
_HURLED = 200  # a gain in squared momentum that no trajectory among the mass could make
_SHORTENED = 0.1  # the share of trajectories with much shorter steps, to leave a tight corner


class SharedLength(GradientKernel):
    """One number of steps for all chains, so that none waits (Hoffman, Radul and Sountsov 2021).

    It is jittered, so that no period of the target can resonate with it.
    """

    step_size: float | None

    @property
    @abstractmethod
    def _given_steps(self) -> int | None:
        """The mean number of leapfrog steps, if it is not to be tuned."""

    @property
    def _given_size(self) -> float | None:
        return self.step_size

    def step(self, rng: Generator, target: Target, state: State) -> GradientState:
        view, state, dynamics = self._ready(rng, target, state)
        n = len(state.position)
        mean = self._lengths(dynamics)["leapfrog_steps"]
        steps = 1 if self._given_steps == 1 else max(1, round(mean * rng.uniform(0.3, 1.7)))
        sizes = np.full((n, 1), dynamics.step_size)
        if dynamics.jitter:
            sizes *= np.interp(rng.random((n, 1)), [0, _SHORTENED, 1], [0.1, 0.8, 1.1])
        momentum = rng.standard_normal(state.position.shape)
        compiled = compiled_steps(view, dynamics.mass, n, mean, is_tuned=not dynamics.most_steps)
        integrator = _Integrator(dynamics, compiled)
        nans = (tally := tally_of(view)).nans, tally.first_nan
        end = integrator.follow(view, state.position, state.gradient, momentum, sizes, steps)
        if tally.nans > nans[0] and end.was_hurled(momentum)[end.log_density == -np.inf].all():
            tally.nans, tally.first_nan = nans  # These say nothing of where the mass is.
        energy = np.vecdot(momentum, momentum) / 2 - state.log_density
        chance, diverging = end.fall_from(energy), end.diverged_from(energy)
        log_ratio, retried = chance, diverging & dynamics.retries
        if retried.any():
            rows = np.flatnonzero(retried)
            start = state.position[rows], state.gradient[rows], momentum[rows], sizes[rows]
            finer, returns = integrator.retry(view.select(rows), *start, steps)
            end = end.put(rows, finer)
            diverging = end.diverged_from(energy)
            log_ratio = end.fall_from(energy)
            log_ratio[rows[~returns]] = -np.inf
        accepted = accept(rng, log_ratio)
        stats = {
            "accepted": accepted,
            "acceptance_rate": np.exp(np.minimum(chance, 0)),
            "diverging": diverging,
            "retried": retried,
            "energy": energy,
            "n_steps": np.full(n, steps),
        }
        return GradientState(
            points.select(accepted, end.position, state.position),
            np.where(accepted, end.log_density, state.log_density),
            stats,
            gradient=points.select(accepted, end.gradient, state.gradient),
        )

    def _lengths(self, dynamics: Dynamics) -> dict[str, float]:
        most = min(dynamics.most_steps or _MOST_STEPS, _MOST_STEPS)
        tuned = min(dynamics.length / dynamics.step_size, most / 2)
        return {"leapfrog_steps": self._given_steps or max(1.0, tuned)}


@attrs.frozen
class Hamiltonian(SharedLength):
    """Hamiltonian Monte Carlo (HMC), with one jittered trajectory length for all chains.

    It needs the target's gradient. Burn-in starts the chains about the target's modes, and tunes
    the step size, the mass matrix (diagonal, low-rank or dense) and the length, which is about a
    quarter of the period of the target's widest direction. A trajectory that diverges is tried
    again in shorter steps (`stats["retried"]`), and counts as `diverging` only if it diverges in
    those too.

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

    @property
    def _given_steps(self) -> int | None:
        return self.steps

    def _staged_burn_in(self, dimension: int) -> Staged | None:
        return None if self.step_size and self.steps else self._staged_by(SCHEDULE, CHAINS)


class _End(NamedTuple):
    """Where trajectories end. The energy is infinite for one that was stopped.

    Attributes:
        speed: The squared momentum on the way to the last point; infinite if it was stopped.
    """

    position: Array
    log_density: Array
    gradient: Array
    momentum: Array
    energy: Array
    speed: Array

    def put(self, rows: Array, others: "_End") -> "_End":
        return _End(*(points.put(old, rows, new) for old, new in zip(self, others, strict=True)))

    def was_hurled(self, momentum: Array) -> Array:
        """Which trajectories that began with `momentum` had left the dynamics before they ended."""
        return np.asarray(self.speed > np.vecdot(momentum, momentum) + _HURLED)

    def fall_from(self, energy: Array) -> Array:
        return np.asarray(np.fmax(energy - self.energy, -np.inf))

    def diverged_from(self, energy: Array) -> Array:
        """Ending outside the support is a plain rejection."""
        return np.asarray(~(self.energy < energy + DIVERGENCE) & (self.log_density > -np.inf))


class _Integrator(NamedTuple):
    """Leapfrog steps, of each chain's own size. They are taken in NumPy unless `compiled`."""

    dynamics: Dynamics
    compiled: CompiledSteps | None

    def follow(
        self, view: View, x: Array, gradient: Array, momentum: Array, sizes: Array, steps: int
    ) -> _End:
        if self.compiled is not None and steps > 1:
            return self._at_once(view, (x, gradient, momentum, sizes), steps)
        mass, limit, lost = self.dynamics.mass, self.dynamics.speed_limit, np.zeros(len(x), bool)
        momentum = momentum * self.dynamics.squeeze(sizes)
        for step in range(steps):
            momentum = momentum + (sizes if step else sizes / 2) * mass.pull(gradient)
            if not (speeds := np.vecdot(momentum, momentum)).max() < limit:
                lost |= ~(speeds < limit)
                momentum[lost], sizes = 0, np.where(lost[:, None], 0, sizes)
                if lost.all():
                    break
            x = x + mass.stretch(sizes * momentum)
            if step < steps - 1:
                gradient = view.gradient(x)
        return self._end(x, momentum, sizes, lost, *view.log_density_and_gradient(x))

    def _at_once(self, view: View, start: tuple[Array, Array, Array, Array], steps: int) -> _End:
        assert self.compiled is not None
        (x, gradient, momentum, sizes), limit = start, self.dynamics.speed_limit
        momentum = momentum * self.dynamics.squeeze(sizes)
        x, momentum, speeds = self.compiled(x, gradient, momentum, sizes, steps=steps, limit=limit)
        end = self._end(x, momentum, sizes, ~(speeds < limit), *view.log_density_and_gradient(x))
        # Where an automatic gradient is NaN, only the view can put differences in its place.
        if not len(rows := np.flatnonzero(np.isnan(speeds) & (end.log_density > -np.inf))):
            return end
        x, gradient, momentum, sizes = (each[rows] for each in start)
        in_numpy = self._replace(compiled=None)
        return end.put(
            rows, in_numpy.follow(view.select(rows), x, gradient, momentum, sizes, steps)
        )

    def _end(
        self, x: Array, momentum: Array, sizes: Array, lost: Array, height: Array, gradient: Array
    ) -> _End:
        """The last half step."""
        speed = np.where(lost, np.inf, np.vecdot(momentum, momentum))
        momentum = momentum + sizes / 2 * self.dynamics.mass.pull(gradient)
        momentum /= self.dynamics.squeeze(sizes)
        energy = np.where(lost, np.inf, np.vecdot(momentum, momentum) / 2 - height)
        return _End(x, height, gradient, momentum, energy, speed)

    def retry(
        self, view: View, x: Array, gradient: Array, momentum: Array, sizes: Array, steps: int
    ) -> tuple[_End, Array]:
        """Trajectories that diverged, again in finer steps, and which may be accepted.

        For detailed balance, the way back must diverge in the usual steps too: this is delayed
        rejection (Modi, Barnett and Carpenter 2024).
        """
        end = self.follow(view, x, gradient, momentum, sizes / _FINER, steps * _FINER)
        returns = np.isfinite(end.energy)
        if returns.any():
            own = _End(*(each[returns] for each in end))
            start = own.position, own.gradient, -own.momentum, sizes[returns]
            back = self.follow(view.select(returns), *start, steps)
            returns[returns] = back.diverged_from(own.energy)
        return end, returns
