"""Averaging a conditional expectation in place of the value itself."""

from typing import Any

import attrs

from mcframe.core.results import Estimate, StreamingEstimator
from mcframe.core.trace import Trace
from mcframe.core.types import Quantity
from mcframe.estimators.mean import Mean
from mcframe.inputs.validation import function


@attrs.frozen
class RaoBlackwell(StreamingEstimator):
    """E[f(X)] as the mean of E[f(X) | Y] over the draws of Y.

    On independent draws its variance is never more than that of `Mean(f)`. `Agreement` between
    the two checks the formula.

    Args:
        conditional_mean: E[f(X) | Y], as a function of one batch of points.
    """

    conditional_mean: Quantity = attrs.field(validator=function)

    unbiased = True

    def estimate(self, trace: Trace) -> Estimate:
        return Mean(self.conditional_mean).estimate(trace)

    def accumulate(self, totals: Any, block: Trace) -> Any:
        return Mean(self.conditional_mean).accumulate(totals, block)

    def conclude(self, totals: Any) -> Estimate:
        return Mean(self.conditional_mean).conclude(totals)
