"""Independent coordinates, each with a histogram for its density.

Where every one of many coordinates must pass a bound, the event is a corner that no Gaussian fits.
"""

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core.types import Array

_LEVELS = np.array([0.003, 0.04, 0.16, 0.32, 0.5, 0.66, 0.8, 0.9, 0.96, 0.99])
_SHARES = np.diff(_LEVELS, prepend=0, append=1)


@attrs.frozen(eq=False)
class Histograms:
    """Flat between each coordinate's quantiles `(d, levels)`, and exponential beyond them."""

    edges: Array

    @classmethod
    def of(cls, z: Array, weights: Array) -> "Histograms":
        """The histograms of weighted points `(n, d)`."""
        edges = np.quantile(z, _LEVELS, axis=0, weights=weights, method="inverted_cdf").T
        # Each bin needs some width.
        return cls(edges + 1e-9 * (1 + np.abs(edges[:, :1])) * np.arange(len(_LEVELS)))

    def log_density(self, z: Array) -> Array:
        """The normalised log density `(n,)`."""
        total = np.zeros(len(z))
        for column, edges, widths in zip(z.T, self.edges, self._widths(), strict=True):
            total += np.log(_SHARES / widths)[np.searchsorted(edges, column)]
            total -= np.maximum(edges[0] - column, 0) / widths[0]
            total -= np.maximum(column - edges[-1], 0) / widths[-1]
        return total

    def draw(self, rng: Generator, n: int) -> Array:
        """`n` independent draws."""
        shape, columns = (n, len(self.edges)), np.arange(len(self.edges))
        bins, u = np.searchsorted(_LEVELS, rng.random(shape)), rng.random(shape)
        outer = (bins == 0) | (bins == len(_LEVELS))
        along = np.where(outer, -np.log1p(-u), u) * np.where(bins == 0, -1, 1)
        starts = self.edges[columns, np.maximum(bins - 1, 0)]
        result: Array = starts + along * self._widths()[columns, bins]
        return result

    def widened(self, factor: float) -> "Histograms":
        """A copy with every width multiplied by `factor`."""
        middles = self.edges.mean(axis=1, keepdims=True)
        return Histograms(middles + factor * (self.edges - middles))

    def _widths(self) -> Array:
        """The width of each bin. A tail's starts its density at half that of the bin beside it."""
        inner = np.diff(self.edges, axis=1)
        tails = 2 * inner[:, [0, -1]] * _SHARES[[0, -1]] / _SHARES[[1, -2]]
        return np.column_stack([tails[:, 0], inner, tails[:, 1]])
