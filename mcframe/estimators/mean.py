"""Expectations."""

import attrs

from mcframe.core.results import Estimate, Estimator
from mcframe.core.trace import Trace
from mcframe.core.types import Quantity
from mcframe.estimators.average import average, require_draws, with_doubts
from mcframe.estimators.probability import proportion
from mcframe.estimators.quantity import quantity
from mcframe.estimators.tails import coverage_doubts


@attrs.frozen
class Mean(Estimator):
    """The expectation of `f`. Its error allows for autocorrelation, weights and replicates.

    Values or weights so heavy-tailed that the error bar fails put a warning on the estimate.

    Args:
        f: A name, or a function of one batch of points. None: the trace's only variable.
    """

    f: Quantity = attrs.field(default=None, validator=quantity)

    unbiased = True

    def estimate(self, trace: Trace) -> Estimate:
        require_draws(trace)
        values = trace.evaluate(self.f)
        mean = (proportion if values.dtype == bool else average)(values, trace)
        return with_doubts(mean, coverage_doubts(self.f, trace))
