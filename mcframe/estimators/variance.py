"""Variances."""

from typing import Any

import attrs
import numpy as np

from mcframe.core.results import Estimate, StreamingEstimator
from mcframe.core.trace import Trace
from mcframe.core.types import Array, Quantity
from mcframe.estimators import batch_means, from_batches
from mcframe.estimators.average import average, average_block, require_draws
from mcframe.estimators.fixed_entries import estimate_free_entries, fixed_entries
from mcframe.estimators.weights import heaviest_draw, weights_of
from mcframe.inputs.validation import quantity
from mcframe.spaces.angle_draws import refuse_angle, unwrapped
from mcframe.statistics.columns import blocks_of


@attrs.frozen
class Variance(StreamingEstimator):
    """The variance of `f`, or of each of its entries, with an error that suits the trace.

    On independent draws of equal weight it is the sample variance, with n - 1 for the divisor.
    Weights are divided by their sum. An angle is laid out within half a period of its mean.

    Args:
        f: A name, or a function of one batch of points. None: the trace's only variable.
    """

    f: Quantity = attrs.field(default=None, validator=quantity)

    def estimate(self, trace: Trace) -> Estimate:
        require_draws(trace)
        relative = attrs.evolve(trace, normalized=False)
        values = unwrapped(relative, self.f)
        deviations = _about(values, _typical(values, trace))
        return estimate_free_entries(_variance, relative, self.f, deviations)

    def accumulate(self, totals: Any, block: Trace) -> Any:
        refuse_angle(block, self.f, "A streamed Variance")
        values, relative = block.evaluate(self.f), attrs.evolve(block, normalized=False)
        centre = _typical(values, block) if totals is None else totals["centre"]
        deviations = _about(values, centre)
        moments = {"powers": np.stack([deviations, deviations * deviations], axis=-1)}
        after = batch_means.added(totals, relative, moments) | {"centre": centre}
        return after if totals else after | {"fixed": fixed_entries(relative, self.f, centre.shape)}

    def conclude(self, totals: Any) -> Estimate:
        batches = from_batches.trace_of(totals)
        deviations, squares = np.moveaxis(batches["powers"], -1, 0)

        def of_free(values: Array, trace: Trace) -> Estimate:
            fixed = totals["fixed"]
            own = squares.reshape(*trace.shape, -1)[..., ~fixed] if fixed.any() else squares
            return _variance(values, trace, own)

        found = estimate_free_entries(of_free, batches, totals["fixed"], deviations)
        return from_batches.in_draws_as_least_mean(found, totals)


def _typical(values: Array, trace: Trace) -> Array:
    """The values at one draw that counts, about which squares keep their precision."""
    place = heaviest_draw(trace)
    return np.where(np.isfinite(values[place]), values[place], 0.0)


def _about(values: Array, centre: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.asarray(values - centre)


def _variance(deviations: Array, trace: Trace, squares: Array | None = None) -> Estimate:
    """From deviations about any centre; of batches, with the means of their `squares`."""
    weights, shape = weights_of(trace), deviations.shape[2:]
    means = [average_block(block, weights, trace) for block in blocks_of(deviations)]
    mean, error = (
        np.concatenate([getattr(each, field) for each in means]).reshape(shape)
        for field in ("value", "error")
    )
    with np.errstate(all="ignore"):
        if squares is None:
            found = average((deviations - mean) ** 2, trace)
        else:
            found = average(squares - 2 * mean * deviations + mean**2, trace)
        # Squares about the draws' own mean lack the square of its error, whatever the dependence.
        lack = np.nan_to_num(error) ** 2
        value, spread = found.value + lack, np.hypot(found.error, np.sqrt(2) * lack)
        reach = (found.interval[1] - found.value) * np.where(spread > 0, spread / found.error, 0)
    interval = np.maximum(value - reach, 0)[()], (value + reach)[()]
    return Estimate(value[()], spread[()], found.ess, interval, found.warnings)
