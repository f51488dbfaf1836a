"""Detecting a chain that reaches a higher mode after tuning. R-hat misses one that does so late."""

import attrs
import numpy as np

from mcframe.core.points import describe
from mcframe.core.results import Diagnostic, Finding
from mcframe.core.trace import Trace

_NAME = "higher mode"
# A chain must have stayed high for this many draws at the end.
_LAST = 4
# With fewer draws than this, the first half does not show the usual range of the log density.
_FEWEST = 40
# The excess over the median chain's highest log density must be this many sds plus this margin,
# which is further than a chance excursion goes.
_SDS, _MARGIN = 4, 5.0


@attrs.frozen
class HigherMode(Diagnostic):
    """Fails when a chain ends far above the log densities of the first half of the run.

    Its value is the excess. It applies only to such a trace, so a sound one never shows it.
    """

    def __mcframe_objection__(self, trace: Trace) -> str | None:
        return None if _highest(trace)[1] else "No chain ends far above the others."

    def evaluate(self, trace: Trace) -> Finding:
        chain, excess = _highest(trace)
        if not excess:
            return Finding(_NAME, 0.0, "ok", "No chain ends far above the others.")
        place = describe({name: trace[name][chain] for name in trace.names[:4]}, -1)
        message = (
            f"Chain {chain} has moved to {place}, where the log density is {excess:.3g} above the "
            "usual chain's highest, so tuning missed a mode that may hold most of the mass. Run "
            "again with that point as init, and compare. If it only climbs on, the target is "
            "improper."
        )
        return Finding(_NAME, excess, "fail", message)


def _highest(trace: Trace) -> tuple[int, float]:
    """The chain that ends highest, and its excess if that is beyond chance, or else 0."""
    if trace.dependence != "chain" or trace.shape[1] < _FEWEST or "log_density" not in trace.stats:
        return 0, 0.0
    # Down the neck of a funnel the density is far higher, and that is no sign of more mass.
    if trace.info.get("search") == "no top" or np.size(trace.info.get("scales", ())):
        return 0, 0.0
    levels = trace.stats["log_density"]
    early, ends = levels[:, : trace.shape[1] // 2], levels[:, -_LAST:].min(axis=1)
    with np.errstate(all="ignore"):
        excess = float(ends.max() - np.median(early.max(axis=1)))
        sd = np.ptp(np.quantile(early, [0.16, 0.84])) / 2
        beyond = excess > _SDS * sd + _MARGIN
    return int(ends.argmax()), excess if beyond else 0.0
