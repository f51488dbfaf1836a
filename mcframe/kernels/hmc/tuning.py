"""The burn-in of a gradient kernel: it applies the rules of `mcframe.adaptation` in turn."""

import math
from abc import abstractmethod
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.adaptation import stationarity
from mcframe.adaptation.adaptive import DEFAULT_CHAINS, AdaptiveKernel, Plan
from mcframe.adaptation.gradients import draws_with_gradients
from mcframe.adaptation.mass_matrix import fit_linear
from mcframe.adaptation.step_size import cautious_goal, leapfrog_factor
from mcframe.adaptation.stuck_chains import stragglers
from mcframe.adaptation.trajectory_length import trajectory_length
from mcframe.core.errors import InputError
from mcframe.core.kernel import Kernel
from mcframe.core.state import State, Window
from mcframe.core.target import Target
from mcframe.core.trace import Trace
from mcframe.core.types import Array
from mcframe.evaluation.views import View, as_view, require_gradient
from mcframe.kernels.hmc.leapfrog import Dynamics, GradientState, Trajectories
from mcframe.mode_search import search_modes
from mcframe.transforms.linear import Linear

SHORTEST_BURN_IN, _LONGEST_BURN_IN = 70, 1500
_AUTOCORRELATION_TIMES, _SLOWEST = 20, 0.05  # that burn-in lasts, down to this ESS for each step
_SHORTEST_WINDOW, _LONGEST_WINDOW = 5, 40
_FIRST_STEPS, _MOST_STEPS = 16, 1024  # leapfrog steps in a trajectory
_TRIAL_STEPS, _MOST_TRIALS = 6, 40
_SMALL, _FEW_CHAINS = 256, 16  # dimensions; chains that still tune at full speed
_EARLY = 20  # steps of burn-in, in which a divergence says nothing of the target
_RARE = 0.005  # the share of trajectories tried again, above which a shorter step is cheaper
_COMMON = 0.02  # and above which they are not, as some chain would be at nearly every step
_MOST_SPENT = 30_000  # leapfrog steps of a chain, after which burn-in is not prolonged
_MUCH = 1.5  # a change by this factor in what is tuned shows that tuning is not over


def chains_for(dimension: int) -> int:
    """Enough to hide Python's own cost. Each must pay for its burn-in, so large models get few."""
    return DEFAULT_CHAINS if dimension <= _SMALL else _FEW_CHAINS


def acceptance_goal(owner: Any, field: Any, value: float) -> None:
    """Validate a target acceptance rate."""
    if not (isinstance(value, float) and 0 < value < 1):
        raise InputError(
            f"{type(owner).__name__}'s acceptance must be between 0 and 1, not {value!r}."
        )


