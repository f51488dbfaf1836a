"""The mean of values over a trace, with an error that allows for weights and dependence."""

from typing import Any, NamedTuple

import attrs
import numpy as np
from scipy.special import stdtrit

from mcframe.core.results import Estimate
from mcframe.core.trace import Trace
from mcframe.core.types import Array
from mcframe.estimators.tails import (
    are_labels,
    heavy_value_warnings,
    is_led_by_a_large_weight,
    missed_mass_warnings,
    ruling_shape,
    weight_warnings,
)
from mcframe.estimators.weights import require_trace
from mcframe.estimators.weights import weights_of as weights_of
from mcframe.statistics.chains import LONG
from mcframe.statistics.columns import blocks_of
from mcframe.statistics.ess import ess_mean
from mcframe.statistics.resampling import kish
from mcframe.statistics.rhat import rhat_split

FEW_DRAWS = 100  # effective draws, below which an error bar is itself unreliable
# A chain's error comes from its autocovariances at 2M + 1 lags, where M is 2 or 3 autocorrelation
# times, and so has n / (2M + 1) degrees of freedom.
_DRAWS_PER_FREEDOM = 5

_NEVER_VARY = "The values never vary, or there are too few of them, so the error is unknown."
_NO_ERROR = {
    "chain": f"{_NEVER_VARY} Run longer, and check that the chains move.",
    "independent": f"{_NEVER_VARY} Take more draws, and check the function.",
    "replicates": "The replicates never vary, or there is only one, so the error is unknown. Take "
    "more of them, and check the function.",
}


class Averages(NamedTuple):
    """The means of a block of columns, and their precision. Each field has one entry per column."""

    value: Array
    error: Array
    sd: Array  # the standard deviation of the values under the target
    ess: Array
    freedom: Array  # the degrees of freedom of the error
    rhat: Array  # NaN unless the draws are chains
    # The share of the draws that are effective after autocorrelation, ignoring any weights.
    share: Array


def _terms(x: Array, weights: Array | None) -> Array:
    """The products of weights and values, in which 0 times infinity or NaN counts as 0."""
    if weights is None:
        return x
    terms = weights * x
    if not np.isfinite(terms.sum()):
        terms[(weights == 0) | (x == 0)] = 0
    return terms


def _root_sum_of_squares(x: Array) -> Array:
    """The Euclidean norm of each `x[k]`, even where the squares overflow or underflow."""
    flat = x.reshape(len(x), -1)
    result: Array = np.sqrt(np.einsum("kn,kn->k", flat, flat))
    for column in np.flatnonzero(~((result > 1e-140) & (result < np.inf))):
        top = np.abs(flat[column]).max()
        result[column] = top * np.linalg.norm(flat[column] / top) if top else 0
    return result


def influence_of(x: Array, weights: Array | None, trace: Trace) -> tuple[Array, Array]:
    """The means `(columns, 1, 1)`, and the influence of each draw on them.

    To first order, a mean's error is the average influence. That is x - mean for equal weights, w
    (x - mean) for weights that are divided by their sum, and w x - mean for normalised weights.
    """
    terms = _terms(x, weights)
    value = terms.mean(axis=(1, 2), keepdims=True)
    if weights is None or trace.normalized:
        return value, terms - value
    terms -= value * weights
    return value, terms


def average_block(x: Array, weights: Array | None, trace: Trace) -> Averages:
    """The means of a block `(columns, chains, draws)`.

    Each draw has an influence on the mean, which is its deviation if the weights are equal. The
    error of the mean is that of the mean influence.
    """
    with np.errstate(all="ignore"):
        return _averages(x, *influence_of(x, weights, trace), weights, trace)


def _averages(
    x: Array, value: Array, influence: Array, weights: Array | None, trace: Trace
) -> Averages:
    """The errors and diagnostics of the means `value`, given each draw's influence on them."""
    rows, size = x.shape[1], x.shape[1] * x.shape[2]
    spread = _root_sum_of_squares(influence) / np.sqrt(size - 1)
    rhat, share = np.full(len(x), np.nan), np.ones(len(x))
    if trace.dependence == "chain":
        effective, rhat = ess_mean(influence), rhat_split(influence)
        if x.shape[2] < LONG:
            # Centring each half chain on its own mean biases the autocorrelation time down by a
            # share of about 2 / its length, which matters in short chains.
            effective = effective / (1 + 4 / x.shape[2])
        error, share = spread / np.sqrt(effective), effective / size
        freedom = effective / _DRAWS_PER_FREEDOM
    elif trace.dependence == "replicates":
        # A replicate with little of the weight says little about the error.
        useful = rows if weights is None or trace.normalized else kish(weights.sum(axis=1))
        freedom = np.full(len(x), useful - 1.0)
        means = np.einsum("kcn->kc", influence) / x.shape[2]
        error = _root_sum_of_squares(means) / np.sqrt(rows * (rows - 1))
        error = error if rows > 1 else np.full(len(x), np.nan)
    else:
        freedom = np.full(len(x), size - 1.0)
        error = spread / np.sqrt(size)
    if weights is not None:
        spread = _spread_under_target(x, value, influence, weights, trace)
    return Averages(value.ravel(), error, spread, (spread / error) ** 2, freedom, rhat, share)


