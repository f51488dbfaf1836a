"""Fitting a Student-t mixture to a cloud of points, with nothing known of its modes.

The cloud is cut in two again and again, and the tree of cuts is then pruned by how well each part
predicts points that were held out. Growing first and pruning later finds modes that no single cut
would separate, such as those on a grid.
"""

import numpy as np

from mcframe.core.types import Array
from mcframe.statistics.mixtures import student_fit
from mcframe.statistics.mixtures.student import StudentMixture

_DEPTH = 8
_GAIN = 0.03  # in log density, for each point of a part, for a cut to be kept
_ROUNDS = 3
_LEAST_SD = np.finfo(float).tiny ** 0.5  # the square of anything less would underflow


def fit_cloud(x: Array, effective: float, *, weights: Array | None = None) -> StudentMixture:
    """The fit to points `(n, d)` worth `effective` independent ones.

    Copies must be adjacent, and `weights` positive.
    """
    mass = np.ones(len(x)) if weights is None else weights / weights.mean()
    leaves = clusters(x, mass)
    centres, scales = zip(*(gaussian(x[rows], mass[rows]) for rows in leaves), strict=True)
    fit = StudentMixture.of([mass[rows].sum() for rows in leaves], centres, scales, 6)
    for _ in range(_ROUNDS):
        fit = student_fit.refit(fit, x, effective, max(10, 2 * x.shape[1]), weights=weights)
    return fit


def clusters(x: Array, weights: Array) -> list[Array]:
    """The rows of each part of the cloud that deserves a component."""
    is_new = np.concatenate([[True], (x[1:] != x[:-1]).any(axis=1)])
    held_out = np.cumsum(is_new) % 3 == 0
    fewest = max(2 * x.shape[1] + 10, len(x) // 200)

    def grow(rows: Array, depth: int) -> tuple[float, list[Array]]:
        """The best score that the held-out `rows` can be given, and the parts that give it."""
        seen, unseen = rows[~held_out[rows]], rows[held_out[rows]]
        mass, tested = weights[seen], weights[unseen]
        shape = _log_shape(x[unseen], *gaussian(x[seen], mass))
        score = float(tested @ (shape + np.log(mass.sum())))
        if not depth or len(seen) < 2 * fewest:
            return score, [rows]
        side = _cut(x[seen], mass, x[rows], fewest)
        if side is None:
            return score, [rows]
        (first, left), (second, right) = (grow(rows[s], depth - 1) for s in (side, ~side))
        # A chance gain grows as the root of the number of points.
        needed = _GAIN * tested.sum() + 0.5 * np.sqrt(tested @ tested) + 2 * mass.mean()
        parted = first + second - needed
        return (parted, left + right) if parted > score else (score, [rows])

    return grow(np.arange(len(x)), _DEPTH)[1]


def _cut(seen: Array, weights: Array, x: Array, fewest: int) -> Array | None:
    """Which of `x` lie beyond the plane that best divides `seen`, leaving `fewest` on each side.

    The planes tried lie across each coordinate, and across the longest and the flattest-topped
    directions. The best leaves the two sides likeliest under a Gaussian each (Kittler and
    Illingworth 1986).
    """
    weights = weights / weights.sum()
    centre, sd = _moments(seen, weights)
    z = (seen - centre) / sd
    n, dimension = z.shape
    variances, axes = np.linalg.eigh((z.T * weights) @ z)
    whiten = axes / np.sqrt(np.maximum(variances, 1e-12))
    white = z @ whiten
    flattest = np.linalg.eigh((white.T * (weights * np.vecdot(white, white))) @ white)[1][:, 0]
    directions = np.column_stack([np.eye(dimension), axes[:, -1], whiten @ flattest])
    along = directions.T @ z.T
    mass, along = weights[along.argsort(axis=1)], np.sort(along, axis=1)
    sums = np.cumsum([mass, mass * along, mass * along**2], axis=2)
    before = sums[..., fewest - 1 : n - fewest]
    cost = -np.log(np.maximum(sums[2, :, -1:], 1e-12)) / 2
    for share, first, second in (before, sums[..., -1:] - before):
        total = np.maximum(share, 1e-12)
        variance = np.maximum(second / total - (first / total) ** 2, 1e-12)
        cost = cost + total * np.log(variance / total**2) / 2
    cost[np.diff(along[:, fewest - 1 : n - fewest + 1]) < 1e-12] = np.inf
    best, place = np.unravel_index(np.argmin(cost), cost.shape)
    if not np.isfinite(cost[best, place]):
        return None
    threshold = along[best, fewest + place - 1 : fewest + place + 1].mean()
    return np.asarray((x - centre) / sd @ directions[:, best] > threshold)


def _moments(x: Array, weights: Array) -> tuple[Array, Array]:
    """Each coordinate's mean, and its standard deviation or its rounding error if that is more."""
    centre = weights @ x
    return centre, np.maximum(
        np.sqrt(weights @ (x - centre) ** 2), 1e-13 * np.abs(centre) + _LEAST_SD
    )


def gaussian(x: Array, weights: Array) -> tuple[Array, Array]:
    """The mean and a root of the covariance, which is diagonal unless correlation is clear."""
    weights = weights / weights.sum()
    (centre, sd), n, dimension = _moments(x, weights), 1 / (weights @ weights), x.shape[1]
    if n < 2 * dimension:
        return centre, sd
    z = (x - centre) / sd
    correlation = (z.T * weights) @ z
    between = np.sum(correlation**2) - np.sum(np.diag(correlation) ** 2)
    if between <= 4 * dimension * (dimension - 1) / n:
        return centre, sd
    return centre, sd[:, None] * np.linalg.cholesky(correlation + 1e-10 * np.eye(dimension))


def _log_shape(x: Array, centre: Array, root: Array) -> Array:
    """The log density, less a constant, of a t: under a Gaussian one far point would decide all."""
    white = (x - centre) / root if root.ndim == 1 else np.linalg.solve(root, (x - centre).T).T
    freedom, log_det = 30 + len(centre), np.log(root if root.ndim == 1 else np.diag(root)).sum()
    result: Array = -(freedom + len(centre)) / 2 * np.log1p(np.vecdot(white, white) / freedom)
    return result - float(log_det)
