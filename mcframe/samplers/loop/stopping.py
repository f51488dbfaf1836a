"""When a run stops, and when it next looks."""

import math
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from mcframe.core.errors import InputError
from mcframe.core.results import Diagnostic, Estimate, Estimator, Finding, objection_of
from mcframe.core.trace import Trace
from mcframe.diagnostics.ess import USUAL_GOAL, Ess
from mcframe.diagnostics.rhat import RHat
from mcframe.inputs.memory import format_bytes, require_memory, total_memory
from mcframe.samplers.loop.engine import Engine
from mcframe.samplers.loop.streamed_checks import is_streamable
from mcframe.spaces.variables import variables_of
from mcframe.statistics.chains import LONG

FIRST_LOOK = "first_look"  # in a trace's info: the draws before which no rule should end the run
_MEMORY_BUDGET = 2**30  # the most that the default max_draws may fill, without a store
_MARGIN = 1.08  # aim a little past the forecast: another look costs more than these draws
_STREAMED_DRAWS = 100  # times the default max_draws, where no memory bounds them
_LEAST_GROWTH, _BLIND_GROWTH = 1.1, 2.0
# From so few draws the worst of many coordinates gives too long a forecast, and a look is cheap.
_FEW_DRAWS, _SHORT_GROWTH = 10_000, 1.4
# A run with no limit of the user's gives up once its forecast is well beyond the default one. An
# early forecast is rough, so it must be ten times that, after a twentieth of it has been taken.
_HOPELESS, _FAIR_TRIAL = 10, 20
_PATIENCE = 900_000  # evaluations, after which the forecast of chains is taken at its word

Judge = Callable[[Diagnostic, Trace], Finding]


def evaluate(diagnostic: Diagnostic, trace: Trace) -> Finding:
    """The finding of a diagnostic, which may be a user's."""
    finding = diagnostic.evaluate(trace)
    if not isinstance(finding, Finding):
        raise InputError(
            f"{type(diagnostic).__name__}.evaluate must return a Finding, not {finding!r}."
        )
    return finding


def estimate(estimator: Estimator, trace: Trace) -> Estimate:
    """The estimate of an estimator, which may be a user's."""
    result = estimator.estimate(trace)
    if not isinstance(result, Estimate):
        raise InputError(
            f"{type(estimator).__name__}.estimate must return an Estimate, not {result!r}."
        )
    return result


def goal_of(draws: int | None, until: tuple[Diagnostic, ...]) -> float | None:
    """The effective draws that `run` is asked for, if it is they that decide its length."""
    if draws is not None:
        return None
    goals = [each.minimum for each in until if isinstance(each, Ess)]
    return max(goals, default=None if until else USUAL_GOAL)


@attrs.frozen
class Verdict:
    """The outcome of a look.

    Attributes:
        findings: Those of the diagnostics; if the run goes on, only up to the first failure.
        goal: The number of draws at which to look again, or None to stop.
        shortfall: Why the run stops although a diagnostic fails, if it does.
    """

    findings: tuple[Finding, ...] = ()
    goal: int | None = None
    shortfall: str = ""


@attrs.frozen
class StoppingRule:
    """Take `first` draws, and then more until the diagnostics hold or there are `last`.

    Attributes:
        thrifty: Whether `last` is a default and not the user's wish. The run then stops sooner if
            draws prove costly, or if the diagnostics are far out of reach.
        remark: Explains a `last` that is less than the user's `max_draws`.
        safeguards: The engine's own diagnostics, whose findings show only if they fail.
        early: Whether `first` is a guess, made before burn-in, that the draws will be independent.
        most_growth: The largest factor on the draws from one look to the next.
    """

    diagnostics: tuple[Diagnostic, ...]
    first: int
    last: int
    thrifty: bool = False
    remark: str = ""
    safeguards: tuple[Diagnostic, ...] = ()
    early: bool = False
    most_growth: float = Engine.most_growth

    def look(
        self, judge: Judge, trace: Trace, count: int, affordable: int, *, exhausted: bool
    ) -> Verdict:
        """Judge a run of `count` draws. The last arguments are the engine's word on its budget."""
        for diagnostic in self.diagnostics:
            if objection := objection_of(diagnostic, trace):
                raise InputError(f"This stopping rule could never hold. {objection}")
        last = min(self.last, affordable) if self.thrifty else self.last
        if self.early and not exhausted and count < (due := min(last, self._due(trace))):
            return Verdict(goal=due)
        findings, shortfall = [], ""
        spent = trace.evaluations / _PATIENCE if self.thrifty and trace.dependence == "chain" else 0
        for index, diagnostic in enumerate((*self.diagnostics, *self.safeguards)):
            finding = judge(diagnostic, trace)
            if not finding.ok or index < len(self.diagnostics):
                findings.append(finding)
            if not (finding.ok or shortfall):
                shortfall = self._shortfall(finding, count, last, spent, exhausted=exhausted)
                # A run that has yet to show that it can finish is also judged by the other checks.
                if not shortfall and spent < 1:
                    break
        failures = [finding for finding in findings if not finding.ok]
        if shortfall or not failures:
            return Verdict(tuple(findings), None, shortfall)
        is_short = trace.dependence == "chain" and math.prod(trace.shape) < _FEW_DRAWS
        growth = min(self.most_growth, _growth(failures[0], spent, is_short=is_short))
        return Verdict(tuple(findings), min(last, math.ceil(count * growth)))

    def _due(self, trace: Trace) -> int:
        """When the draws are worth a first look, now that the run has shown how it makes them.

        A rejected step adds nothing. And a target that took long to learn has parts that a few
        draws of each chain would miss, unless each draw is a whole trajectory.
        """
        if trace.dependence != "chain":
            return int(trace.info.get(FIRST_LOOK, 0))
        if self.first >= LONG:
            return 0
        moving = float(np.mean(trace.stats.get("accepted", 1)))
        learning = trace.info.get("burn_in", 0) * (1 / 2 if "n_steps" in trace.stats else 2)
        wanted = self.first / max(moving, 1 / LONG), learning
        return min(LONG, int(max(wanted)))

    def _shortfall(
        self, failure: Finding, count: int, last: int, spent: float, *, exhausted: bool
    ) -> str:
        if exhausted or count >= last:
            return (
                f"The run reached its limit (max_draws) at {count:,} draws, and cannot be trusted "
                f"yet.{self.remark if count >= last else ''}"
            )
        forecast = count / failure.progress if failure.progress else 0
        tried = count >= last / _FAIR_TRIAL
        if (
            self.thrifty
            and forecast > last
            and (spent >= 1 or (tried and forecast > _HOPELESS * last))
        ):
            return (
                f"The run gave up at {count:,} draws, and cannot be trusted yet: at this rate its "
                f"rule could not hold within the default max_draws={last:,}. To run on "
                "regardless, pass max_draws= yourself."
            )
        return ""


