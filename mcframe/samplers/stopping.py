"""When a run stops, and when it next looks."""

import math
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.core.errors import InputError
from mcframe.core.memory import format_bytes, require_memory, total_memory
from mcframe.core.results import Diagnostic, Finding
from mcframe.core.trace import Trace
from mcframe.samplers.engine import Engine

_MEMORY_BUDGET = 2**30  # the most that the default max_draws may fill, without a store
_MARGIN = 1.08  # aim a little past the forecast: another look costs more than these draws
_LEAST_GROWTH, _MOST_GROWTH, _BLIND_GROWTH = 1.1, 4.0, 2.0


def evaluate(diagnostic: Diagnostic, trace: Trace) -> Finding:
    """The finding of a diagnostic, which may be a user's."""
    finding = diagnostic.evaluate(trace)
    if not isinstance(finding, Finding):
        raise InputError(
            f"{type(diagnostic).__name__}.evaluate must return a Finding, not {finding!r}."
        )
    return finding


@attrs.frozen
class StoppingRule:
    """Take `first` draws, and then more until the diagnostics hold or there are `last`.

    `remark` explains a `last` that is not the `max_draws` that the user gave.
    """

    diagnostics: tuple[Diagnostic, ...]
    first: int
    last: int
    remark: str = ""

    def look(self, trace: Trace, count: int) -> list[Finding]:
        """The findings, up to the first failure unless this is the last look."""
        for diagnostic in self.diagnostics:
            if objection := diagnostic._objection(trace):
                raise InputError(f"This stopping rule could never hold. {objection}")
        findings = []
        for diagnostic in self.diagnostics:
            findings.append(evaluate(diagnostic, trace))
            if not findings[-1].ok and count < self.last:
                break
        return findings

    def next_goal(self, findings: Sequence[Finding], count: int) -> int | None:
        """The number of draws at which to look again, or None to stop."""
        failures = [finding for finding in findings if not finding.ok]
        if not failures or count >= self.last:
            return None
        progress = failures[0].progress
        growth = _MARGIN / progress if progress and progress > 0 else _BLIND_GROWTH
        return min(self.last, math.ceil(count * min(max(growth, _LEAST_GROWTH), _MOST_GROWTH)))


def rule_for(
    engine: Engine[Any],
    carry: Any,
    diagnostics: tuple[Diagnostic, ...],
    draws: int | None,
    max_draws: int | None,
    *,
    stored: bool,
) -> StoppingRule:
    """The rule that `run`'s arguments ask for, within what memory allows."""
    size, least = engine.bytes_per_draw(carry), draws or 1
    if stored:
        # Diagnostics read a store one variable at a time, and nothing else reads it at all.
        parts = engine.space._parts().values()
        sizes = [math.prod(part.shape) * np.dtype(part.dtype).itemsize for part in parts]
        size = math.ceil(size * max(sizes) / sum(sizes))
    if diagnostics or not stored:
        remedy = "or leave out until" if stored else "or keep them on disk with store="
        require_memory(size * least, f"{least:,} draws", f"Take fewer draws, thin them, {remedy}.")
    if not diagnostics:
        return StoppingRule((), least, least)
    if max_draws is None:
        budget = total_memory() // 4 if stored else min(_MEMORY_BUDGET, total_memory() // 4)
        max_draws = min(engine.most_draws, budget // size)
    # A generous max_draws is only a limit, so it is cut to what fits rather than refused.
    last, remark = max(least, min(max_draws, int(0.3 * total_memory()) // size)), ""
    if last < max_draws:
        remark = (
            f" max_draws={max_draws:,} was cut to {last:,} to fit in memory: those draws would "
            f"take {format_bytes(size * max_draws)}, of this machine's "
            f"{format_bytes(total_memory())}. Thin them{'' if stored else ', or pass store='}."
        )
    return StoppingRule(diagnostics, min(draws or engine.first_goal, last), last, remark)
