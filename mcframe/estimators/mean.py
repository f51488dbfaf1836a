"""Expectations."""

import attrs

from mcframe.core.results import Estimate, Estimator
from mcframe.core.trace import Trace
from mcframe.core.types import Quantity
from mcframe.estimators.average import average
from mcframe.estimators.quantity import quantity


@attrs.frozen
class Mean(Estimator):
    """The expectation of `f`. Its error allows for autocorrelation, weights and replicates.

    Args:
        f: A name, or a function of one batch of points. None: the trace's only variable.
    """

    f: Quantity = attrs.field(default=None, validator=quantity)

    unbiased = True

    def estimate(self, trace: Trace) -> Estimate:
        return average(trace.evaluate(self.f), trace)
