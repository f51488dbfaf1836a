"""The integral of a density that can be drawn from, by bridge sampling."""

import math

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from mcframe.core.types import Array


def log_integral(at_own: Array, at_other: Array) -> tuple[float, float]:
    """The log of c = ∫ f and its standard error, by Meng and Wong's (1996) optimal bridge.

    Each draw, of f / c or of a normalised q, has a probability of having come from the one that it
    did not come from. The estimate is the c at which those sum to the same over both samples. They
    are bounded, so the error is sound even where the tails of q are too light.

    Args:
        at_own: log f - log q at independent draws of f / c.
        at_other: log f - log q at independent draws of q.
    """
    offset = math.log(len(at_own) / len(at_other))

    def crossings(log_c: float) -> tuple[Array, Array]:
        return expit(log_c - offset - at_own), expit(at_other + offset - log_c)

    def excess(log_c: float) -> float:
        own, other = crossings(log_c)
        return float(own.sum() - other.sum())

    finite = [each[np.isfinite(each)] for each in (at_own, at_other)]
    if not all(map(len, finite)):
        return 0.0, math.inf
    middle = float(np.median(finite[0]))
    reach = 50.0
    while excess(middle - reach) > 0 or excess(middle + reach) < 0:
        reach *= 2
    log_c = brentq(excess, middle - reach, middle + reach)
    variance = sum(each.var() / each.mean() ** 2 / len(each) for each in crossings(log_c))
    return float(log_c), math.sqrt(variance)