def _spread_under_target(
    x: Array, value: Array, influence: Array, weights: Array, trace: Trace
) -> Array:
    """The standard deviation that `x` would have in exact draws."""
    # Normalised weights may cover only the region where x is not 0, so x is not centred first.
    factors = (influence + value, x) if trace.normalized else (influence, x - value)
    square = np.einsum("kcn,kcn->k", *factors)
    if not (trace.normalized or np.all((square > 1e-280) & (square < np.inf))):
        # This slower way is right where the squares overflow or underflow.
        return _root_sum_of_squares(_terms(x - value, np.sqrt(weights / weights.size)))
    if not np.isfinite(square).all():
        square = _terms(x, influence + value).sum(axis=(1, 2))
    variance = square / weights.size - (value.ravel() ** 2 if trace.normalized else 0)
    return np.asarray(np.sqrt(variance))


def average(values: Array, trace: Trace, *, bounded: bool = False) -> Estimate:
    """The mean of `values`, which are `(chains, draws, ...)`, over `trace`.

    Values that are known to be `bounded` have no tail to examine, unless they are weighted.
    """
    require_draws(trace)
    weights = weights_of(trace)
    bounded = bounded or are_labels(values)
    blocks: list[Averages] = []
    shapes: list[float] = []
    missed: list[str] = []
    for x in blocks_of(values):
        with np.errstate(all="ignore"):
            value, influence = influence_of(x, weights, trace)
            blocks.append(_averages(x, value, influence, weights, trace))
        if weights is not None or not bounded:
            shapes += map(ruling_shape, influence, blocks[-1].share)
        if weights is not None and trace.normalized and not missed:
            unsettled = np.array(shapes[-len(x) :]) > 0
            if any(is_led_by_a_large_weight(terms, weights) for terms in influence[unsettled]):
                missed = missed_mass_warnings(weights, trace)
    whole = Averages(*map(np.concatenate, zip(*blocks, strict=True)))
    reach = critical_value(whole.freedom) * whole.error
    heavy = weight_warnings(None if trace.normalized else weights, trace)
    return shaped_estimate(
        values.shape[2:],
        (whole.value, whole.error, whole.ess, whole.value - reach, whole.value + reach),
        average_warnings(whole, trace)
        + (heavy or heavy_value_warnings(np.array(shapes), trace) or missed),
    )


def critical_value(freedom: Array) -> Array:
    """The half width of a 95% interval, in standard errors."""
    result: Array = stdtrit(np.maximum(freedom, 1), 0.975)
    return result


def shaped_estimate(shape: tuple[int, ...], columns: Any, warnings: list[str]) -> Estimate:
    """An estimate of this shape, from five flat arrays: value, error, ESS, lower end, upper end."""
    value, error, ess, low, high = (
        np.reshape(each, shape) if shape else float(np.ravel(each)[0]) for each in columns
    )
    return Estimate(value, error, ess, (low, high), warnings)


def with_doubts(estimate: Estimate, more: list[str]) -> Estimate:
    """A copy of `estimate` with `more` warnings after its own."""
    return attrs.evolve(estimate, warnings=(*estimate.warnings, *more))


def require_draws(trace: Trace) -> None:
    """Refuse an empty trace."""
    require_trace(trace, "An estimator")


def average_warnings(averages: Averages, trace: Trace) -> list[str]:
    """Warnings for averages that are not finite, have no known error, or come from poor chains."""
    if not np.isfinite(averages.value).all():
        return ["Some values are NaN or infinite. Check the function, and the draws."]
    found = []
    # An error of 0 is believed only if many replicates show it, as antithetic pairs that cancel
    # exactly do.
    exact = (averages.ess == np.inf) & (averages.freedom >= FEW_DRAWS)
    if not ((averages.error > 0) | exact).all():
        found.append(_NO_ERROR[trace.dependence])
    if (averages.rhat > 1.05).any():
        found.append(
            f"The chains disagree (R-hat {np.nanmax(averages.rhat):.3g}). Lengthen the burn-in and "
            "the run, and look for separate modes."
        )
    elif trace.dependence == "chain" and (averages.ess < FEW_DRAWS).any():
        found.append(
            f"There are only {np.nanmin(averages.ess):.3g} effective draws, so the error bar is "
            "itself unreliable. Run longer."
        )
    return found
