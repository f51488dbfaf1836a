"""The warnings that only a run could give, such as for modes that were still being found."""

from collections.abc import Iterable

import attrs

from mcframe.core.results import Finding
from mcframe.core.trace import Trace

_KEY = "warnings"  # in trace.info


def keeping_warnings(trace: Trace, warnings: Iterable[str]) -> Trace:
    """The trace with these in its `info`, as plain text, in place of an earlier run's."""
    info = {key: value for key, value in trace.info.items() if key != _KEY}
    return attrs.evolve(trace, info=info | ({_KEY: kept} if (kept := tuple(warnings)) else {}))


def with_run_warnings(findings: Iterable[Finding], trace: Trace) -> list[Finding]:
    """The findings, and a failure for each warning of the run's that none judges afresh."""
    findings = list(findings)
    judged = tuple(f"{finding.name}:" for finding in findings)
    kept = trace.info.get(_KEY, ())
    texts = [each for each in kept if isinstance(each, str)] if isinstance(kept, tuple) else []
    return findings + [Finding("run", 1, "fail", t) for t in texts if not t.startswith(judged)]
