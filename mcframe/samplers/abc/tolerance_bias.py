"""How far the tolerance has moved each posterior mean, as the run's own draws show it."""

import numpy as np
from scipy.special import softmax

from mcframe.core import points
from mcframe.core.types import Array, Points

_DRAWS_PER_COEFFICIENT = 20  # effective draws; with fewer, the fit's own error is unreliable


def tolerance_bias(
    x: Points, offsets: Array, distances: Array, log_weights: Array
) -> dict[str, dict[str, Array]]:
    """Each variable's mean, less the mean that it would have at a distance of 0.

    Near the observed summaries, E[θ | s] is a + bᵀ(s - s_observed) + c distance². The slope biases
    the mean where the accepted summaries lie to one side, and the curvature does so anyway. The fit
    is by weighted least squares, and the bias is the mean less a. Integers are treated like reals.

    Args:
        x: `n` points.
        offsets: `(n, k)`: their summaries less the observed ones. k may be 0.
        distances: `(n,)`.
        log_weights: `(n,)`.

    Returns:
        For each variable, the `"value"` of the bias and its standard `"error"`. It is empty if
        the draws are too few, or all at one distance.
    """
    weights = softmax(log_weights)
    coefficients = 1 / (weights @ weights) / _DRAWS_PER_COEFFICIENT
    if not coefficients >= 2 or not np.ptp(distances) > 0:
        return {}
    terms = (distances / distances.max())[:, None] ** 2
    if offsets.shape[1] + 2 <= coefficients and np.isfinite(offsets).all():
        terms = np.hstack([terms, offsets[:, np.ptp(offsets, axis=0) > 0]])
    terms = terms / np.ptp(terms, axis=0)
    mean = weights @ terms
    centred = terms - mean
    precision = np.linalg.pinv((weights * centred.T) @ centred, rcond=1e-10, hermitian=True)
    # The bias is linear in the draws: the weighted sum of each times its lever.
    levers = centred @ (precision @ mean)
    found = {}
    for name, array in points.by_name(x).items():
        values = points.rows(array).astype(float)
        values -= weights @ values
        fitted = centred @ (precision @ ((weights * centred.T) @ values))
        influence = weights[:, None] * (fitted + levers[:, None] * (values - fitted))
        found[name] = {
            "value": ((weights * levers) @ values).reshape(array.shape[1:]),
            "error": np.linalg.norm(influence, axis=0).reshape(array.shape[1:]),
        }
    return found
