"""Running the phases that come before draws are kept, and tuning the kernel on the way."""

import math
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.adaptation.adaptive import Plan, adapted, plan_of, prepared, restarted
from mcframe.adaptation.inner_kernels import log_density_at
from mcframe.adaptation.stuck_chains import rescued, runaways, stragglers
from mcframe.core import points
from mcframe.core.errors import InputError
from mcframe.core.kernel import Kernel
from mcframe.core.state import State, Window
from mcframe.core.types import Array, Points
from mcframe.evaluation.derived_values import DerivedHistory
from mcframe.evaluation.evaluator import Evaluator
from mcframe.evaluation.mapped_view import view_for
from mcframe.evaluation.tally import OutOfEvaluations
from mcframe.evaluation.views import TargetView, View
from mcframe.kernels.periodic import around_circles
from mcframe.samplers.mcmc.phases import Anneal, BurnIn, Phase
from mcframe.samplers.mcmc.step_buffer import StepBuffer, step_bytes

_WINDOW_BYTES = 2**25  # a window is cut short rather than hold more than this
_RECALL = 200  # steps into the burn-in after annealing, in which lost chains are brought back
_HISTORY = 1000  # entries kept for each annealing phase
# The shares of max_evaluations, the search included, after which a burn-in of the kernel's own
# choosing takes no more steps, and after which its last tuning is given up.
_STEPPING, _TUNING = 0.55, 0.75
_FEWEST_CHAINS = 4
_FEWEST_STEPS = 300  # in each chain, of which R-hat and the ESS need a good hundred after burn-in


@attrs.frozen(eq=False)
class BurningIn:
    """The chains, part of the way through the phases."""

    kernel: Kernel
    plan: Plan
    state: State
    temperature: float
    phase: int = 0
    elapsed: int = 0  # in this phase
    total: int = 0  # in all phases
    window: StepBuffer | None = None
    filled: int = 0
    closes_phase: bool = False
    cost: tuple[int, int] = (0, 0)  # the evaluations and the gradients of the open window's steps
    best: float = -np.inf
    history: Array = attrs.field(factory=lambda: np.empty((0, 3)))  # step, temperature, best
    derived: DerivedHistory | None = None  # the engine's, if the density returns derived values
    cut_short: bool = False  # whether max_evaluations ended burn-in before the kernel would have


