"""The size of a step, from how often it is accepted."""

import math
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator
from scipy.special import ndtri

from mcframe.adaptation import equilibrium
from mcframe.adaptation.adapter import (
    Adapter,
    Tuning,
    current_parameters,
    with_parameters,
)
from mcframe.adaptation.stuck_chains import kept_chains
from mcframe.core.errors import InputError
from mcframe.core.state import Window
from mcframe.core.types import Array
from mcframe.evaluation.views import View
from mcframe.inputs.validation import counting_from, positive
from mcframe.kernels.hmc.leapfrog import Dynamics


def acceptance_goal(owner: object, field: object, value: float) -> None:
    """Validate an acceptance rate to tune for."""
    if not (isinstance(value, float) and 0 < value < 1):
        raise InputError(
            f"{type(owner).__name__}'s acceptance must be between 0 and 1, not {value!r}."
        )


@attrs.frozen(kw_only=True)
class StepSize(Adapter):
    """Tunes the leapfrog step of `Hamiltonian`, `NoUTurn` or `Langevin` for an acceptance rate.

    After each window the step is scaled by `leapfrog_factor`. An earlier rule may just have changed
    the coordinates, so the step is then tried on short trajectories, by which no chain moves.

    If settled chains diverge although their acceptance rate is as asked, the target curves sharply
    somewhere. The goal then moves halfway to 1.

    Args:
        acceptance: The rate to tune for. By default, the kernel's own.
        highest_acceptance: The most that divergences raise it to.
        early: The steps at the start in which a divergence says nothing of the target.
        rare: The share of divergent trajectories above which a shorter step is cheaper than
            trying each again.
        common: The share above which none is tried again, as some chain would be at every step.
        tolerance: A step that is within this factor of the right one is good enough.
        trial_steps: The most leapfrog steps in a trial trajectory.
        trials: The most trials after one window.
    """

    acceptance: float | None = attrs.field(
        default=None, validator=attrs.validators.optional(acceptance_goal)
    )
    highest_acceptance: float = attrs.field(default=0.985, validator=acceptance_goal)
    early: int = 20
    rare: float = 0.005
    common: float = 0.02
    tolerance: float = attrs.field(default=1.5, validator=positive)
    trial_steps: int = attrs.field(default=6, validator=counting_from(1))
    trials: int = 40

    def begin(self, rng: Generator, view: View, tuning: Tuning, window: Window) -> Tuning:
        dynamics = current_parameters(self, tuning, view.space.dimension, Dynamics)
        if tuning.search:  # Otherwise the chains may be anywhere, and a trial would mislead.
            dynamics = self._tried(rng, view, tuning, dynamics, window.position[:, -1])
        return tuning.changed(kernel=with_parameters(tuning.kernel, dynamics))

    def adapt(self, rng: Generator, view: View, tuning: Tuning, window: Window) -> Tuning:
        before = current_parameters(self, tuning, view.space.dimension, Dynamics)
        stats, kept = window.stats, kept_chains(window, rescue=tuning.rescue)
        diverged = float(np.mean(stats["diverging"] | stats.get("retried", False)))
        goal = earlier_goal = self._goal(tuning)
        if (stats["diverging"].any() or diverged > self.rare) and self._does_well(tuning, window):
            goal = max(goal, min(self.highest_acceptance, (1 + goal) / 2))
        dynamics = attrs.evolve(
            before.resized(leapfrog_factor(stats["acceptance_rate"][kept], goal)),
            retries=(window.final or tuning.age(window) > self.early) and diverged < self.common,
            fall=0.0,
        )
        if not window.final:
            last = window.position[kept, -1]
            dynamics = self._tried(rng, view.select(kept), tuning, dynamics, last)
        change = abs(math.log(dynamics.step_size / before.step_size))
        return tuning.remembering(acceptance=goal).changed(
            kernel=with_parameters(tuning.kernel, dynamics),
            unsettled=goal != earlier_goal or change >= math.log(self.tolerance),
        )

    def _goal(self, tuning: Tuning) -> float:
        own = self.acceptance or tuning.kernel.acceptance  # type: ignore[attr-defined]
        return float(tuning.memory.get("acceptance", own))

    def _does_well(self, tuning: Tuning, window: Window) -> bool:
        """Whether the chains have settled, and the acceptance rate is nearly as asked."""
        _, steps, dimension = window.position.shape
        return bool(
            tuning.age(window) - steps > self.early
            and window.stats["acceptance_rate"].mean() > self._goal(tuning) - 0.1
            and not equilibrium.is_unsettled(window.stats["log_density"], dimension)
        )

    def _tried(
        self, rng: Generator, view: View, tuning: Tuning, dynamics: Dynamics, x: Array
    ) -> Dynamics:
        """The dynamics with a step size that is not far wrong, by trial trajectories from `x`."""
        state: Any = tuning.kernel.start(rng, view, x)
        # From z on a standard normal, where the gradient is -z, the fall is |z|²/2.
        slopes = dynamics.mass.pull(state.gradient)
        fall = float(np.nan_to_num(np.vecdot(slopes, slopes).max(), posinf=0))
        dynamics, grew = attrs.evolve(dynamics, fall=fall), True
        for _ in range(self.trials):
            short = attrs.evolve(dynamics, most_steps=self.trial_steps, retries=False)
            with view.probing():
                stats = with_parameters(tuning.kernel, short).step(rng, view, state).stats
            factor = leapfrog_factor(stats["acceptance_rate"][:, None], self._goal(tuning))
            resized = dynamics.resized(factor)
            factor = resized.step_size / dynamics.step_size
            if 1 / self.tolerance < factor < (math.sqrt(self.tolerance) if grew else np.inf):
                break
            dynamics, grew = resized, factor > 1
        return dynamics


def walk_factor(accepted: Array, goal: float, least: float = 0.03, most: float = 10) -> float:
    """The factor on a random walk's step that should bring its acceptance rate to `goal`.

    On a Gaussian the rate is 2Φ(-c·step) (Roberts, Gelman and Gilks 1997). Far too long a step
    does better than that formula says, so a rate near 0 calls for a deeper cut.
    """
    rate = (np.sum(accepted) + goal) / (np.size(accepted) + 1)
    factor = ndtri(goal / 2) / ndtri(rate / 2) * min(1.0, 5 * rate / goal) ** 0.5
    return float(np.clip(factor, least, most))


def leapfrog_factor(chances: Array, goal: float, least: float = 0.2, most: float = 3) -> float:
    """The factor on a leapfrog step, from trajectories' chances of acceptance `(chains, steps)`.

    The rate is about 2Φ(-c·step²) (Beskos, Pillai, Roberts, Sanz-Serna and Stuart 2013). That
    fails at the limit of stability, so a step grows by only half of what it says.
    """
    # A harmonic mean gives a say to the chains in trouble, as far as their steps can show it.
    doubt = max(0.05, 2 / chances.shape[1])
    rate = 1 / np.mean(1 / (chances.mean(axis=1) + doubt)) - doubt
    if not rate > 0.05 * goal:
        return least
    factor = np.sqrt(ndtri(goal / 2) / ndtri(min(rate, 1 - 1e-9) / 2))
    return float(np.clip(min(factor, np.sqrt(factor)), least, most))
