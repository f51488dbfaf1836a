"""Warnings that only the run itself could give, such as that modes were still being found.

They cannot be recomputed from the draws, so they are kept in `trace.info`.
"""

from collections.abc import Iterable

import attrs

from mcframe.core.results import Finding
from mcframe.core.trace import Trace

WARNINGS = "warnings"  # in trace.info


def keeping_warnings(trace: Trace, warnings: Iterable[str]) -> Trace:
    """A copy of the trace whose `info` holds these warnings, in place of any of an earlier run."""
    info = {key: value for key, value in trace.info.items() if key != WARNINGS}
    return attrs.evolve(
        trace, info=info | ({WARNINGS: kept} if (kept := tuple(dict.fromkeys(warnings))) else {})
    )


def kept_warnings(trace: Trace) -> list[str]:
    """The warnings that `keeping_warnings` put in the trace."""
    kept = trace.info.get(WARNINGS, ())
    return [each for each in kept if isinstance(each, str)] if isinstance(kept, tuple) else []


def with_run_warnings(findings: Iterable[Finding], trace: Trace) -> list[Finding]:
    """The findings, and a failed one for each of the run's warnings that they do not cover."""
    findings = list(findings)
    judged = tuple(f"{finding.name}:" for finding in findings)
    texts = kept_warnings(trace)
    return findings + [Finding("run", 1, "fail", t) for t in texts if not t.startswith(judged)]
