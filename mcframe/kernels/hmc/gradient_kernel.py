"""What `Hamiltonian` and `Langevin` share: their step, and its tuning."""

import math
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator
from scipy.special import ndtri

from mcframe.adaptation import mass_matrix, stationarity
from mcframe.core.errors import InputError
from mcframe.core.kernel import Kernel
from mcframe.core.state import State, Window
from mcframe.core.target import Target
from mcframe.core.types import Array
from mcframe.core.views import View, as_view
from mcframe.kernels.hmc.leapfrog import GradientState, transition
from mcframe.mode_search.first_mixture import rejoin, scatter_about_modes
from mcframe.statistics import covariance_factors as roots

_MOST_STEPS = 512
_HIGHEST_GOAL = 0.985
_SHORTEST_BURN_IN, _LONGEST_BURN_IN = 100, 1500
_BATCH = 64  # the chains that the lengths of windows and of burn-in are reckoned for


def acceptance_goal(owner: Any, field: Any, value: float) -> None:
    """Validate a target acceptance rate."""
    if not (isinstance(value, float) and 0 < value < 1):
        raise InputError(
            f"{type(owner).__name__}'s acceptance must be between 0 and 1, not {value!r}."
        )


@attrs.frozen(eq=False)
class TunedGradient(Kernel):
    """Leapfrog trajectories, with all that is tuned about them.

    Attributes:
        name: The public kernel that this stands for.
        goal: The acceptance rate to tune for; None if the user chose the step size.
        steps: The mean number of leapfrog steps if the user chose it, and None if not.
        size: The step size.
        root: Of the metric's covariance.
        length: The mean length of a trajectory.
        apart: Whether the chains are in separate modes, where a low one is no straggler.
        slowness: How many times longer than usual tuning takes, for want of chains.
    """

    name: str
    goal: float | None
    steps: int | None
    size: float
    root: Array = attrs.field(factory=lambda: np.ones(1))
    length: float = 1.5
    temperature: float = 1.0
    slowness: int = 1
    burn_in: int = _SHORTEST_BURN_IN
    most_steps: int = 16
    apart: bool = False

    unconstrained = True
    reversible = True
    lockstep = True

    def start(self, rng: Generator, target: Target, position: Array) -> GradientState:
        view = as_view(target)
        if not view.has_gradient:
            raise InputError(
                f"{self.name} needs the target's gradient. Define gradient(x) on the target (for a "
                "Posterior, in a subclass: that of log prior + log likelihood), pass gradient= to "
                "Density, use JaxDensity, or leave the kernel out."
            )
        return GradientState(position, view.log_density(position), gradient=view.gradient(position))

    def step(self, rng: Generator, target: Target, state: State) -> GradientState:
        if not isinstance(state, GradientState):
            state = self.start(rng, target, state.position)
        # One length for all chains, so that none waits for another (Hoffman, Radul and Sountsov
        # 2021). It is jittered, so that no period of the target can resonate with it.
        mean = self.steps or min(self.length / self.size, self.most_steps)
        steps = 1 if self.steps == 1 else max(1, round(mean * rng.uniform(0.3, 1.7)))
        jitter = rng.random(len(state.position))
        # One trajectory in ten takes much shorter steps, which frees a chain from a tight corner.
        sizes = self.size * np.where(jitter < 0.1, 0.1 + 7 * jitter, 0.78 + 0.3 * jitter)
        if self.goal is None:
            sizes = np.full(len(jitter), self.size)
        return transition(rng, as_view(target), state, self.root, sizes, steps)

    def adapt(self, rng: Generator, target: Target, window: Window) -> "TunedGradient":
        log_density, dimension = window.stats["log_density"], window.position.shape[2]
        behind = stationarity.stragglers(log_density, dimension) & (not self.apart)
        size, root, goal = self.size, self.root * np.ones(dimension), self.goal
        # Divergences at a step size that otherwise does well mean sharp curves somewhere.
        sharp = (
            goal is not None
            and goal < _HIGHEST_GOAL
            and window.elapsed > 20
            and window.stats["diverging"].any()
            and window.stats["acceptance_rate"].mean() > goal - 0.1
        )
        if goal is not None:
            goal = min(_HIGHEST_GOAL, 1 - 0.6 * (1 - goal)) if sharp else goal
            size = float(np.clip(size * _resize(window, goal), 1e-30, 1e30))
            root = root * math.sqrt(window.temperature / self.temperature)
        # The last windows leave the metric alone, so that the step size kept has been tried.
        if (
            self.goal is not None
            and not window.final
            and self.burn_in - window.elapsed > 2 * self._window(window.elapsed)
        ):
            root, size = _remeasure(as_view(target), window, ~behind, root, size)
        draws = stationarity.spread_out(window.position[~behind], 2048)
        length = 1.5 * mass_matrix.widest_sd(roots.stretch(roots.invert(root), draws))
        change = abs(math.log(size / self.size))
        unsettled = behind.any() or stationarity.is_climbing(log_density, dimension) or change > 0.4
        slowness = min(8, -(-_BATCH // len(log_density)))
        wanted = max(self.burn_in, slowness * _SHORTEST_BURN_IN)
        if unsettled or (self.steps is None and length > 1.5 * max(self.length, size)):
            wanted = max(wanted, min(window.elapsed * 3 // 2 + 40 * slowness, _LONGEST_BURN_IN))
        if sharp:
            wanted = max(wanted, min(window.elapsed + 150 * slowness, _LONGEST_BURN_IN))
        return attrs.evolve(
            self,
            goal=goal,
            size=size,
            root=root,
            length=length if 0 < length < np.inf else self.length,
            temperature=window.temperature,
            slowness=slowness,
            burn_in=wanted,
            # Early trajectories are kept short, as they serve only to learn the metric.
            most_steps=_MOST_STEPS
            if window.final
            else min(_MOST_STEPS, max(self.most_steps, 2 * window.elapsed)),
        )

    def shaped(self, root: Array) -> "TunedGradient":
        """With this metric, and a cautious step size for it."""
        return attrs.evolve(self, root=root, size=0.5 * len(root) ** -0.25)

    def _prepare(self, rng: Generator, target: Target, position: Array) -> tuple[Kernel, Array]:
        self.start(rng, target, position[:1])
        view = as_view(target)
        fit, position, _ = scatter_about_modes(rng, view, position)
        prepared = self if self.goal is None else self.shaped(fit.roots[0])
        return attrs.evolve(
            prepared, temperature=float(view.temperature), apart=fit.size > 1
        ), position

    def _regroup(self, rng: Generator, target: Target, window: Window, state: State) -> Array:
        return np.asarray(state.position) if self.apart else rejoin(rng, window, state)

    def _chains(self, target: Target) -> int:
        return _BATCH

    def _burn_in(self) -> int:
        return self.burn_in

    def _window(self, elapsed: int) -> int:
        return max(4 * self.slowness, min(elapsed // 5, 40 * self.slowness))

    def _report(self) -> dict[str, object]:
        return {
            "kernel": self.name,
            "step_size": self.size,
            "leapfrog_steps": self.steps or max(1.0, min(self.length / self.size, self.most_steps)),
            "metric": "diagonal" if self.root.ndim == 1 else "dense",
        }


def _resize(window: Window, goal: float) -> float:
    """The factor on the step size. Acceptance is about 2Φ(-c·size²) (Beskos et al. 2013)."""
    by_chain = window.stats["acceptance_rate"].mean(axis=1)
    # The harmonic mean gives a say to the chains that are in trouble.
    rate = np.clip(1 / np.mean(1 / (by_chain + 0.05)) - 0.05, 1e-3, 1 - 1e-6)
    factor = float(np.sqrt(ndtri(goal / 2) / ndtri(rate / 2)))
    return float(np.clip(factor, 0.5, 1.2 if factor < 3 or goal > 0.9 else 3)) * (
        0.3 if rate < 0.02 else 1
    )


def _remeasure(
    view: View, window: Window, kept: Array, root: Array, size: float
) -> tuple[Array, float]:
    """A new metric, and the step size that is as stable under it as `size` was under the old."""
    # The gradients are computed again, at a small share of what the window itself cost.
    spent = int(window.stats["n_steps"].sum())
    x = stationarity.spread_out(window.position, max(256, 4 * window.position.shape[2], spent // 8))
    gradients = np.stack([view.gradient(x[:, step]) for step in range(x.shape[1])], axis=1)
    x, gradients = (each[kept].reshape(-1, x.shape[2]) for each in (x, gradients))
    finite = np.isfinite(gradients).all(axis=1)
    x, gradients = x[finite], gradients[finite]
    if len(x) < 8:
        return root, size
    better = mass_matrix.refine(root, x, gradients)
    # The error in energy grows with the fourth power of the gradient's scale in each coordinate.
    before, after = (
        np.mean(roots.pull(each, gradients).var(axis=0) ** 2) for each in (root, better)
    )
    ratio = float(before / after) ** 0.25 if after > 0 else np.nan
    return (better, size * ratio) if 0 < ratio < np.inf else (root, size)


class GradientKernel(Kernel):
    """A public gradient kernel, which is its options and otherwise an untuned `TunedGradient`."""

    unconstrained = True
    reversible = True

    def _untuned(self) -> TunedGradient:
        raise NotImplementedError

    def start(self, rng: Generator, target: Target, position: Array) -> State:
        return self._untuned().start(rng, target, position)

    def step(self, rng: Generator, target: Target, state: State) -> State:
        return self._untuned().step(rng, target, state)

    def adapt(self, rng: Generator, target: Target, window: Window) -> Kernel:
        return self._untuned().adapt(rng, target, window) if self._tunes else self

    @property
    def _tunes(self) -> bool:
        untuned = self._untuned()
        return untuned.goal is not None or untuned.steps is None

    def _prepare(self, rng: Generator, target: Target, position: Array) -> tuple[Kernel, Array]:
        return self._untuned()._prepare(rng, target, position) if self._tunes else (self, position)

    def _chains(self, target: Target) -> int:
        return _BATCH

    def _window(self, elapsed: int) -> int:
        return self._untuned()._window(elapsed)
