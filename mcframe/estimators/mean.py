"""Expectations."""

import functools
from typing import Any

import attrs
import numpy as np

from mcframe.core.results import Estimate, StreamingEstimator
from mcframe.core.trace import Trace
from mcframe.core.types import Quantity
from mcframe.estimators import batch_means, from_batches
from mcframe.estimators.average import average, require_draws, with_doubts
from mcframe.estimators.fixed_entries import estimate_free_entries, fixed_entries
from mcframe.estimators.probability import added_hits, proportion, streamed_proportion
from mcframe.estimators.tails import coverage_warnings
from mcframe.inputs.validation import quantity
from mcframe.spaces.angle_draws import Circle, circle_of, ends_of
from mcframe.spaces.periodic import wrapped

# This is a third of a radian, as a share of the period. With a larger error, the mean of the unit
# vectors is less than 3 standard errors from 0, so it may have no direction.
_VAGUE_DIRECTION = 1 / (6 * np.pi)


@attrs.frozen
class Mean(StreamingEstimator):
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

    def accumulate(self, totals: Any, block: Trace) -> Any:
        values, ends = block.evaluate(self.f), ends_of(block, self.f)
        first = {} if totals else {"fixed": fixed_entries(block, self.f, values.shape[2:])}
        if ends is not None:
            radians = 2 * np.pi * (values - ends[0]) / (ends[1] - ends[0])
            sides = {"sin": np.sin(radians), "cos": np.cos(radians)}
            relative = attrs.evolve(block, normalized=False)
            return batch_means.added(totals, relative, sides) | {"ends": ends}
        if values.dtype == bool and (totals is None or "seen" in totals):
            return added_hits(totals, block, values)
        after = batch_means.added(totals, block, {"f": values})
        return {key: each for key, each in after.items() if key != "seen"} | first

    def conclude(self, totals: Any) -> Estimate:
        batches = from_batches.trace_of(totals)
        if "ends" in totals:
            mean = _circular_mean(_circle_of_batches(batches, *totals["ends"]), batches)
            return from_batches.in_draws_as_least_mean(mean, totals)
        if "seen" in totals:
            mean = streamed_proportion(totals, batches)
        else:
            of_batches = functools.partial(average, bounded="largest" not in totals)
            mean = estimate_free_entries(of_batches, batches, totals.get("fixed"), batches["f"])
            mean = from_batches.of_mean(mean, totals, "f")
        return with_doubts(mean, coverage_warnings(self.f, batches))


def _circle_of_batches(batches: Trace, low: Any, high: Any) -> Circle:
    """An angle's circular mean, from the batch means of its sine and cosine."""
    sin, cos = (average(batches[name], batches, bounded=True).value for name in ("sin", "cos"))
    radius = (high - low) / (2 * np.pi)
    with np.errstate(all="ignore"):
        influence = radius * (batches["sin"] * cos - batches["cos"] * sin) / (sin**2 + cos**2)
    centre = wrapped(np.asarray(low + radius * np.arctan2(sin, cos)), low, high)
    return Circle(np.asarray(centre), influence, influence, high - low)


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
