"""The end of a run that `max_evaluations` or `max_seconds` has stopped.

Its trace may have few draws or none. Whatever cannot be computed from those is reported as skipped,
so that the user still gets the trace.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

from mcframe.core.errors import Error
from mcframe.core.results import Diagnostic, Estimate, Estimator, Finding
from mcframe.core.trace import Trace
from mcframe.samplers.loop.stopping import Judge, StoppingRule, Verdict

_Result = TypeVar("_Result")


def verdict_at_limit(
    limit: str, rule: StoppingRule | None, judge: Judge, trace: Trace, count: int
) -> Verdict:
    """Whether the draws so far happen to meet the rule, and the warning if they do not.

    Args:
        limit: The option that stopped the run, with its value.
        rule: The run's, or None if it had not begun.
        judge: Gives a diagnostic's finding.
        trace: What there is.
        count: The draws in it, in the unit of `run(draws)`.
    """
    opening = f"The run was stopped by {limit}, after {trace.evaluations:,} evaluations"
    remedy = "Raise that limit; with store=, the run goes on from where it stopped."
    if rule is None or 0 in trace.shape:
        return Verdict(shortfall=f"{opening} and before it had any draws. {remedy}")
    findings = [finding_so_far(judge, each, trace) for each in rule.diagnostics]
    findings += [
        found for each in rule.safeguards if not (found := finding_so_far(judge, each, trace)).ok
    ]
    has = f"{count or math.prod(trace.shape):,}"
    unit = "draws in each chain" if trace.dependence == "chain" else "draws"
    if not rule.early and count < rule.first:
        shortfall = f"{opening}, with {has} of the {rule.first:,} {unit} asked for. {remedy}"
    elif not all(findings):
        shortfall = f"{opening}, with {has} {unit}, which do not yet meet its goal. {remedy}"
    else:
        shortfall = ""
    return Verdict(tuple(findings), None, shortfall)


def finding_so_far(judge: Judge, diagnostic: Diagnostic, trace: Trace) -> Finding:
    """The diagnostic's finding, or an undefined one that says why it was skipped."""
    found = _or_why_skipped(judge, diagnostic, trace)
    if isinstance(found, str):
        return Finding(type(diagnostic).__name__, math.nan, "undefined", found)
    return found


def estimate_so_far(
    estimate: Callable[[Estimator, Trace], Estimate], estimator: Estimator, trace: Trace
) -> Estimate:
    """The estimator's estimate, or NaN with a warning that says why it was skipped."""
    found = _or_why_skipped(estimate, estimator, trace)
    return Estimate(math.nan, math.nan, warnings=[found]) if isinstance(found, str) else found


def _or_why_skipped(
    compute: Callable[[Any, Trace], _Result], component: Any, trace: Trace
) -> _Result | str:
    if 0 in trace.shape:
        return "It was skipped. The run was stopped before it had any draws."
    try:
        return compute(component, trace)
    except Error as error:
        return f"It was skipped. {error}"
