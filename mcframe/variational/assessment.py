"""How good a fitted Gaussian is, judged on draws that the optimiser never saw."""

import math

import numpy as np
from numpy.random import Generator
from scipy.special import softmax

from mcframe.core.results import Estimate
from mcframe.core.types import Array
from mcframe.evaluation.views import View
from mcframe.statistics import covariance_factors as roots
from mcframe.statistics import pareto
from mcframe.variational.gaussian import Gaussian

_BATCH = 500
_FIRST = 4000
# Each pair is a larger total of draws, and how near the limit k must be for them to be taken.
_MORE = ((20_000, 0.4), (100_000, 0.2))
_NOISE = 0.1  # of k after the last of those: about two standard errors
_EXACT = 1e-3  # log weights that span less differ only by rounding and the optimiser's tolerance
_LEAST_ERROR = 1e-6


def fresh_log_weights(rng: Generator, view: View, gaussian: Gaussian, n: int = _FIRST) -> Array:
    """log p - log q at `n` independent draws of q."""
    batches = (rng.standard_normal((_BATCH, len(gaussian.centre))) for _ in range(n // _BATCH))
    return np.concatenate(
        [view.log_density(gaussian.place(z)) - gaussian.log_density_at(z) for z in batches]
    )


def refined_pareto_k(
    rng: Generator, view: View, gaussian: Gaussian, log_weights: Array
) -> tuple[float, Array]:
    """The Pareto k and the log weights behind it, with more draws if k is near the limit of 0.7."""
    if np.ptp(log_weights) < _EXACT:
        return 0.0, log_weights
    k = pareto.pareto_k(log_weights)
    for total, margin in _MORE:
        # A slightly skewed target piles weights up at a local maximum. Until the tail that is
        # fitted lies beyond that pile, k comes out huge though the weights are nearly even.
        uneven = not np.sum(softmax(log_weights) ** 2) < 2 / len(log_weights)
        if k < pareto.RELIABLE - margin or (uneven and not k < pareto.RELIABLE + margin):
            break
        more = fresh_log_weights(rng, view, gaussian, total - len(log_weights))
        log_weights = np.concatenate([log_weights, more])
        k = pareto.pareto_k(log_weights)
    return k, log_weights


def settle_by_curvature(k: float, root: Array) -> float:
    """A mean-field fit's k, from the covariance factor at the mode if draws leave it in doubt.

    For a Gaussian target, k is 1 less the least eigenvalue of the precision with a unit diagonal.
    Draws approach that slowly from below: at 0.99, one estimate in a thousand is under 0.7.
    """
    if root.ndim == 1 or not pareto.RELIABLE - _NOISE < k <= pareto.RELIABLE:
        return k
    inverse = roots.invert(root)
    least = np.linalg.svd(inverse / np.linalg.norm(inverse, axis=0), compute_uv=False)[-1]
    return max(k, float(1 - least**2))


def elbo_from(log_weights: Array) -> Estimate:
    """The evidence lower bound, as the mean of log p - log q over draws of q, with its error."""
    n, value = len(log_weights), float(log_weights.mean())
    if not math.isfinite(value):
        return Estimate(-math.inf, math.nan, n)
    # An exact fit leaves no spread, but rounding has still moved all the weights alike.
    error = max(float(log_weights.std(ddof=1)) / math.sqrt(n), _LEAST_ERROR, 1e-14 * abs(value))
    return Estimate(value, error, n)
