"""The warnings that only a run could give, such as for modes that were still being found."""

from collections.abc import Iterable

import attrs

from mcframe.core.results import Finding
from mcframe.core.trace import Trace

WARNINGS = "warnings"  # in trace.info


def keeping_warnings(trace: Trace, warnings: Iterable[str]) -> Trace:
    """The trace with these in its `info`, as plain text, in place of an earlier run's."""
    info = {key: value for key, value in trace.info.items() if key != WARNINGS}
    return attrs.evolve(
        trace, info=info | ({WARNINGS: kept} if (kept := tuple(dict.fromkeys(warnings))) else {})
    )


def kept_warnings(trace: Trace) -> list[str]:
    """The warnings that `keeping_warnings` put in the trace."""
    kept = trace.info.get(WARNINGS, ())
    return [each for each in kept if isinstance(each, str)] if isinstance(kept, tuple) else []


def with_run_warnings(findings: Iterable[Finding], trace: Trace) -> list[Finding]:
    """The findings, and a failure for each warning of the run's that none judges afresh."""
    findings = list(findings)
    judged = tuple(f"{finding.name}:" for finding in findings)
    texts = kept_warnings(trace)
    return findings + [Finding("run", 1, "fail", t) for t in texts if not t.startswith(judged)]
