"""A triangular map that takes the bends and the funnels out of a weighted sample.

A mixture needs several components for each bend, and their numbers multiply. Here each coordinate
in turn loses a quadratic in the earlier ones, and is divided by the exponential of another (as in
Parno and Marzouk 2018). Only the few terms that the sample clearly asks for are used.
"""

from typing import NamedTuple

import attrs
import numpy as np

from mcframe.core.types import Array
from mcframe.statistics.resampling import kish
from mcframe.transforms.inversion import NO_PULL_BACK, QuickInverse
from mcframe.transforms.transform import Image

_MOST_TERMS = 8  # in one quadratic
_EVIDENCE = 15.0  # the gain in log likelihood, over all effective draws, that a term must show
_WORTHWHILE = 0.01  # the least gain for each draw
_REACH = 4.0  # standard deviations, beyond which a coordinate no longer changes another's scale
_PAIRS_UP_TO = 32  # dimensions; beyond them only squares are tried, and no other products


class Row(NamedTuple):
    """One coordinate's part of the map.

    Attributes:
        mean_terms: Pairs `(m, 2)` of the columns of [s, 1], whose products the mean is made of.
        scale_terms: The pairs whose products the log scale is made of.
    """

    column: int
    mean_terms: Array
    mean: Array
    scale_terms: Array
    scale: Array

    def at(self, s: Array) -> tuple[Array, Array]:
        """The mean and the log scale, given standardised points with a last column of ones."""
        return (
            _products(s, self.mean_terms) @ self.mean,
            _products(s, self.scale_terms, _REACH) @ self.scale,
        )


@attrs.frozen(eq=False)
class Triangular(QuickInverse):
    """x = centre + sd · s, where each `Row` in turn sets one s = mean + z · exp(log scale)."""

    centre: Array
    sd: Array
    rows: tuple[Row, ...]

    def inverse_and_jacobian(self, x: Array) -> tuple[Array, Array]:
        s = _with_ones((x - self.centre) / self.sd)
        z, log_jacobian = s[:, :-1].copy(), np.full(len(x), np.log(self.sd).sum())
        for row in self.rows:
            mean, log_scale = row.at(s)
            z[:, row.column] = (s[:, row.column] - mean) * np.exp(-log_scale)
            log_jacobian += log_scale
        return z, log_jacobian

    def forward(self, z: Array) -> Image:
        s, log_jacobian = _with_ones(z), np.full(len(z), np.log(self.sd).sum())
        for row in self.rows:
            mean, log_scale = row.at(s)
            s[:, row.column] = mean + s[:, row.column] * np.exp(log_scale)
            log_jacobian += log_scale
        return self.centre + self.sd * s[:, :-1], log_jacobian, NO_PULL_BACK


def fit_triangular(x: Array, weights: Array) -> Triangular:
    """The map for weighted points `(n, d)`, in the best of three orders of the coordinates.

    Those are the given order, its reverse, and the one that puts last the coordinates which the
    others explain best.
    """
    weights = weights / weights.sum()
    centre = weights @ x
    sd = np.sqrt(weights @ (x - centre) ** 2) + np.spacing(np.abs(centre))
    regressions, columns = _Regressions((x - centre) / sd, weights), np.arange(x.shape[1])
    gains = [regressions.row(int(i), np.delete(columns, i))[1] for i in columns]
    candidates = [
        [regressions.row(column, order[:place]) for place, column in enumerate(order)]
        for order in (columns, columns[::-1], np.argsort(gains, kind="stable"))
    ]
    best = max(candidates, key=lambda rows: sum(gain for _, gain in rows))
    return Triangular(centre, sd, tuple(row for row, _ in best))


