"""The generalised Pareto fit to the largest of some numbers, and smoothing by it.

A tail of shape k has finite moments only below order 1 / k: no variance from k = 1/2, and no mean
from k = 1. Vehtari, Simpson, Gelman, Yao and Gabry (2024), Pareto smoothed importance sampling.
"""

import math

import numpy as np
from scipy.special import boxcox, softmax

from mcframe.core.types import Array

RELIABLE = 0.7  # the largest k at which an average still settles at a usable rate
_SHORTEST_TAIL = 5
_ROUNDING = 1e-9  # relative differences below this are ties


def tail_length(n: int) -> int:
    """How many of `n` numbers count as their tail."""
    return math.ceil(min(n / 5, 3 * math.sqrt(n)))


def fit_pareto(excess: Array) -> tuple[float, float]:
    """The shape k and the scale for sorted positive excesses over a threshold.

    The estimate is the posterior mean of Zhang and Stephens (2009), with k then pulled toward 1/2
    by the worth of ten observations.
    """
    n, top = len(excess), excess[-1]
    x = excess / top
    size = 30 + math.isqrt(n)
    quartile = max(x[int(n / 4 + 0.5) - 1], 1e-300)
    theta = 1 + (1 - np.sqrt(size / (np.arange(size) + 0.5))) / (3 * quartile)
    theta = theta[theta != 0]
    shapes = np.log1p(-theta[:, None] * x).mean(axis=1)
    best = softmax(n * (np.log(-theta / shapes) - shapes - 1)) @ theta
    k = np.log1p(-best * x).mean()
    return float((n * k + 5) / (n + 10)), float(-k / best * top)


def _tail(x: Array, length: int | None = None) -> tuple[Array, float]:
    """The sorted excesses of the largest of flat `x`, and the threshold that they exceed."""
    start = len(x) - (length or tail_length(len(x))) - 1
    largest = np.sort(np.partition(x, start)[start:])
    excess = largest - largest[0]
    return excess[excess > _ROUNDING * abs(largest[0])], float(largest[0])


def tail_shape(x: Array, length: int | None = None) -> float:
    """The shape k of the upper tail of numbers that are 0 or more, or of so many of the largest.

    It is NaN for about 20 numbers or fewer. Where ties leave too few to fit, it is `inf` if those
    few hold most of the sum of squares, and otherwise `-inf`: the numbers look bounded.
    """
    x = np.ravel(x)
    if (length or tail_length(len(x))) < _SHORTEST_TAIL or not 0 < (top := x.max()) < np.inf:
        return math.nan
    excess, _ = _tail(x, length)
    if len(excess) >= _SHORTEST_TAIL:
        return fit_pareto(excess)[0]
    return math.inf if np.sum((excess / top) ** 2) > 0.5 * np.sum((x / top) ** 2) else -math.inf


def hill_shape(x: Array, length: int | None = None) -> float:
    """Hill's (1975) estimate of k: the mean log ratio of the tail's values to its threshold.

    It is too high for light tails. But the generalised Pareto fit is misled where many numbers
    crowd just above the threshold, since a few modest ones then look huge beside those excesses,
    and this estimate is not.
    """
    excess, threshold = _tail(np.ravel(x), length)
    if threshold <= 0:
        return math.inf
    return float(np.log1p(excess / threshold).sum() / (length or tail_length(np.size(x))))


def pareto_k(log_weights: Array) -> float:
    """The shape k of the weights' upper tail, as `tail_shape` gives it. Their scale is ignored."""
    if not np.size(log_weights) or not np.isfinite(top := np.max(log_weights)):
        return math.nan
    return tail_shape(np.exp(log_weights - top))


def smooth_log_weights(log_weights: Array) -> Array:
    """Log weights of the same shape and scale, the largest replaced by quantiles of their fit.

    None is raised above the largest raw weight. Weights that cannot be fitted are left alone.
    """
    result = np.array(log_weights, dtype=float, order="C")
    if not math.isfinite(pareto_k(result)):
        return result
    flat, top = result.reshape(-1), result.max()
    excess, threshold = _tail(np.exp(flat - top))
    k, scale = fit_pareto(excess)
    n = len(excess)
    largest = np.argpartition(flat, -n)[-n:]
    fitted = threshold + scale * boxcox(n / (n - 0.5 - np.arange(n)), k)
    flat[largest[np.argsort(flat[largest])]] = top + np.log(np.clip(fitted, 1e-300, 1))
    return result
