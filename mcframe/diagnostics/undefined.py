"""Findings for the cases in which a diagnostic has no value, with the reason for each."""

from collections.abc import Sequence

import numpy as np

from mcframe.core.results import Diagnostic, Finding, objection_of
from mcframe.core.trace import Trace, as_trace
from mcframe.core.types import Array
from mcframe.statistics.chains import SHORTEST

_LONG = 1000  # draws in each chain
_NO_PROGRESS = 1e-9


def undefined(name: str, message: str) -> Finding:
    """A finding that is neither a pass nor a failure."""
    return Finding(name, np.nan, "undefined", message)


def why_not_judged(diagnostic: Diagnostic, trace: Trace) -> str | None:
    """The reason why `trace` is of the wrong kind for `diagnostic`, or is empty; else None."""
    objection = objection_of(diagnostic, as_trace(trace, type(diagnostic).__name__))
    return objection or ("There are no draws." if 0 in trace.shape else None)


def needs_chains(name: str, trace: Trace) -> str | None:
    """The reason why a diagnostic for Markov chains cannot judge `trace`, or None if it can."""
    if trace.dependence == "chain":
        return None
    return (
        f"{name} is for Markov chains, and this trace has dependence={trace.dependence!r}. Use Ess "
        "or StandardError."
    )


def finding_if_undefined(
    name: str, trace: Trace, labels: Sequence[str], values: Array
) -> Finding | None:
    """The finding for a statistic that has no worst value, or None if it has one.

    That happens if it is NaN for some coordinate, or if the model fixes every variable. `labels`
    and `values` have one entry for each free coordinate.
    """
    if not len(labels):
        return Finding(name, np.nan, "ok", "The model fixes every variable.")
    missing = np.flatnonzero(np.isnan(values))
    if not len(missing):
        return None
    label = labels[missing[0]]
    others = f" and {len(missing) - 1} more" if len(missing) > 1 else ""
    draws = trace.evaluate(label)
    message = f"It is undefined for {label}{others}: {_cause(draws)}"
    # More draws will not help chains that have not moved for so long. Reporting almost no progress
    # makes a run without a set limit give up.
    stuck = trace.dependence == "chain" and draws.shape[1] >= _LONG and _is_still(draws)
    return Finding(name, np.nan, "undefined", message, progress=_NO_PROGRESS if stuck else None)


def _is_still(draws: Array) -> bool:
    return bool((draws == draws[:, :1]).all())


def _cause(draws: Array) -> str:
    """Why a statistic of one coordinate's draws is undefined, and what to try."""
    if draws.shape[1] < SHORTEST:
        return f"{draws.shape[1]} draws in a chain are too few. Run longer."
    if not np.isfinite(draws).all():
        return "some draws are NaN or infinite."
    if _is_still(draws):
        if draws.dtype.kind in "iub" and (draws == draws[0, 0]).all():
            return (
                f"it is {draws[0, 0]} in every draw. Either that is all but certain, and you can "
                "fix it in the model or leave it out; or the chains are stuck, and need "
                "ParallelTempering or other starts."
            )
        return (
            "no chain ever moves. Check that the target is proper, try smaller steps or another "
            "kernel, or leave the variable out."
        )
    return f"{draws.shape[0]} chains of {draws.shape[1]} draws are too few. Run more, or longer."