class BurnInLoop:
    """Steps the chains through a list of phases. Annealing only swaps the target."""

    def __init__(self, evaluator: Evaluator, kernel: Kernel, phases: tuple[Phase, ...]) -> None:
        if not evaluator.space.dimension:
            raise InputError(f"There is nothing to sample in {evaluator.space!r}. Free a variable.")
        self.kernel = kernel = around_circles(kernel, evaluator.target)
        self._evaluator = evaluator
        self._cold = view_for(kernel, TargetView(evaluator))
        self.plan = plan_of(kernel, self._cold)
        self.phases = tuple(phase for phase in phases if phase.length(self.plan))

    def view(self, temperature: float = 1.0) -> View:
        """The target as the kernel sees it."""
        if temperature == 1:
            return self._cold
        return view_for(self.kernel, TargetView(self._evaluator, temperature))

    def default_chains(self) -> int:
        """The kernel's number, or fewer if `max_evaluations` would leave those too short."""
        chains, evaluator = self.plan.chains, self._evaluator
        if self.kernel.ensemble or not evaluator.capabilities.has_density:
            return chains
        steps = max(_FEWEST_STEPS, 3 * sum(phase.length(self.plan) for phase in self.phases))
        return min(chains, max(_FEWEST_CHAINS, evaluator.tally.affordable(chains, steps)))

    def begin(self, rng: Generator, start: Points) -> BurningIn:
        """The chains at `start`, which is in the space's own coordinates."""
        temperature = self.phases[0].temperature(0) if self.phases else 1.0
        position = points.read_only(self.view(temperature).inward(start))
        return self._prepare(rng, self.kernel, position, temperature)

    def _prepare(
        self, rng: Generator, kernel: Kernel, position: Points, temperature: float
    ) -> BurningIn:
        view = self.view(temperature)
        if self.phases:
            with view.probing():
                kernel, position = prepared(rng, kernel, view, position)
        state = kernel.start(rng, view, points.read_only(position))
        return BurningIn(
            kernel, plan_of(kernel, view), checked(state, position, kernel, "start"), temperature
        )

    def finished(self, now: BurningIn) -> bool:
        """Whether every phase has run."""
        return now.phase == len(self.phases)

    def advance(self, rng: Generator, now: BurningIn) -> BurningIn:
        """One step, and the tuning that is due after it."""
        phase, kernel = self.phases[now.phase], now.kernel
        temperature = phase.temperature(now.elapsed)
        view = self.view(temperature)
        tally, state = self._evaluator.tally, self.at_temperature(rng, now, temperature)
        evaluations, gradients = now.cost[0] - tally.evaluations, now.cost[1] - tally.gradients
        before = tally.evaluations
        state = kernel.step(rng, view, state)
        if not now.total:
            checked(state, now.state.position, kernel, "step")
        window, closes, cut_short = now.window, now.closes_phase, now.cut_short
        if window is None:
            wanted = max(1, phase.length(now.plan) - now.elapsed)
            left = int(min(wanted, 1 + self._steps_allowed(phase, tally.evaluations - before)))
            window, closes = self._open_window(now, state, left)
            cut_short = closes and left < wanted
        if window is not None:
            window.write(now.filled, state)
        best, history = (
            self._annealing(now, state, temperature)
            if isinstance(phase, Anneal)
            else (now.best, now.history)
        )
        filled = 0 if window is None else now.filled + 1
        after = BurningIn(
            kernel,
            now.plan,
            state,
            temperature,
            now.phase,
            now.elapsed + 1,
            now.total + 1,
            window,
            filled,
            closes,
            (evaluations + tally.evaluations, gradients + tally.gradients),
            best,
            history,
            cut_short=cut_short,
        )
        if window is not None:
            if filled < window.capacity:
                return after
            try:
                with tally.within(tally.until_share(_TUNING) if _is_open(phase) else math.inf):
                    tuned = self._tune(rng, after, window)
                    if tuned.plan.again:
                        again = self._prepare(rng, tuned.kernel, tuned.state.position, temperature)
                        return attrs.evolve(
                            again, phase=now.phase, total=after.total, history=history
                        )
                after = tuned
            except OutOfEvaluations:
                if not _is_open(phase):
                    raise
                # The kernel as it was before this window is less efficient, but just as valid.
                after, closes = attrs.evolve(after, window=None, filled=0, cut_short=True), True
        if not closes:
            return after
        plan = plan_of(after.kernel, view)
        return attrs.evolve(after, plan=plan, phase=now.phase + 1, elapsed=0)

    def at_temperature(self, rng: Generator, now: BurningIn, temperature: float) -> State:
        """The chains' state, started again if it was made at another temperature."""
        if temperature == now.temperature:
            return now.state
        view = self.view(temperature)
        return restarted(rng, now.kernel, view, _evaluated(view, now.state.position), now.state)

    def _steps_allowed(self, phase: Phase, cost: int) -> float:
        """How many more steps of `cost` evaluations fit in burn-in's share of the budget."""
        if not (cost and _is_open(phase)):
            return math.inf
        return max(0, self._evaluator.tally.until_share(_STEPPING) / cost)

    def _open_window(
        self, now: BurningIn, state: State, left: int
    ) -> tuple[StepBuffer | None, bool]:
        """The next window, if the kernel tunes; and whether it takes all `left` steps."""
        if not now.plan.tunes:
            return None, left == 1
        phase = self.phases[now.phase]
        steps = min(phase.window(now.plan), max(4, _WINDOW_BYTES // step_bytes(state)))
        # A short remainder joins this window, so that the last one is never a stub.
        closes = left < 1.5 * steps
        return StepBuffer.for_states_like(state, left if closes else steps), closes

    def _tune(self, rng: Generator, now: BurningIn, steps: StepBuffer) -> BurningIn:
        view = self.view(now.temperature)
        final = now.closes_phase and now.phase == len(self.phases) - 1
        window = Window(
            *steps.read(now.filled),
            now.temperature,
            final,
            elapsed=now.elapsed,
            evaluations=now.cost[0],
            gradients=now.cost[1],
        )
        kernel = adapted(rng, now.kernel, view, window)
        plan = plan_of(kernel, view, now.elapsed)
        if plan.again:
            return attrs.evolve(now, kernel=kernel, plan=plan)
        levels, dimension = window.stats["log_density"], view.space.dimension
        lost = stragglers(levels, dimension) if plan.rescue else np.zeros(len(levels), bool)
        was_hot = now.temperature == 1 and now.history[:, 1].max(initial=1) > 1
        if was_hot and now.elapsed <= _RECALL:
            lost |= runaways(levels, dimension)
        state = State(now.state.position, now.state.log_density)
        if lost.any() and not final:
            state = _evaluated(view, rescued(rng, window, state.position, lost))
        state = restarted(rng, kernel, view, state, now.state)
        return attrs.evolve(
            now, kernel=kernel, plan=plan, state=state, window=None, filled=0, cost=(0, 0)
        )

    def _annealing(self, now: BurningIn, state: State, temperature: float) -> tuple[float, Array]:
        """The best log density that a chain has had, and the history, with this step if due."""
        log_jacobian = self._cold.outward(state.position)[1]
        best = float(np.fmax(now.best, np.max(state.log_density - log_jacobian) * temperature))
        steps = self.phases[now.phase].length(now.plan)
        if (steps - 1 - now.elapsed) % -(-steps // _HISTORY):
            return best, now.history
        return best, np.vstack([now.history, [now.total, temperature, best]])


def _is_open(phase: Phase) -> bool:
    """Whether the phase's length is the sampler's to choose. One that the user set is not cut."""
    return isinstance(phase, BurnIn) and phase.steps is None


def _evaluated(view: View, position: Points) -> State:
    return State(position, log_density_at(view, position))


def annealing_report(now: BurningIn) -> dict[str, Array]:
    """The temperature and the best log density so far, at up to 1,000 steps of each annealing."""
    return dict(zip(("step", "temperature", "best"), now.history.T, strict=True))


def checked(state: Any, like: Points, kernel: Kernel, method: str) -> State:
    """What a kernel's method returned, if it is a state of the same chains."""
    name = f"{type(kernel).__name__}.{method}"
    if not isinstance(state, State):
        raise InputError(f"{name} must return a State, not {state!r:.80}.")
    shapes = points.layout(state.position), np.shape(state.log_density)
    expected = points.layout(like), (points.count(like),)
    if shapes != expected:
        raise InputError(
            f"{name} returned a position and log density of shapes {shapes}, not {expected}."
        )
    kinds = points.map_points(
        lambda new, old: (
            old.dtype.kind in "iub" and new.dtype.kind == "f" and bool(np.any(new % 1))
        ),
        state.position,
        like,
    )
    if any(points.by_name(kinds).values()):
        raise InputError(f"{name} moved an integer variable to a fraction. Keep its moves whole.")
    return state