@attrs.frozen(eq=False)
class TunedGradient(AdaptiveKernel):
    """A gradient kernel, with all that is tuned about it.

    Attributes:
        name: The public kernel that this stands for.
        goal: The acceptance rate to tune for.
        given_size: The user's step size, which also fixes the mass matrix.
        learns_mass: False where the view is already whitened.
        chains: How many to run; by default, as many as suit the dimension.
        dynamics: None until the dimension is known.
        single_mode: Whether a search found no other, so that a low chain is a lost one.
        slowness: How many times longer than usual tuning takes, for want of chains.
        spent: The leapfrog steps of each chain so far.
    """

    name: str
    trajectories: Trajectories
    goal: float
    given_size: float | None = attrs.field(default=None, kw_only=True)
    tunes: bool = attrs.field(default=True, kw_only=True)
    learns_mass: bool = attrs.field(default=True, kw_only=True)
    chains: int | None = attrs.field(default=None, kw_only=True)
    burn_in: int = attrs.field(default=SHORTEST_BURN_IN, kw_only=True)
    dynamics: Dynamics | None = None
    single_mode: bool = False
    slowness: int = 1
    spent: float = 0.0

    unconstrained = True
    reversible = True
    lockstep = True

    def start(self, rng: Generator, target: Target, position: Array) -> GradientState:
        log_density, gradient = self._checked(target).log_density_and_gradient(position)
        return GradientState(position, log_density, gradient=gradient)

    def restart_chains(
        self, rng: Generator, view: View, state: State, previous: State | None
    ) -> GradientState:
        gradient = self._checked(view).gradient(state.position)
        return GradientState(state.position, state.log_density, gradient=gradient)

    def step(self, rng: Generator, target: Target, state: State) -> GradientState:
        view = as_view(target)
        if not isinstance(state, GradientState):
            state = self.restart_chains(rng, view, state, None)
        return self.trajectories.transition(rng, view, state, self._dynamics(state.position))

    def prepare_chains(self, rng: Generator, view: View, position: Array) -> tuple[Kernel, Array]:
        if not (self._checked(view).whole and self.tunes):
            return self, position
        search = search_modes(rng, view, position)
        position, mode = search.scatter(rng, view, len(position)), search.modes[0]
        kernel = attrs.evolve(self, single_mode=len(search.modes) == 1)
        if self.given_size is None:
            kernel = kernel.with_mass(rng, view, position, Linear.of(mode.centre, mode.root))
        return kernel, position

    def with_mass(self, rng: Generator, view: View, x: Array, mass: Linear) -> "TunedGradient":
        """With this mass matrix, and a step size that has been tried with it from `x`."""
        dynamics = attrs.evolve(self._dynamics(x), mass=mass)
        return attrs.evolve(self, dynamics=self._tried(rng, view, x, dynamics))

    def adapt(self, rng: Generator, target: Target, window: Window) -> "TunedGradient":
        before = dynamics = self._dynamics(window.position[:, -1])
        chains, _, dimension = window.position.shape
        kept = ~(stragglers(window.stats["log_density"], dimension) & self.single_mode)
        goal, steps = self.goal, window.stats["n_steps"]
        if self.given_size is None:
            goal = cautious_goal(goal) if self._meets_sharp_curves(window) else goal
            dynamics = self._resized(rng, as_view(target), window, kept, goal)
        white = dynamics.mass.inverse(window.position[kept])
        length = trajectory_length(white, before.step_size * steps[kept])
        # Early trajectories are kept short, as they serve only to find the mass and its shape.
        most = max(dynamics.most_steps, _MOST_STEPS if window.final else 2 * window.elapsed)
        dynamics = attrs.evolve(
            dynamics,
            length=length if 0 < length < np.inf else dynamics.length,
            most_steps=min(_MOST_STEPS, most),
        )
        slowness = min(8, -(-_FEW_CHAINS // chains))
        burn_in, spent = (
            max(self.burn_in, slowness * SHORTEST_BURN_IN),
            self.spent + steps.sum() / chains,
        )
        forgetting = _AUTOCORRELATION_TIMES / max(stationarity.efficiency(white).min(), _SLOWEST)
        unfinished = goal != self.goal or window.elapsed < forgetting or not kept.all()
        if spent < _MOST_SPENT and (unfinished or _is_changing(before, dynamics, window)):
            wanted = window.elapsed * 5 // 4 + slowness * _LONGEST_WINDOW
            burn_in = max(burn_in, min(wanted, _LONGEST_BURN_IN))
        return attrs.evolve(
            self,
            goal=goal,
            dynamics=dynamics,
            slowness=slowness,
            burn_in=burn_in,
            spent=float(spent),
        )

    def _resized(
        self, rng: Generator, view: View, window: Window, kept: Array, goal: float
    ) -> Dynamics:
        """With the mass matrix and the step size that the `kept` chains call for."""
        last = window.position[kept, -1]
        dynamics, late = self._dynamics(last), window.final or window.elapsed > _EARLY
        factor = leapfrog_factor(window.stats["acceptance_rate"][kept], goal)
        dynamics = attrs.evolve(
            dynamics,
            step_size=dynamics.step_size * factor,
            retries=late and _troubled(window) < _COMMON,
            fall=0.0,
        )
        # The last window changes no map, so that the step size kept has been run with it.
        if window.final:
            return dynamics
        if self.learns_mass and (mass := fit_linear(*draws_with_gradients(view, window, kept))):
            dynamics = attrs.evolve(dynamics, mass=mass)
        return self._tried(rng, view.select(kept), last, dynamics)

    def plan_burn_in(self, view: View, elapsed: int) -> Plan:
        if not self.tunes:
            return Plan(chains=self.chains or DEFAULT_CHAINS, tunes=False)
        window = max(
            _SHORTEST_WINDOW * self.slowness, min(elapsed // 2, _LONGEST_WINDOW * self.slowness)
        )
        chains = self.chains or chains_for(view.space.dimension)
        return Plan(chains=chains, burn_in=self.burn_in, window=window, rescue=self.single_mode)

    def report_run(self, trace: Trace | None) -> tuple[dict[str, Any], list[str]]:
        if self.dynamics is None and self.given_size is None:
            return {"kernel": self.name}, []
        dynamics = self._dynamics(np.zeros((1, 1)))
        choices = {"kernel": self.name, "step_size": dynamics.step_size}
        return {**choices, **self.trajectories.choices(dynamics), "metric": dynamics.mass.form}, []

    def _checked(self, target: Target) -> View:
        require_gradient(view := as_view(target), self.name)
        return view

    def _dynamics(self, x: Array) -> Dynamics:
        return self.dynamics or Dynamics(
            self.given_size or 0.5 * x.shape[1] ** -0.25,
            Linear.identity(x.shape[1]),
            most_steps=_FIRST_STEPS,
            jitter=self.given_size is None,
        )

    def _tried(self, rng: Generator, view: View, x: Array, dynamics: Dynamics) -> Dynamics:
        """With a step size that is not far wrong, by short trial trajectories. No chain moves."""
        state = self.start(rng, view, x)
        # From z on a standard normal, where the gradient is -z, the fall is |z|²/2.
        slopes = dynamics.mass.pull(state.gradient)
        fall = float(np.nan_to_num(np.vecdot(slopes, slopes).max(), posinf=0))
        dynamics, grew = attrs.evolve(dynamics, fall=fall), True
        for _ in range(_MOST_TRIALS):
            short = attrs.evolve(dynamics, most_steps=_TRIAL_STEPS, retries=False)
            with view.probing():
                stats = self.trajectories.transition(rng, view, state, short).stats
            factor = leapfrog_factor(stats["acceptance_rate"][:, None], self.goal)
            if 1 / _MUCH < factor < (math.sqrt(_MUCH) if grew else np.inf):
                break
            dynamics = attrs.evolve(dynamics, step_size=dynamics.step_size * factor)
            grew = factor > 1
        return dynamics

    def _meets_sharp_curves(self, window: Window) -> bool:
        """Whether trajectories diverge although, in settled chains, the step size does well."""
        return bool(
            window.elapsed - window.position.shape[1] > _EARLY
            and (window.stats["diverging"].any() or _troubled(window) > _RARE)
            and window.stats["acceptance_rate"].mean() > self.goal - 0.1
            and not stationarity.is_unsettled(window.stats["log_density"], window.position.shape[2])
        )


def _troubled(window: Window) -> float:
    """The share of trajectories that diverged at the usual step size."""
    return float(np.mean(window.stats["diverging"] | window.stats.get("retried", False)))


def _is_changing(before: Dynamics, after: Dynamics, window: Window) -> bool:
    return bool(
        not 1 / _MUCH < after.step_size / before.step_size < _MUCH
        or after.length > _MUCH * max(before.length, after.step_size)
        or not stationarity.has_settled(window)
    )


class GradientKernel(AdaptiveKernel):
    """A public gradient kernel, which is its options and otherwise an untuned `TunedGradient`."""

    unconstrained = True
    reversible = True

    @abstractmethod
    def _untuned(self) -> TunedGradient:
        """The kernel that these options stand for."""

    def start(self, rng: Generator, target: Target, position: Array) -> State:
        return self._untuned().start(rng, target, position)

    def step(self, rng: Generator, target: Target, state: State) -> State:
        return self._untuned().step(rng, target, state)

    def adapt(self, rng: Generator, target: Target, window: Window) -> Kernel:
        untuned = self._untuned()
        return untuned.adapt(rng, target, window) if untuned.tunes else self

    def prepare_chains(self, rng: Generator, view: View, position: Array) -> tuple[Kernel, Array]:
        untuned = self._untuned()
        return untuned.prepare_chains(rng, view, position) if untuned.tunes else (self, position)

    def plan_burn_in(self, view: View, elapsed: int) -> Plan:
        return self._untuned().plan_burn_in(view, elapsed)

    def report_run(self, trace: Trace | None) -> tuple[dict[str, Any], list[str]]:
        return self._untuned().report_run(trace)
