"""Quantiles."""

import itertools
from typing import Any

import attrs
import numpy as np

from mcframe.core.errors import InputError
from mcframe.core.results import Estimate, Estimator
from mcframe.core.trace import Trace
from mcframe.core.types import Array, Quantity
from mcframe.estimators import average
from mcframe.estimators.fixed_entries import estimate_free_entries
from mcframe.estimators.tails import weight_warnings
from mcframe.estimators.weights import weights_or_ones
from mcframe.inputs.validation import quantity
from mcframe.spaces.angle_draws import Circle, circle_of
from mcframe.statistics.columns import columns_of

_OPPOSITE = 0.1  # the arc, in periods, over which the density opposite a mean is measured


def quantiles(x: Array, levels: Any, weights: Array | None) -> Array:
    """Quantiles of all of `x`: interpolated for equal weights, else from the weighted CDF."""
    with np.errstate(invalid="ignore"):
        if weights is None:
            return np.asarray(np.quantile(x, levels))
        kept = weights > 0
        return np.asarray(
            np.quantile(x[kept], levels, weights=weights[kept], method="inverted_cdf")
        )


def _as_levels(q: Any) -> float | tuple[float, ...]:
    levels = np.asarray(q)
    if (
        levels.dtype.kind != "f"
        or levels.ndim > 1
        or not levels.size
        or not np.all((levels > 0) & (levels < 1))
    ):
        raise InputError(f"Quantile's q must be between 0 and 1, as 0.95 is, not {q!r}.")
    return tuple(levels.tolist()) if levels.ndim else float(levels)


@attrs.frozen
class Quantile(Estimator):
    """The `q` quantile of `f`.

    The share of draws below it is a mean, and has a mean's error. The interval runs between the
    quantiles at the two ends of that share's own interval, so it needs no density estimate.

    A periodic variable, given by name, is laid out within half a period of its circular mean. Its
    quantiles are therefore in order, and may lie beyond its ends.

    Args:
        f: A name, or a function of one batch of points. None: the trace's only variable.
        q: A level between 0 and 1. Several give an estimate with the level as its first axis.
    """

    f: Quantity = attrs.field(validator=quantity)
    q: float | tuple[float, ...] = attrs.field(converter=_as_levels)

    def estimate(self, trace: Trace) -> Estimate:
        average.require_draws(trace)
        values = trace.evaluate(self.f)
        # A quantile is a property of the normalised weights, whatever their scale.
        trace = attrs.evolve(trace, normalized=False)
        if circle := circle_of(trace, self.f, values):
            return self._of(circle.centre + circle.offsets, trace, _cut_influence(circle, trace))
        return estimate_free_entries(self._of, trace, self.f, values, np.shape(self.q))

    def _of(self, values: Array, trace: Trace, extra: Array | None = None) -> Estimate:
        weights = average.weights_of(trace)
        extras: Any = itertools.repeat(0.0) if extra is None else list(columns_of(extra))
        results = [
            _quantile(column, level, weights, trace, more)
            for level in np.ravel(self.q)
            for column, more in zip(columns_of(values), extras, strict=False)
        ]
        numbers, found = zip(*results, strict=True)
        # Keep one warning of each kind. Those of one kind begin with the same words.
        warnings = list({text[:16]: text for each in found for text in each}.values())
        warnings += weight_warnings(weights, trace)
        return average.shaped_estimate(
            np.shape(self.q) + values.shape[2:], np.transpose(numbers), warnings
        )


def _cut_influence(circle: Circle, trace: Trace) -> Array:
    """The extra influence of each draw on an angle's quantile, through the circular mean.

    The circle is cut open opposite the estimated mean. An error in that mean moves the cut, and so
    moves mass from one end to the other, in proportion to the density there.
    """
    far = np.abs(circle.offsets) > (1 - _OPPOSITE) * circle.period / 2
    share = np.average(far, axis=(0, 1), weights=weights_or_ones(trace))
    return np.asarray(-share / (_OPPOSITE * circle.period) * circle.influence)


def _quantile(
    x: Array, q: float, weights: Array | None, trace: Trace, extra: Array | float
) -> tuple[list[float], list[str]]:
    """One quantile of one coordinate: its value, error, ESS and interval, and its warnings."""
    value = float(quantiles(x, q, weights))
    if np.isnan(value):
        return [np.nan] * 5, ["Some values are NaN or infinite. Check the function, and the draws."]
    below = x <= value if value < x.max() else x < value
    share = average.average_block(below[None] + extra, weights, trace)
    if trace.dependence == "replicates" and below.any():
        # Stratified or quasi-random replicates can all give the same share. It is then still known
        # only to within one draw.
        share = share._replace(error=np.maximum(share.error, 1 / x.size))
    found = average.average_warnings(share, trace)
    if not share.error[0] > 0:
        return [value, np.nan, np.nan, np.nan, np.nan], found
    if min(share.ess[0], x.size if weights is None else np.inf) * min(q, 1 - q) < 10:
        found.append(
            f"Under 10 effective draws lie beyond the {q:.15g} quantile, so its interval is "
            "unreliable. Take more draws."
        )
    critical = average.critical_value(share.freedom)[0]
    # The centre moves toward one half, as that of Wilson's interval for a proportion does.
    centre = q + (0.5 - q) * critical**2 / (share.ess[0] + critical**2)
    levels = np.clip(centre + np.array([-1, 1]) * critical * share.error[0], 0, 1)
    low, high = quantiles(x, levels, weights)
    error = (high - low) / (2 * critical)
    return [value, error, share.ess[0], min(low, value), max(high, value)], found