class _Regressions:
    """Weighted regressions of one column of the standardised points `s` on others."""

    def __init__(self, s: Array, weights: Array) -> None:
        self.s, self.weights, d = _with_ones(s), weights, s.shape[1]
        self.least = max(_WORTHWHILE, _EVIDENCE / kish(weights))
        columns = np.arange(d)
        pairs = np.transpose(np.triu_indices(d, 1)) if d <= _PAIRS_UP_TO else np.empty((0, 2), int)
        # The coordinates, the constant, the squares and the other products.
        self.terms = np.vstack([[(i, d) for i in range(d + 1)], np.c_[columns, columns], pairs])
        self.values = _products(self.s, self.terms)
        self.clipped = _products(self.s, self.terms[: 2 * d + 1], _REACH)
        self.gram, self.clipped_gram = ((a.T * weights) @ a for a in (self.values, self.clipped))

    def row(self, column: int, earlier: Array) -> tuple[Row, float]:
        """The row, and the mean log density that it gains over a linear one."""
        weights, y, one = self.weights, self.s[:, column], self.s.shape[1] - 1
        linear = [*earlier, one]
        allowed = np.asarray(np.isin(self.terms, linear).all(axis=1))
        chosen = self._chosen(self.gram, self.gram[column], 1.0, linear, allowed)
        plain, sizes = (
            np.abs(y - self.values[:, k] @ _solve(self.gram[np.ix_(k, k)], self.gram[k, column]))
            for k in (linear, chosen)
        )
        # The scale is that of the absolute residuals, which a heavy tail sways less than squares.
        excess = sizes / (weights @ sizes) - 1
        products, spread = (weights * excess) @ self.clipped, weights @ excess**2
        scaling = self._chosen(self.clipped_gram, products, spread, [one], allowed[: len(products)])
        design, gram = self.clipped[:, scaling], self.clipped_gram[np.ix_(scaling, scaling)]
        scale = np.append(np.log(weights @ sizes), np.zeros(len(scaling) - 1))
        for _ in range(6 if len(scaling) > 1 else 0):  # Fisher scoring
            excess = np.minimum(sizes * np.exp(-design @ scale), 10) - 1
            scale += _solve(gram, (weights * excess) @ design)
        log_scale, design = design @ scale, self.values[:, chosen]
        weighted = design.T * (weights * np.exp(-2 * log_scale))
        mean = _solve(weighted @ design, weighted @ y)
        sizes = np.abs(y - design @ mean) * np.exp(-log_scale)
        gain = np.log(weights @ plain / (weights @ sizes)) - weights @ log_scale
        return Row(int(column), self.terms[chosen], mean, self.terms[scaling], scale), float(gain)

    def _chosen(
        self, gram: Array, products: Array, square: float, given: list[int], allowed: Array
    ) -> list[int]:
        """Forward selection, for a response with these `products` with the terms, and `square`."""
        chosen = list(given)
        for _ in range(_MOST_TERMS):
            inner = gram[np.ix_(chosen, chosen)]
            fitted = _solve(inner, gram[chosen])
            left = square - products[chosen] @ _solve(inner, products[chosen])
            variances = gram.diagonal() - np.vecdot(fitted.T, gram[chosen].T)
            new = allowed & (variances > 1e-6 * gram.diagonal())
            explained = (products - products[chosen] @ fitted) ** 2 / np.where(
                new, variances, np.inf
            )
            if not explained.max() > 2 * self.least * left > 0:
                break
            chosen.append(int(np.argmax(explained)))
        return chosen


def _with_ones(s: Array) -> Array:
    return np.asfortranarray(np.column_stack([s, np.ones(len(s))]))


def _products(s: Array, terms: Array, reach: float | None = None) -> Array:
    first, second = s[:, terms[:, 0]], s[:, terms[:, 1]]
    if reach is not None:
        first, second = first.clip(-reach, reach), second.clip(-reach, reach)
    return np.asarray(first * second)


def _solve(gram: Array, right: Array) -> Array:
    """Solve normal equations. A ridge the size of rounding keeps them from being singular."""
    ridge = 1e-13 * gram.diagonal() + np.finfo(float).tiny
    return np.asarray(np.linalg.solve(gram + np.diag(ridge), right))
