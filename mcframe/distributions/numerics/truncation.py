"""The quantile function of a truncated distribution, by the most precise method that applies."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from mcframe.core.errors import InputError
from mcframe.core.types import Array
from mcframe.distributions.empirical import Empirical
from mcframe.distributions.inverse_cdf import InverseCdf, invert_density
from mcframe.distributions.numerics.inversion import bisect
from mcframe.evaluation.capabilities import capabilities_of
from mcframe.evaluation.evaluator import Evaluator
from mcframe.spaces import Integer
from mcframe.targets.scipy.adapter import NewStyle, Univariate

_TRIAL = np.array([1e-3, 0.37, 0.999])
_MOST_VALUES = 2**22


class Cut(NamedTuple):
    """The quantile function between the bounds, and the log of the density's integral there."""

    quantile: Callable[[Array], Array]
    log_mass: float


def tail_functions(distribution: Univariate) -> tuple[Any, Any, Any, Any]:
    """SciPy's CDF and its inverse, then the survival function and its inverse."""
    source = distribution.source
    if isinstance(distribution, NewStyle):
        return source.cdf, source.icdf, source.ccdf, source.iccdf
    return source.cdf, source.ppf, source.sf, source.isf


def cut(evaluator: Evaluator, low: Any, high: Any) -> Cut | None:
    """The evaluator's distribution truncated to the bounds, or None if that needs rejection."""
    distribution, space = evaluator.target, evaluator.space
    if isinstance(distribution, Univariate) and (found := _by_tails(distribution, low, high)):
        return found
    if space.shape:
        return None
    if isinstance(distribution, Empirical):
        values = np.unique(distribution.values)
        return _by_list(evaluator, values[(values >= low) & (values <= high)], low, high)
    if capabilities_of(distribution).has_density and space.continuous:
        return Cut(*invert_density(evaluator.log_density, low, high))
    if isinstance(distribution, InverseCdf):
        return _by_quantiles(distribution, low, high)
    if capabilities_of(distribution).has_density and isinstance(space, Integer):
        return _by_counting(evaluator, low, high)
    return None


def _by_tails(distribution: Univariate, low: Any, high: Any) -> Cut | None:
    """Invert the CDF, or in the upper half the survival function, if precision is kept."""
    cdf, inverse_cdf, survival, inverse_survival = tail_functions(distribution)
    continuous = distribution.space.continuous
    below = low if continuous else low - 1
    upper = cdf(below) > 0.5
    start = np.where(upper, survival(below), cdf(below))
    change = np.where(upper, survival(high), cdf(high)) - start

    def either(of_lower: Any, of_upper: Any, x: Array) -> Array:
        if upper.all() or not upper.any():
            return np.asarray((of_upper if upper.all() else of_lower)(x))
        return np.asarray(np.where(upper, of_upper(x), of_lower(x)))

    def quantile(u: Array) -> Array:
        return either(inverse_cdf, inverse_survival, start + u * change)

    if not np.all(np.abs(change) > np.maximum(1e-6 * start, 1e-280 if continuous else 1e-6)):
        return None
    if continuous:
        u = _TRIAL.reshape(-1, *[1] * np.ndim(start))
        if not np.all(np.abs((either(cdf, survival, quantile(u)) - start) / change - u) < 1e-10):
            return None
    return Cut(quantile, float(np.log(np.abs(change)).sum()))


def _by_quantiles(distribution: InverseCdf, low: float, high: float) -> Cut:
    """Truncate by bisecting for the two uniform numbers that map to the bounds."""
    rising = np.diff(distribution.from_uniform(np.array([0.01, 0.99])))[0] >= 0

    def quantile(u: Array) -> Array:
        return distribution.from_uniform(np.clip(u if rising else 1 - u, 1e-300, 1 - 2.0**-53))

    levels = np.array([low, np.nextafter(high, np.inf)])
    start, end = bisect(quantile, levels, np.zeros(2), np.ones(2))
    if end - start < (1e-7 if distribution.quantile is None else 1e-11):
        raise InputError(
            f"Only about {end - start:.2g} of the distribution lies from {low} to {high}, which "
            "is too little to find by uniform numbers. Give InverseCdf its log_density too."
        )
    return Cut(lambda u: quantile(start + u * (end - start)), float(np.log(end - start)))


def _by_counting(evaluator: Evaluator, low: float, high: float) -> Cut | None:
    """List the whole numbers inward from a finite bound, until their mass has died away."""
    if np.isinf(low) and np.isinf(high):
        return None
    ends = np.array([each for each in (low, high) if np.isfinite(each)], dtype=np.int64)
    start = ends[np.argmax(evaluator.log_density(ends))]
    step, size = 1 if start == low else -1, 1024
    while size <= _MOST_VALUES:
        values = start + step * np.arange(min(size, high - low + 1), dtype=np.int64)
        log_masses = evaluator.log_density(values)
        if size > high - low or log_masses[size // 2 :].max() < log_masses.max() - 50:
            return _by_list(evaluator, values, low, high)
        size *= 8
    return None


def _by_list(evaluator: Evaluator, values: Array, low: float, high: float) -> Cut:
    """Truncate a discrete distribution by listing its `values` between the bounds."""
    log_masses = evaluator.log_density(values)
    if not np.any(log_masses > -np.inf):
        raise InputError(f"The distribution has no mass from {low} to {high}. Widen the bounds.")
    table = Empirical(values, np.exp(log_masses - log_masses.max()))
    return Cut(table.from_uniform, float(logsumexp(log_masses)))