def _growth(failure: Finding, spent: float, *, is_short: bool) -> float:
    """To where the rule should hold; but with a look as the share of patience `spent` reaches 1."""
    progress = failure.progress
    growth = _MARGIN / progress if progress and progress > 0 else _BLIND_GROWTH
    if is_short and progress and growth < _HOPELESS:
        growth = min(growth, _SHORT_GROWTH)
    if 0 < spent < 1:
        growth = min(growth, _MARGIN / spent)
    return max(growth, _LEAST_GROWTH)


def rule_for(
    engine: Engine[Any],
    size: int,
    diagnostics: tuple[Diagnostic, ...],
    draws: int | None,
    max_draws: int | None,
    *,
    stored: bool,
) -> StoppingRule:
    """The rule that `run`'s arguments ask for, within what memory allows at `size` bytes a draw.

    A size of 0 is that of a streamed run.
    """
    least, thrifty, remark = draws or 1, max_draws is None, ""
    safeguards = tuple(each for each in engine.safeguards if not _is_implied(each, diagnostics))
    if not size:
        last = max(least, max_draws or _STREAMED_DRAWS * engine.most_draws)
        safeguards = tuple(filter(is_streamable, safeguards))
    elif diagnostics or not stored:
        last, remark = _within_memory(engine, size, least, max_draws, stored=stored)
    if not diagnostics:
        return StoppingRule((), least, least)
    first = min(draws or engine.first_goal, last)
    return StoppingRule(
        diagnostics, first, last, thrifty, remark, safeguards, not draws, engine.most_growth
    )


def _within_memory(
    engine: Engine[Any], size: int, least: int, max_draws: int | None, *, stored: bool
) -> tuple[int, str]:
    """The most draws to take, and why they are fewer than `max_draws` if they are."""
    if stored:
        # Diagnostics read a store one variable at a time, and nothing else reads it at all.
        parts = variables_of(engine.space).values()
        sizes = [math.prod(part.shape) * np.dtype(part.dtype).itemsize for part in parts]
        size = math.ceil(size * max(sizes) / sum(sizes))
    remedy = "or leave out until" if stored else "or keep them on disk with store="
    remedy += ". If only estimates are wanted, .stream() keeps no draws" * engine.streams
    require_memory(size * least, f"{least:,} draws", f"Take fewer draws, thin them, {remedy}.")
    if max_draws is None:
        budget = total_memory() // 4 if stored else min(_MEMORY_BUDGET, total_memory() // 4)
        max_draws = min(engine.most_draws, budget // size)
    # A generous max_draws is only a limit, so it is cut to what fits rather than refused.
    last = max(least, min(max_draws, int(0.3 * total_memory()) // size))
    if last >= max_draws:
        return last, ""
    return last, (
        f" max_draws={max_draws:,} was cut to {last:,} to fit in memory: those draws would "
        f"take {format_bytes(size * max_draws)}, of this machine's "
        f"{format_bytes(total_memory())}. Thin them{'' if stored else ', or pass store='}."
    )


def _is_implied(safeguard: Diagnostic, diagnostics: tuple[Diagnostic, ...]) -> bool:
    """Whether it is an R-hat, and the rule has one of the ranks that is at least as strict."""
    return isinstance(safeguard, RHat) and any(
        type(each) is RHat and each.kind in ("rank", "auto") and each.maximum <= safeguard.maximum
        for each in diagnostics
    )
