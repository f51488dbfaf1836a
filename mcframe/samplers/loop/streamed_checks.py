"""The ESS and the R-hat of a run that keeps no draws.

Ranks need the draws, so these are the ESS of each coordinate's mean and its split R-hat.
"""

from typing import Any

import attrs
import numpy as np

from mcframe.core.errors import InputError
from mcframe.core.results import Diagnostic, Finding, objection_of
from mcframe.core.trace import Trace, labels_of
from mcframe.core.types import Array
from mcframe.diagnostics.ess import Ess, ess_finding
from mcframe.diagnostics.rhat import RHat, rhat_finding
from mcframe.diagnostics.standard_error import StandardError
from mcframe.estimators import from_batches
from mcframe.estimators.mean import Mean
from mcframe.statistics.columns import free_names


def is_streamable(diagnostic: Diagnostic) -> bool:
    """Whether totals are enough for it."""
    kind = getattr(diagnostic, "kind", None)
    return type(diagnostic) in (StandardError, Ess, RHat) and kind not in ("tail", "nested")


def require_streamable(diagnostic: Diagnostic) -> None:
    """Refuse a diagnostic that needs the draws."""
    if not is_streamable(diagnostic):
        raise InputError(
            f"{diagnostic!r:.80} needs all the draws, which a streamed run does not keep. Use "
            "StandardError, Ess or RHat of their usual kinds, or leave out .stream()."
        )


def added(totals: dict[str, Any] | None, block: Trace) -> dict[str, Any]:
    """Totals with one more block: of each variable of chains, and otherwise of the weights."""
    before = totals or {}
    if block.dependence == "chain":
        return {name: Mean(name).accumulate(before.get(name), block) for name in free_names(block)}
    size, log_weights = block.shape[0] * block.shape[1], block.log_weights
    if log_weights is None:
        return {"count": before.get("count", 0) + size}
    top = max(float(log_weights.max()), -np.finfo(float).max)
    weights = np.exp(log_weights - top)
    sums = np.log([weights.sum(), np.vdot(weights, weights)]) + top * np.array([1, 2])
    return {"log_sums": np.logaddexp(before.get("log_sums", -np.inf), sums)}


def has_weight(totals: dict[str, Any] | None) -> bool:
    """Whether any draw counts."""
    sums = (totals or {}).get("log_sums")
    return not isinstance(sums, np.ndarray) or bool(sums[0] > -np.inf)


@attrs.frozen(eq=False)
class OnTotals(Diagnostic):
    """An `Ess` or an `RHat`, judged from totals. The trace only supplies names and advice."""

    diagnostic: Any
    totals: dict[str, Any]

    def evaluate(self, trace: Trace) -> Finding:
        if objection_of(self.diagnostic, trace) or not has_weight(self.totals):
            return self.diagnostic.evaluate(trace)  # type: ignore[no-any-return]
        is_ess = isinstance(self.diagnostic, Ess)
        found: dict[str, float] = {}
        for name in free_names(trace):
            labels = labels_of(trace, name)
            values = self._ess(name, trace) if is_ess else self._rhat(name)
            pairs = zip(labels, np.broadcast_to(values, len(labels)), strict=True)
            found |= {label: value for label, value in pairs if label not in trace.fixed}
        labels, values = list(found), np.array(list(found.values()))
        if is_ess:
            return ess_finding("ESS", self.diagnostic.minimum, trace, labels, values)
        return rhat_finding("split R-hat", self.diagnostic.maximum, trace, labels, values)

    def _ess(self, name: str, trace: Trace) -> Any:
        if trace.dependence == "chain":
            return np.ravel(Mean(name).conclude(self.totals[name]).ess)
        if "count" in self.totals:
            return float(self.totals["count"])
        first, second = self.totals["log_sums"]
        return np.exp(2 * first - second)

    def _rhat(self, name: str) -> Array:
        totals = self.totals[name]
        sides = [from_batches.split_rhat(totals, side) for side in totals["shapes"]]
        return np.ravel(np.fmax.reduce(sides))
