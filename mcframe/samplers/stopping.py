"""When a run stops, and when it next looks."""

import math
from collections.abc import Sequence

import attrs

from mcframe.core.errors import InputError
from mcframe.core.results import Diagnostic, Finding
from mcframe.core.trace import Trace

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
    """Take `first` draws, and then more until the diagnostics hold or there are `last`."""

    diagnostics: tuple[Diagnostic, ...]
    first: int
    last: int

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
