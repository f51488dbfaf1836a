"""Every diagnostic that suits a trace, at once."""

import html

from mcframe.core.results import Finding, objection_of
from mcframe.core.trace import Trace, as_trace
from mcframe.diagnostics.acceptance_rate import AcceptanceRate
from mcframe.diagnostics.divergences import usual_divergences
from mcframe.diagnostics.ess import Ess
from mcframe.diagnostics.higher_mode import HigherMode
from mcframe.diagnostics.pareto_k import ParetoK
from mcframe.diagnostics.rhat import RHat
from mcframe.diagnostics.run_warnings import with_run_warnings


class Diagnosis(tuple[Finding, ...]):
    """The findings on a trace. It prints one to a line, and is true if all are ok."""

    __slots__ = ()

    @property
    def ok(self) -> bool:
        """Whether every finding is ok."""
        return all(finding.ok for finding in self)

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        return "\n".join(map(str, self))

    def _repr_html_(self) -> str:
        return f"<ul>{''.join(f'<li>{html.escape(str(finding))}</li>' for finding in self)}</ul>"


def trace_findings(trace: Trace) -> list[Finding]:
    """The findings on a trace as a whole, with the warnings of the run that made it."""
    for_chains = (AcceptanceRate(0.01), HigherMode()) if trace.dependence == "chain" else ()
    checks = (*for_chains, usual_divergences(trace), ParetoK())
    findings = (each.evaluate(trace) for each in checks if not objection_of(each, trace))
    return with_run_warnings(findings, trace)


def diagnose(trace: Trace) -> Diagnosis:
    """The findings of every built-in diagnostic that suits `trace`, at its usual limit."""
    as_trace(trace, "diagnose")
    for_chains = (Ess(kind="tail"), RHat(kind="auto")) if trace.dependence == "chain" else ()
    by_coordinate = [each.evaluate(trace) for each in (Ess(), *for_chains)]
    return Diagnosis(by_coordinate + trace_findings(trace))
