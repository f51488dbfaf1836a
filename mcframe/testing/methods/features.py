"""Bounded functions of a point, in which a wrong distribution shows."""

import itertools

import numpy as np
from numpy.random import Generator

from mcframe.core import points
from mcframe.core.types import Array, Points

_LEVELS = np.linspace(0, 1, 17)
_TAILS = {"": 0.9, "far ": 0.985}  # where each begins; ranks run from -1 to 1
_MOST_COLUMNS = 256
_MOST_CROSSED = 64
_MOST_DETAILED = 8  # columns whose tails and products are looked at too
_LOG_DENSITY = "the log density"


def flatten(x: Points) -> Array:
    """All coordinates of a batch, `(n, columns)`."""
    arrays = [points.rows(array) for array in points.by_name(x).values()]
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays, axis=1)


def column_labels(x: Points) -> list[str]:
    """A label for each column of `flatten(x)`."""
    arrays = points.by_name(x)
    return [label for name in arrays for label in points.labels(name, arrays[name].shape[1:])]


class Features:
    """Ranks of the coordinates and of the log density, with their squares, products and tails.

    The ranks are fitted on a sample, and are fixed functions from then on.

    Attributes:
        labels: What each feature is, in words.
        ranks: How many of the first features are plain ranks.
        coordinates: How many of those are of coordinates.
        crossed: The features whose pairs are used to test detailed balance.
    """

    def __init__(self, rng: Generator, x: Points, log_density: Array | None = None) -> None:
        flat, names = flatten(x), column_labels(x)
        varying = np.flatnonzero((flat != flat[0]).any(axis=0))
        self._columns = np.sort(rng.permutation(varying)[:_MOST_COLUMNS]).tolist()
        self._knots = [_knots(flat[:, column]) for column in self._columns]
        names = [names[column] for column in self._columns]
        self.coordinates = len(names)
        detailed = np.sort(rng.permutation(len(names))[:_MOST_DETAILED]).tolist()
        self._pairs = list(itertools.combinations(detailed, 2))
        # Rounding error in a flat density must not be ranked.
        if log_density is not None and np.ptp(log_density) > 1e-5:
            self._knots.append(_knots(np.round(log_density, 6)))
            detailed.append(len(names))
            names.append(_LOG_DENSITY)
        self._detailed, self.ranks = detailed, len(names)
        self.labels = [
            *(f"the level of {name}" for name in names),
            *(f"the spread of {name}" for name in names),
            *(f"the correlation of {names[i]} and {names[j]}" for i, j in self._pairs),
            *(
                f"the {far}{side} tail of {names[i]}"
                for i, far, side in itertools.product(detailed, _TAILS, ("upper", "lower"))
            ),
        ]
        self.crossed = [
            *range(min(self.ranks, _MOST_CROSSED)),
            *(self.ranks + i for i in detailed),
            *range(2 * self.ranks, 2 * self.ranks + min(len(self._pairs), 3)),
        ]

    def __call__(self, x: Points, log_density: Array | None = None) -> Array:
        """The features `(len(labels), n)`, each between -1 and 1."""
        flat, k = flatten(x), self.ranks
        u = np.empty((len(self.labels), len(flat)), dtype=np.float32)
        values = [*(flat[:, column] for column in self._columns), log_density]
        for row, (knots, ranks) in enumerate(self._knots):
            u[row] = np.interp(np.asarray(values[row]), knots, ranks)
        np.square(u[:k], out=u[k : 2 * k])
        rest = iter(u[2 * k :])
        for i, j in self._pairs:
            np.multiply(u[i], u[j], out=next(rest))
        for i, edge in itertools.product(self._detailed, _TAILS.values()):
            np.greater(u[i], edge, out=next(rest))
            np.less(u[i], -edge, out=next(rest))
        return u


def _knots(values: Array) -> tuple[Array, Array]:
    """Quantiles and their ranks. Tied quantiles share the mean of theirs."""
    levels = np.concatenate([[0, 0.005, 0.02], _LEVELS[1:-1], [0.98, 0.995, 1]])
    quantiles = np.sort(values.astype(float))[(levels * (len(values) - 1)).astype(int)]
    knots, which = np.unique(quantiles, return_inverse=True)
    return knots, np.bincount(which, 2 * levels - 1) / np.bincount(which)
