"""Expectations."""

import attrs
import numpy as np

from mcframe.core.results import Estimate, Estimator
from mcframe.core.trace import Trace
from mcframe.core.types import Quantity
from mcframe.estimators.average import average, require_draws, with_doubts
from mcframe.estimators.fixed_entries import estimate_free_entries
from mcframe.estimators.probability import proportion
from mcframe.estimators.tails import coverage_warnings
from mcframe.inputs.validation import quantity
from mcframe.spaces.angle_draws import Circle, circle_of

# This is a third of a radian, as a share of the period. With a larger error, the mean of the unit
# vectors is less than 3 standard errors from 0, so it may have no direction.
_VAGUE_DIRECTION = 1 / (6 * np.pi)


@attrs.frozen
class Mean(Estimator):
    """The expectation of `f`. Its error allows for autocorrelation, weights and replicates.

    Values or weights so heavy-tailed that the error bar fails put a warning on the estimate. Of
    a periodic variable, given by name, it is the circular mean.

    Args:
        f: A name, or a function of one batch of points. None: the trace's only variable.
    """

    f: Quantity = attrs.field(default=None, validator=quantity)

    unbiased = True

    def estimate(self, trace: Trace) -> Estimate:
        require_draws(trace)
        values = trace.evaluate(self.f)
        if circle := circle_of(trace, self.f, values):
            mean = _circular_mean(circle, attrs.evolve(trace, normalized=False))
        else:
            estimate = proportion if values.dtype == bool else average
            mean = estimate_free_entries(estimate, trace, self.f, values)
        return with_doubts(mean, coverage_warnings(self.f, trace))


def _circular_mean(circle: Circle, trace: Trace) -> Estimate:
    """The circular mean, with its error by the delta method."""
    about = average(circle.influence, trace, bounded=True)
    reach = (about.interval[1] - about.interval[0]) / 2
    centre = circle.centre[()]
    mean = attrs.evolve(about, value=centre, interval=(centre - reach, centre + reach))
    if np.all(about.error < _VAGUE_DIRECTION * circle.period):
        return mean
    return with_doubts(
        mean,
        [
            "The draws of this angle balance round the circle, within their error, so it may have "
            "no mean direction. Plot it, or take the means of its sine and cosine."
        ],
    )
