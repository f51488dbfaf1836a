"""Ratios, and other functions of means, with errors by the delta method."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from mcframe.core.errors import InputError
from mcframe.core.results import Estimate, StreamingEstimator
from mcframe.core.trace import Trace
from mcframe.core.types import Array, Quantity
from mcframe.estimators import batch_means, from_batches
from mcframe.estimators.average import (
    average,
    average_block,
    influence_of,
    require_draws,
    with_doubts,
)
from mcframe.estimators.tails import coverage_warnings
from mcframe.estimators.weights import weights_of
from mcframe.evaluation.return_values import as_array
from mcframe.inputs.validation import function, quantity
from mcframe.spaces.angle_draws import refuse_angle

_STEP, _LEAST_STEP = 1 / 8, 1e-7  # of a central difference: in the mean's error, and in its size
_GROUPS, _TRIALS = 32, 64  # of draws, and of their signs, in the test that g is nearly linear
_MOST_BEND = 0.3  # the mean departure from that line, in errors


@attrs.frozen(init=False)
class FunctionOfMeans(StreamingEstimator):
    """g(E[f₁], E[f₂], ...), such as a ratio, a correlation or a Binder cumulant.

    The error is by the delta method, and allows for autocorrelation, weights and replicates. The
    bias is of order 1 / n. If g bends within the errors of the means, as a ratio does whose
    denominator may be 0, the estimate carries a warning.

    Args:
        g: Takes one mean for each quantity, and returns a number or an array.
        quantities: Each a name, or a function of one batch of points. An array has an array of
            means.
    """

    g: Callable[..., Any] = attrs.field(validator=function)
    quantities: tuple[Quantity, ...] = attrs.field(
        validator=attrs.validators.deep_iterable(quantity)
    )

    def __init__(self, g: Callable[..., Any], *quantities: Quantity) -> None:
        if not quantities:
            raise InputError(
                "FunctionOfMeans needs the quantities whose means it takes, as in "
                'mc.FunctionOfMeans(lambda a, b: a / b, "cost", "uptime").'
            )
        self.__attrs_init__(g, quantities)

    def estimate(self, trace: Trace) -> Estimate:
        require_draws(trace)
        found = _delta_method(self.g, list(self._values(trace).values()), trace)
        return with_doubts(found, self._coverage_warnings(trace))

    def accumulate(self, totals: Any, block: Trace) -> Any:
        return batch_means.added(totals, block, self._values(block))

    def conclude(self, totals: Any) -> Estimate:
        batches = from_batches.trace_of(totals)
        found = _delta_method(self.g, list(batches.draws.values()), batches)
        found = from_batches.in_draws_as_least_mean(found, totals)
        return with_doubts(found, self._coverage_warnings(batches))

    def _values(self, trace: Trace) -> dict[str, Array]:
        for f in self.quantities:
            refuse_angle(trace, f, "FunctionOfMeans")
        return {str(index): trace.evaluate(f) for index, f in enumerate(self.quantities)}

    def _coverage_warnings(self, trace: Trace) -> list[str]:
        return [each for f in self.quantities for each in coverage_warnings(f, trace)][:1]


def _delta_method(g: Callable[..., Any], values: list[Array], trace: Trace) -> Estimate:
    """To first order, g of the means errs as the mean of one combination of the values does."""
    columns = np.concatenate([each.reshape(*trace.shape, -1) for each in values], axis=2)
    block, weights = np.moveaxis(columns, 2, 0).astype(float, order="C"), weights_of(trace)
    ends = np.cumsum([each[0, 0].size for each in values])[:-1]

    def at(means: Array) -> Array:
        parts = zip(np.split(means.copy(), ends), values, strict=True)
        return _as_result(g(*(part.reshape(each.shape[2:])[()] for part, each in parts)))

    with np.errstate(all="ignore"):
        means = average_block(block, weights, trace)
        if not np.isfinite(value := at(means.value)).all():
            nan = np.full(value.shape, np.nan)[()]
            return Estimate(value[()], nan, nan, warnings=[_undefined(means.value)])
        steps = np.fmax(_STEP * means.error, _LEAST_STEP * np.abs(means.value))
        slopes = _slopes(at, means.value, steps)
        if not trace.normalized:
            block -= means.value[:, None, None]
        linear = average(np.tensordot(block, slopes, (0, 0)), trace)
        moves = _chance_moves(influence_of(block, weights, trace)[1], trace)
        bends = [at(means.value + move) - value - np.tensordot(move, slopes, 1) for move in moves]
        allowed = _MOST_BEND * linear.error + 1e-12 * np.abs(value)
        is_linear = np.all(np.mean(np.abs(bends), axis=0) <= allowed)
    low, high = (value + (end - linear.value) for end in linear.interval)
    warnings = linear.warnings if np.isfinite(slopes).all() else ()
    if not is_linear and not (warnings and not np.any(means.error > 0)):
        warnings = (
            "The function bends, jumps or is undefined within the errors of the means, as a ratio "
            "is whose denominator may be 0, so its error bar is unreliable. Take more draws.",
        )
    return Estimate(value[()], linear.error, linear.ess, (low[()], high[()]), warnings)


def _as_result(result: Any) -> Array:
    array = as_array(result, "FunctionOfMeans' g")
    if array.dtype.kind not in "biuf" or not array.size:
        raise InputError(f"FunctionOfMeans' g must return real numbers, not {result!r:.80}.")
    return array.astype(float)


def _undefined(means: Array) -> str:
    if np.isfinite(means).all():
        return "The function is NaN or infinite at the means. Check it, or take more draws."
    return "Some values are NaN or infinite. Check the functions, and the draws."


def _slopes(at: Callable[[Array], Array], means: Array, steps: Array) -> Array:
    """The derivatives `(means, ...)`, by central differences. A mean that is surely 0 has none."""
    slopes = []
    for index, step in enumerate(steps):
        above, below = means.copy(), means.copy()
        above[index] += step
        below[index] -= step
        slopes.append((at(above) - at(below)) / ((above[index] - below[index]) or 1))
    return np.array(slopes)


def _chance_moves(influence: Array, trace: Trace) -> Array:
    """Errors `(trials, means)` that the means might have: a wild bootstrap of groups of draws."""
    rows, size = trace.shape[0], trace.shape[0] * trace.shape[1]
    units, length = (rows, trace.shape[1]) if trace.dependence == "replicates" else (size, 1)
    starts = np.unique(np.arange(_GROUPS) * units // _GROUPS) * length
    sums = np.add.reduceat(influence.reshape(len(influence), size), starts, axis=1)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_TRIALS, len(starts)))
    return np.asarray(signs @ sums.T / size)
