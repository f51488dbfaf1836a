"""The effective sample size as a diagnostic."""

import attrs
import numpy as np

from mcframe.core.results import Diagnostic, Finding
from mcframe.core.trace import Trace
from mcframe.core.types import Array
from mcframe.diagnostics.undefined import finding_if_undefined, undefined
from mcframe.estimators.average import average_block
from mcframe.estimators.weights import relative_weights
from mcframe.inputs.validation import one_of, positive
from mcframe.statistics.columns import per_column
from mcframe.statistics.ess import ess_bulk, ess_tail
from mcframe.statistics.resampling import kish

# The effective draws that `run()` aims for when it is given no number and no stopping rule.
USUAL_GOAL = 4000
# With fewer effective draws than this, a summary warns.
FEWEST = 400


def effective_size(block: Array, trace: Trace, kind: str = "bulk") -> Array:
    """The ESS of each column of a block `(columns, chains, draws)` of `trace`."""
    size, log_weights = block.shape[1] * block.shape[2], trace.log_weights
    if not size or (log_weights is not None and not np.isfinite(log_weights.max())):
        return np.full(len(block), np.nan)
    weights = None if log_weights is None else relative_weights(log_weights)
    count = size if weights is None else kish(weights)
    if trace.dependence == "replicates":
        ess = average_block(block, weights, attrs.evolve(trace, normalized=False)).ess
        # A few replicates can agree by luck, and evenly spread points help only with smooth
        # functions. So replicates never count for more than independent draws would.
        return np.minimum(ess, count)
    if trace.dependence == "independent":
        finite = np.isfinite(block) | (False if weights is None else weights == 0)
        return np.where(finite.all(axis=(1, 2)), count, np.nan)
    return (ess_bulk if kind == "bulk" else ess_tail)(block) * float(count / size)


@attrs.frozen
class Ess(Diagnostic):
    """Passes when every coordinate has at least `minimum` effective draws.

    Independent weighted draws count as (Σw)² / Σw². Replicates count as the independent draws that
    would give their mean as precisely, but never as more than that sum.

    Args:
        minimum: The number needed, over all chains together.
        kind: `"bulk"` for the ranks, or `"tail"` for the 5% and 95% quantiles.
    """

    minimum: float = attrs.field(default=FEWEST, validator=positive)
    kind: str = attrs.field(default="bulk", kw_only=True, validator=one_of("bulk", "tail"))

    def evaluate(self, trace: Trace) -> Finding:
        name = f"{self.kind} ESS"
        if (log_weights := trace.log_weights) is not None and not np.any(log_weights > -np.inf):
            return undefined(name, "No draw has any weight. Use a proposal that covers the target.")
        labels, values = per_column(trace, lambda block: effective_size(block, trace, self.kind))
        return ess_finding(name, self.minimum, trace, labels, values)


def ess_finding(
    name: str, minimum: float, trace: Trace, labels: list[str], values: Array
) -> Finding:
    """The verdict on the ESS of each free coordinate."""
    if (finding := finding_if_undefined(name, trace, labels, values)) is not None:
        return finding
    worst = int(np.argmin(values))
    value = float(values[worst])
    ok = value >= minimum
    message = f"The smallest is {value:,.0f}, for {labels[worst]}"
    message += "." if ok else f", and {minimum:,.0f} are needed. {_advice(trace, value)}"
    # Each chain counts for about one draw however little it moves, and that part does not grow.
    fixed = 0 if ok or trace.dependence != "chain" else min(trace.shape[0], value / 2)
    progress = (value - fixed) / (minimum - fixed)
    return Finding(name, value, "ok" if ok else "fail", message, progress=progress)


def _advice(trace: Trace, ess: float) -> str:
    if ess > 0.01 * trace.shape[0] * trace.shape[1]:
        return "Take more draws."
    if trace.dependence != "chain":
        return "A few draws hold all the weight: use a wider proposal, closer to the target."
    return (
        "The chains mix slowly: check that the target is proper, give it a gradient, or run "
        "longer. A kernel that you chose may need mc.Reparameterized(kernel), which removes "
        "funnels and correlations as the default does."
    )
