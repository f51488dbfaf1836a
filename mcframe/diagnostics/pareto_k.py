"""The tail of the importance weights as a diagnostic."""

import math

import attrs

from mcframe.core.results import Diagnostic, Finding, objection_of
from mcframe.core.trace import Trace, is_weighted
from mcframe.diagnostics.undefined import undefined
from mcframe.estimators.weights import RAW_SHAPE, relative_weights
from mcframe.inputs.validation import positive
from mcframe.statistics.pareto import RELIABLE, hill_shape, pareto_k
from mcframe.statistics.resampling import kish

_NAME = "Pareto k"
# If Kish's effective sample size is above this share of the draws, no weight dominates.
_EVEN = 0.5


@attrs.frozen
class ParetoK(Diagnostic):
    """Passes when the shape k of the weights' upper tail is at most `maximum`.

    The weights have no variance from k = 1/2, and above 0.7 no practical number of draws is enough
    (Vehtari, Simpson, Gelman, Yao and Gabry 2024). The fit ignores the tail's size, so weights
    that take a few values, or are nearly equal, can get any k: a trace of 1,000 draws or more
    also passes if its weights keep half of them effective and Hill's estimate of k is under 1/2.

    Args:
        maximum: The largest shape allowed.
    """

    maximum: float = attrs.field(default=RELIABLE, validator=positive)

    def __mcframe_objection__(self, trace: Trace) -> str | None:
        if is_weighted(trace) or RAW_SHAPE in trace.info:
            return None
        return "ParetoK is for weighted draws, and this trace has no log_weights. Use Ess."

    def evaluate(self, trace: Trace) -> Finding:
        if objection := objection_of(self, trace):
            return undefined(_NAME, objection)
        log_weights = trace.log_weights
        k = float(trace.info[RAW_SHAPE]) if RAW_SHAPE in trace.info else None
        if k is None and log_weights is not None:
            k = pareto_k(log_weights)
            if k > self.maximum and log_weights.size >= 1000:
                weights = relative_weights(log_weights)
                if kish(weights) > _EVEN * weights.size and hill_shape(weights) < 0.5:
                    return Finding(
                        _NAME, k, "ok", f"It is {k:.2f}, but the largest weights are not large."
                    )
        if k is None or math.isnan(k):
            return undefined(_NAME, "There are too few draws, or the weights are all zero or NaN.")
        if k == -math.inf:
            return Finding(_NAME, k, "ok", "The largest weights are equal.")
        if k <= self.maximum:
            return Finding(_NAME, k, "ok", f"It is {k:.2f}.")
        return Finding(
            _NAME,
            k,
            "fail",
            f"It is {k:.2f}, and {self.maximum:g} is allowed: the weights are heavy-tailed, so a "
            "few draws rule every estimate. Use a proposal with heavier tails, closer to the "
            "target, or SmcSampler.",
        )
