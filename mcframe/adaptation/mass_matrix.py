"""The metric for gradient steps, from draws and their gradients.

The covariance that makes a target most nearly standard normal, by Fisher divergence, is the
geometric mean of the draws' covariance and the inverse of the gradients' (Seyboldt, Carlson and
Carpenter, as in nutpie). For a Gaussian it is exact even from draws that are not at equilibrium.
"""

import numpy as np

from mcframe.core.types import Array
from mcframe.statistics import covariance_factors as roots

_DENSE_UP_TO = 1000


def refine(root: Array, x: Array, gradients: Array) -> Array:
    """A root of that covariance, from draws `(n, d)`. `root` is kept if they say too little."""
    x, gradients = x - x.mean(axis=0), gradients - gradients.mean(axis=0)
    n, dimension = x.shape
    with np.errstate(all="ignore"):
        scales: Array = (
            np.einsum("ij,ij->j", x, x) / np.einsum("ij,ij->j", gradients, gradients)
        ) ** 0.25
    if n < 8 or not roots.is_sound(scales):
        return root
    if n < 2 * dimension or not 1 < dimension <= _DENSE_UP_TO:
        return scales if root.ndim == 1 else root
    # At equilibrium a coordinate and its own gradient have a covariance of -1. If they are also
    # well correlated, the others add little, and a diagonal is as good and much cheaper.
    y, by_y = x / scales, gradients * scales
    if np.min(-np.einsum("ij,ij->j", y, by_y) / np.einsum("ij,ij->j", y, y)) > 0.6:
        return scales
    base = scales if root.ndim == 1 else root
    white, pulled = roots.stretch(roots.invert(base), x), roots.pull(base, gradients)
    spread, steepness = (each.T @ each / n for each in (white, pulled))
    ridge = np.eye(dimension) * 1e-6 * min(np.trace(spread), np.trace(steepness)) / dimension
    try:
        factor = np.linalg.cholesky(spread + ridge)
        values, axes = np.linalg.eigh(factor.T @ (steepness + ridge) @ factor)
    except np.linalg.LinAlgError:
        return root
    result = roots.compose(base, factor @ axes * np.maximum(values, 1e-300) ** -0.25)
    return result if roots.is_sound(result) else root


def widest_sd(white: Array) -> float:
    """The largest sd, in any direction, of draws `(chains, steps, d)`.

    The direction is found on half of the chains and measured on the others; else, in many
    dimensions, noise alone would make it look large.
    """
    white = white - white.mean(axis=(0, 1))
    flat = white.reshape(-1, white.shape[2])
    first, second = flat[: len(flat) // 2], flat[len(flat) // 2 :]
    variances = flat.var(axis=0)
    direction = variances / (variances.max() + 1e-300)
    for _ in range(8):
        direction = (first @ direction) @ first
        direction /= np.linalg.norm(direction) + 1e-300
    return float(np.sqrt(max(np.mean((second @ direction) ** 2), variances.max())))
