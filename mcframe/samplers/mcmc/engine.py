"""The engine that runs Markov chains."""

import contextlib
import math
from typing import Any, TypeVar

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.adaptation.adaptive import report_of
from mcframe.adaptation.staged import TAILS_SKIPPED, Staged
from mcframe.core import points
from mcframe.core.errors import SamplingError
from mcframe.core.kernel import Kernel
from mcframe.core.state import State
from mcframe.core.trace import Trace
from mcframe.core.types import Points
from mcframe.diagnostics.divergences import usual_divergences
from mcframe.diagnostics.ess import Ess
from mcframe.diagnostics.higher_mode import HigherMode
from mcframe.diagnostics.rhat import RHat
from mcframe.diagnostics.run_warnings import WARNINGS
from mcframe.estimators.weights import RAW_SHAPE, THIN_TAIL, UNCOVERED
from mcframe.evaluation.capabilities import fixed_by
from mcframe.evaluation.derived_values import CallLog, DerivedHistory
from mcframe.evaluation.evaluator import Evaluator
from mcframe.evaluation.tally import OutOfEvaluations
from mcframe.evaluation.target_checks import probe_rounding
from mcframe.inputs.memory import require_memory
from mcframe.runtime.recorder import Draws
from mcframe.samplers.loop.engine import Engine
from mcframe.samplers.mcmc.burn_in import BurningIn, BurnInLoop, annealing_report, checked
from mcframe.samplers.mcmc.first_check import first_look, safeguards
from mcframe.samplers.mcmc.gradient_trial import GradientTrial
from mcframe.samplers.mcmc.noise_checks import NoiseChecks, noise_warnings
from mcframe.samplers.mcmc.phases import Phase
from mcframe.samplers.mcmc.starts import starting_points
from mcframe.samplers.mcmc.step_buffer import StepBuffer, step_bytes
from mcframe.samplers.mcmc.unmoved import Unmoved, returning
from mcframe.spaces import Named, Real, Space
from mcframe.spaces.angle_draws import PERIODIC
from mcframe.spaces.variables import cast, contains_all, variables_of
from mcframe.statistics.columns import UNMOVED
from mcframe.targets.observed_model import model_info

_EDGE = 500  # the size of a draw's logarithm; floating point ends at about 709
# Estimators and reports read these entries of a trace's info, so a kernel's go under other names.
_RESERVED = PERIODIC, RAW_SHAPE, THIN_TAIL, UNCOVERED, WARNINGS, "tolerance_bias", "retuned_at"
_CUT_SHORT = "burn_in_cut_short"  # in a trace's info
_BURST = 8  # steps in one unit of work, where there is no density to wait for
_BLOCK_BYTES = 2**19  # kept steps are mapped to the space's coordinates in blocks of this size


@attrs.frozen(eq=False)
class Sampling:
    """The chains once the kernel is frozen. `transition` is `kernel` without its stages."""

    kernel: Kernel
    transition: Kernel
    state: State
    info: dict[str, Any]
    steps: int = 0
    buffer: StepBuffer | None = None
    filled: int = 0
    derived: DerivedHistory | None = None  # if the density returns derived values
    unmoved: Unmoved | None = None  # integers that need not be seen to move
    seed: int = 0  # for what is drawn as the steps are handed over


Chains = BurningIn | Sampling
Carry = TypeVar("Carry", bound=Chains)


