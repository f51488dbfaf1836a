"""The local-linear regression adjustment of Beaumont, Zhang and Balding (2002)."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from mcframe.adaptation import angle_cuts
from mcframe.core import points
from mcframe.core.types import Array, Points
from mcframe.spaces import Space
from mcframe.spaces.variables import batch_of, variables_of

_DRAWS_PER_COEFFICIENT = 10  # effective draws; with fewer, the fit would shrink the posterior


class Adjustment(NamedTuple):
    """Draws moved to where they would be had their simulations matched exactly.

    Attributes:
        x: The moved points.
        log_weights: Their weights, with the kernel's.
        leverage: How far the observed summaries lie from the mean of the simulated, as a squared
            Mahalanobis distance. The error of a mean is really √(1 + leverage) times as large.
        effect: The largest change of a mean or a standard deviation, in standard deviations.
    """

    x: Points
    log_weights: Array
    leverage: float
    effect: float


def adjust(
    space: Space, x: Points, offsets: Array, distances: Array, log_weights: Array
) -> Adjustment | None:
    """θ - βᵀ(s - s_observed), with β by least squares under an Epanechnikov kernel.

    It works in unconstrained coordinates, so the draws stay in their space. Integers stay as they
    are. The result is None if there are too few draws to fit β.

    Args:
        space: Where the points live.
        x: `n` points.
        offsets: `(n, k)`: their summaries less the observed ones.
        distances: `(n,)`.
        log_weights: `(n,)`.
    """
    if not distances.any():
        return Adjustment(x, log_weights, 0.0, 0.0)
    # Reaching a little past the farthest draw leaves weight on those that tie with it.
    kernel = 1 - (distances / (1.001 * distances.max())) ** 2
    before, weights = (softmax(each) for each in (log_weights, log_weights + np.log(kernel)))
    if 1 / (weights @ weights) < _DRAWS_PER_COEFFICIENT * (offsets.shape[1] + 1):
        return None
    if not np.isfinite(offsets).all():
        return None
    mean, sd = _mean_and_sd(offsets, weights)
    varies = np.asarray(np.ptp(offsets, axis=0) > 0)
    offsets, mean = offsets[:, varies] / sd[varies], mean[varies] / sd[varies]
    centred = offsets - mean
    precision = np.linalg.pinv((weights * centred.T) @ centred, rcond=1e-10, hermitian=True)
    centred_space = angle_cuts.centred(space, x, weights)  # no line fits a peak that is cut in two
    arrays, effect = dict(points.by_name(x)), math.nan
    for name, part in variables_of(centred_space).items():
        values = arrays[name]
        u = part.unconstrain(values) if part.continuous else points.rows(values).astype(float)
        # A draw that rounding has put on a bound takes no part.
        inside = points.all_per_point(np.isfinite(u))
        u = np.where(inside[:, None], u, np.median(u[inside], axis=0) if inside.any() else 0)
        moved = u - offsets @ (precision @ ((weights * centred.T) @ (u - weights @ u)))
        old_mean, old_sd = _mean_and_sd(u, before)
        new_mean, new_sd = _mean_and_sd(moved, weights)
        change = np.maximum(np.abs(new_mean - old_mean), np.abs(new_sd - old_sd))
        free = np.ptp(u, axis=0) > 0
        effect = float(np.fmax.reduce(change[free] / old_sd[free], initial=effect))
        if part.continuous:
            arrays[name] = points.select(inside, part.constrain(moved)[0], values)
    leverage = float(mean @ precision @ mean)
    return Adjustment(batch_of(space, arrays), log_weights + np.log(kernel), leverage, effect)


def _mean_and_sd(values: Array, weights: Array) -> tuple[Array, Array]:
    mean = weights @ values
    return mean, np.sqrt(weights @ (values - mean) ** 2)
