"""Fitting a Student-t mixture to a cloud of points, with nothing known of its modes.

The cloud is cut in two again and again, and the tree of cuts is then pruned by how well each part
predicts points that were held out. Growing first and pruning later finds modes that no single cut
would separate, such as those on a grid.
"""

import numpy as np

from mcframe.core.types import Array
from mcframe.statistics.mixtures import student_fit
from mcframe.statistics.mixtures.student import StudentMixture

_DEPTH = 6
_GAIN = 0.03  # in log density, for each point of a part, for a cut to be kept
_ROUNDS = 3


def fit_cloud(x: Array, effective: float) -> StudentMixture:
    """The fit to points `(n, d)` worth `effective` independent ones. Copies must be adjacent."""
    is_new = np.concatenate([[True], (x[1:] != x[:-1]).any(axis=1)])
    held_out = np.cumsum(is_new) % 3 == 0
    _, leaves = _grow(x, held_out, np.arange(len(x)), _DEPTH)
    centres, scales = zip(*(_gaussian(x[rows]) for rows in leaves), strict=True)
    fit = StudentMixture.of([len(rows) for rows in leaves], centres, scales, 6)
    for _ in range(_ROUNDS):
        fit = student_fit.refit(fit, x, effective, max(10, 2 * x.shape[1]))
    return fit


def _grow(x: Array, held_out: Array, rows: Array, depth: int) -> tuple[float, list[Array]]:
    """The best score that the held-out `rows` can be given, and the parts that give it."""
    seen, unseen = x[rows[~held_out[rows]]], x[rows[held_out[rows]]]
    centre, root = _gaussian(seen)
    score = float(_log_shape(unseen, centre, root).sum() + len(unseen) * np.log(len(seen)))
    fewest = 2 * x.shape[1] + 10
    if not depth or len(seen) < 2 * fewest:
        return score, [rows]
    side = _cut(seen, x[rows], fewest)
    if side is None:
        return score, [rows]
    (first, left), (second, right) = (_grow(x, held_out, rows[s], depth - 1) for s in (side, ~side))
    # A chance gain grows as the root of the number of points.
    needed = _GAIN * len(unseen) + 0.5 * np.sqrt(len(unseen)) + 2
    return (
        (first + second - needed, left + right)
        if first + second > score + needed
        else (score, [rows])
    )


def _cut(seen: Array, x: Array, fewest: int) -> Array | None:
    """Which of `x` lie beyond the plane that best divides `seen`, leaving `fewest` on each side.

    The planes tried lie across each coordinate, and across the longest and the flattest-topped
    directions. The best leaves the two sides likeliest under a Gaussian each (Kittler and
    Illingworth 1986).
    """
    centre, sd = seen.mean(axis=0), _sd(seen)
    z = (seen - centre) / sd
    n, dimension = z.shape
    variances, axes = np.linalg.eigh(z.T @ z / n)
    whiten = axes / np.sqrt(np.maximum(variances, 1e-12))
    white = z @ whiten
    flattest = np.linalg.eigh((white.T * np.vecdot(white, white)) @ white)[1][:, 0]
    directions = np.column_stack([np.eye(dimension), axes[:, -1], whiten @ flattest])
    along = np.sort(z @ directions, axis=0)
    sums, squares = np.cumsum(along, axis=0), np.cumsum(along**2, axis=0)
    ends = np.arange(fewest, n - fewest + 1)
    cost = -n * np.log(squares[-1] / n + 1e-300) / 2
    for count, first, second in (
        (ends[:, None], sums[ends - 1], squares[ends - 1]),
        (n - ends[:, None], sums[-1] - sums[ends - 1], squares[-1] - squares[ends - 1]),
    ):
        variance = np.maximum(second / count - (first / count) ** 2, 1e-12)
        cost = cost + count * (np.log(variance) / 2 - np.log(count))
    cost[along[ends] - along[ends - 1] < 1e-12] = np.inf
    place, best = np.unravel_index(np.argmin(cost), cost.shape)
    if not np.isfinite(cost[place, best]):
        return None
    threshold = along[ends[place] - 1 : ends[place] + 1, best].mean()
    return np.asarray((x - centre) / sd @ directions[:, best] > threshold)


def _sd(x: Array) -> Array:
    """Each coordinate's standard deviation, or its rounding error if that is more."""
    result: Array = np.maximum(x.std(axis=0), 1e-13 * np.abs(x).max(axis=0) + 1e-90)
    return result


def _gaussian(x: Array) -> tuple[Array, Array]:
    """The mean and a root of the covariance, which is diagonal unless correlation is clear."""
    (n, dimension), centre, sd = x.shape, x.mean(axis=0), _sd(x)
    z = (x - centre) / sd
    correlation = z.T @ z / n
    between = np.sum(correlation**2) - np.sum(np.diag(correlation) ** 2)
    if n < 2 * dimension or between <= 4 * dimension * (dimension - 1) / n:
        return centre, sd
    return centre, sd[:, None] * np.linalg.cholesky(correlation + 1e-10 * np.eye(dimension))


def _log_shape(x: Array, centre: Array, root: Array) -> Array:
    """The log density, less a constant, of a t: under a Gaussian one far point would decide all."""
    white = (x - centre) / root if root.ndim == 1 else np.linalg.solve(root, (x - centre).T).T
    freedom, log_det = 30 + len(centre), np.log(root if root.ndim == 1 else np.diag(root)).sum()
    result: Array = -(freedom + len(centre)) / 2 * np.log1p(np.vecdot(white, white) / freedom)
    return result - float(log_det)