class ChainEngine(Engine[Chains]):
    """Runs the phases, and then keeps every `thin`-th step."""

    takes_init = streams = True
    until = Ess(4000), RHat(1.01)
    most_draws = 100_000
    most_evaluations = 3e7  # With long trajectories, time runs out well before memory does.

    def __init__(
        self,
        evaluator: Evaluator,
        kernel: Kernel,
        phases: tuple[Phase, ...],
        *,
        chains: int | None,
        thin: int = 1,
        omitted: frozenset[str] = frozenset(),
        goal: float | None = None,
        has_rule: bool = False,
        trial: GradientTrial | None = None,
    ) -> None:
        self._trial = trial
        self.evaluator = evaluator
        self.burn_in = BurnInLoop(evaluator, kernel, phases)
        self.space, self._omitted = without(evaluator.space, omitted), omitted
        self._view = self.burn_in.view()
        self._noise = NoiseChecks(evaluator, self.burn_in.kernel, self._view)
        self._chains = chains
        self._thin, self._has_rule = thin, has_rule
        self._model = model_info(evaluator.target)
        self.first_goal = first_look(goal, chains or self.burn_in.plan.chains)
        self.safeguards = safeguards(goal)
        if goal:  # A draw is seldom worth more than half an independent one.
            evaluator.tally.steps_ahead = 2 * thin * goal / (chains or self.burn_in.plan.chains)

    def begin(self, rng: Generator, init: Any) -> BurningIn:
        self.evaluator.draw_from(rng)
        default = self.burn_in.default_chains()
        chains = self._chains or default
        require_memory(
            64 * chains * self.evaluator.space.dimension, f"{chains:,} chains", "Run fewer."
        )
        start = starting_points(rng, self.evaluator, init, self._chains, default)
        self._noise.at_start(start)
        with self.evaluator.recording() as call_log:
            if self._trial and (fewer := self._trial.begin(start)) and fewer < default:
                start = starting_points(rng, self.evaluator, init, self._chains, fewer)
            carry = self.burn_in.begin(rng, start)
            if self._trial and self._trial.fails(self.positions(carry)):
                carry = self.burn_in.begin(rng, start)
        return self._with_derived(carry, None, call_log)

    def advance(self, rng: Generator, carry: Chains, goal: int) -> tuple[Chains, Draws | None]:
        self.evaluator.draw_from(rng)
        if isinstance(carry, BurningIn):
            advance = self._freeze if self.burn_in.finished(carry) else self.burn_in.advance
            with self.evaluator.recording() as call_log:
                tuned = advance(rng, carry)
                ends_window = isinstance(tuned, BurningIn) and tuned.window is None
                if self._trial and ends_window and self._trial.fails(x := self.positions(tuned)):
                    tuned = attrs.evolve(self.burn_in.begin(rng, x), total=carry.total)
            return self._with_derived(tuned, carry.derived, call_log), None
        state, steps, buffer, filled = carry.state, carry.steps, carry.buffer, carry.filled
        derived = carry.derived
        # Exact conditionals alone are so quick that this loop's own cost would show.
        for _ in range(
            1 if self._view.has_density else min(_BURST, goal * self._thin - steps) or 1
        ):
            with self.evaluator.recording() as call_log:
                state = carry.transition.step(rng, self._view, state)
            if not steps:
                checked(state, carry.state.position, carry.kernel, "step")
            derived = self._follow(derived, call_log, state)
            steps += 1
            if steps % self._thin == 0:
                if buffer is None:
                    size = step_bytes(state) + len(state.log_density) * self._derived_bytes()
                    buffer = StepBuffer.for_states_like(state, max(1, _BLOCK_BYTES // size))
                buffer.write(filled, state)
                if derived and derived.now:
                    buffer.write_derived(filled, derived.now.derived)
                filled += 1
                if filled == buffer.capacity:
                    break
        fields = carry.kernel, carry.transition, state, carry.info, steps, buffer, filled, derived
        after = Sampling(*fields, carry.unmoved, carry.seed)
        return (
            self.flush(after) if buffer is not None and filled == buffer.capacity else (after, None)
        )

    def flush(self, carry: Chains) -> tuple[Chains, Draws | None]:
        if isinstance(carry, BurningIn) or carry.buffer is None:
            return carry, None
        position, stats = carry.buffer.read(carry.filled)
        shape = stats["log_density"].shape
        x, log_jacobian = self._view.outward(points.merge_chains(position))
        space = self.evaluator.space
        if not contains_all(space, x):
            raise SamplingError(
                f"{carry.info['kernel']} moved a chain to "
                f"{points.describe(x, int(space.contains(x).argmin()))}, outside {space!r}. A "
                "kernel must reject such a move, and an exact conditional must never draw one."
            )
        log_density = stats.pop("log_density").ravel() - log_jacobian
        if self._view.has_density:
            stats["log_density"] = log_density.reshape(shape)
        whole = points.map_points(lambda a: a.reshape(*shape, *a.shape[1:]), cast(space, x))
        unmoved = carry.unmoved
        if unmoved and not space.continuous:
            unmoved = unmoved.after(whole)
        omitted = {name: whole.pop(name) for name in sorted(self._omitted)}
        derived = carry.buffer.read_derived(carry.filled)
        block = Draws(whole, stats, derived=derived, omitted=omitted)
        return attrs.evolve(carry, buffer=None, filled=0, unmoved=unmoved), block

    def positions(self, carry: Chains) -> Points:
        return self._view.outward(carry.state.position)[0]

    def count(self, carry: Chains) -> int:
        return 0 if isinstance(carry, BurningIn) else carry.steps // self._thin

    def trace(self, carry: Chains, recorded: Draws) -> Trace:
        if not self.count(carry):
            recorded = Draws.empty(self.space, len(carry.state.log_density))
        info = self.info(carry) if isinstance(carry, BurningIn) else dict(carry.info)
        if gradients := self.evaluator.tally.gradients:
            info["gradients"] = gradients
        kernel = carry.transition if isinstance(carry, Sampling) else None
        fixed = fixed_by(self.evaluator.target)
        if isinstance(carry, Sampling) and carry.unmoved and (still := carry.unmoved.labels()):
            fixed, info[UNMOVED] = fixed | still, tuple(sorted(still))
        return recorded.to_trace(info=info | self._model, fixed=fixed, kernel=kernel)

    def warnings(self, carry: Chains, trace: Trace) -> list[str]:
        found = report_of(carry.kernel, trace).warnings + noise_warnings(trace)
        if trace.info.get(_CUT_SHORT) and trace.info.get("tails") == "not checked":
            found = list(dict.fromkeys([*found, TAILS_SKIPPED]))
        if not self._has_rule:  # These need all the draws, and a summary judges them afresh.
            return found
        findings = usual_divergences(trace).evaluate(trace), HigherMode().evaluate(trace)
        failures = [str(each) for each in findings if each.status == "fail"]
        return found + failures + _at_the_edge(self.space, trace)

    def status(self, carry: Chains, goal: int) -> tuple[str, int, int]:
        if isinstance(carry, Sampling) or self.burn_in.finished(carry):
            return super().status(carry, goal)
        # The draws count too, so that the time left is that of the run.
        phases = self.burn_in.phases[carry.phase :]
        steps = sum(phase.length(carry.plan) for phase in phases) + goal * self._thin
        return phases[0].name, carry.elapsed, steps

    def _derived_bytes(self) -> int:
        return 8 * sum(map(math.prod, self.evaluator.tally.derived.values()))

    def _follow(
        self, derived: DerivedHistory | None, call_log: CallLog, state: State
    ) -> DerivedHistory | None:
        if not self.evaluator.tally.derived:
            return None
        return (derived or DerivedHistory()).after(call_log, self._view.outward(state.position)[0])

    def _with_derived(
        self, carry: Carry, before: DerivedHistory | None, call_log: CallLog
    ) -> Carry:
        derived = self._follow(before, call_log, carry.state)
        return carry if derived is None else attrs.evolve(carry, derived=derived)

    def _freeze(self, rng: Generator, carry: BurningIn) -> Sampling:
        state, info = self.burn_in.at_temperature(rng, carry, 1.0), self.info(carry)
        x = self._view.outward(state.position)[0]
        info |= self._noise.after_burn_in(rng, x)
        height, kernel = float(state.log_density.max()), carry.kernel
        self.evaluator.tally.rounding = probe_rounding(self.evaluator, x, height) or ""
        transition = kernel.kernel if isinstance(kernel, Staged) else kernel
        tally, unmoved = self.evaluator.tally, None
        with contextlib.suppress(OutOfEvaluations), tally.within(tally.left / 4):
            unmoved = returning(rng, transition, self._view, state.position)
        return Sampling(kernel, transition, state, info, unmoved=unmoved)

    def info(self, carry: BurningIn) -> dict[str, Any]:
        """What burn-in chose."""
        choices = report_of(carry.kernel).choices.items()
        info = {f"kernel.{key}" if key in _RESERVED else key: value for key, value in choices}
        info |= {"burn_in": carry.total, "thin": self._thin}
        if carry.cut_short:
            info[_CUT_SHORT] = True
        return {**info, "annealing": annealing_report(carry)} if len(carry.history) else info


def without(space: Space, omitted: frozenset[str]) -> Space:
    """The space of the variables that a trace keeps."""
    if not omitted:
        return space
    return Named(
        **{name: part for name, part in variables_of(space).items() if name not in omitted}
    )


def _at_the_edge(space: Space, trace: Trace) -> list[str]:
    """A density such as 1/x is improper, but rounding gives it ends, and chains that agree."""
    found = []
    for name, part in variables_of(space).items():
        if part.continuous and "log_density" in trace.stats:
            last = trace[name][:, -1]
            sizes = np.log(np.abs(last[last != 0]))
            if (sizes if isinstance(part, Real) else np.abs(sizes)).max(initial=0) > _EDGE:
                found.append(
                    f"Draws of {name} reach the limits of floating point, so the target is "
                    "improper or nearly so. Give it a proper prior, or bounds in the space."
                )
    return found
