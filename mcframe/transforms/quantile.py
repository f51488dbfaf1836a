"""The change of one coordinate that makes a known marginal density a standard normal."""

import attrs
import numpy as np
from scipy.special import exprel, ndtri

from mcframe.core.types import Array
from mcframe.transforms.transform import Image, Transform


@attrs.frozen(eq=False)
class QuantileMap(Transform):
    """x = F⁻¹(Φ(z)), nearly. log dx/dz is linear between knots, and constant beyond them.

    Attributes:
        column: The coordinate that changes.
        z: The knots.
        x: Their images.
        log_slopes: log dx/dz at the knots.
        bends: Its own slope before the first knot, between each two, and after the last.
    """

    column: int
    z: Array
    x: Array
    log_slopes: Array
    bends: Array

    @classmethod
    def of(cls, column: int, grid: Array, masses: Array) -> "QuantileMap":
        """From the mass about each point of a fine, rising grid. The masses sum to 1."""
        below, above = masses.cumsum() - masses / 2, masses[::-1].cumsum()[::-1] - masses / 2
        z = np.where(below < above, ndtri(below), -ndtri(above))
        log_slopes = np.log(np.gradient(grid) / masses / np.sqrt(2 * np.pi)) - z * z / 2
        rises = np.diff(z) * np.exp(log_slopes[:-1]) * exprel(np.diff(log_slopes))
        x, middle = np.append(0, rises.cumsum()), np.abs(z).argmin()
        bends = np.pad(np.diff(log_slopes) / np.diff(z), 1)
        return cls(column, z, x + grid[middle] - x[middle], log_slopes, bends)

    def forward(self, z: Array) -> Image:
        x, piece = z.copy(), self.z.searchsorted(z[:, self.column])
        knot, bend = np.maximum(piece - 1, 0), self.bends[piece]
        offset, at_knot = z[:, self.column] - self.z[knot], self.log_slopes[knot]
        x[:, self.column] = self.x[knot] + np.exp(at_knot) * offset * exprel(bend * offset)
        log_slope = at_knot + bend * offset

        def pull_back(gradient: Array) -> Array:
            result = gradient.copy()
            result[:, self.column] = gradient[:, self.column] * np.exp(log_slope) + bend
            return result

        return x, log_slope, pull_back

    def inverse(self, x: Array) -> Array:
        z, piece = x.copy(), self.x.searchsorted(x[:, self.column])
        knot = np.maximum(piece - 1, 0)
        offset = (x[:, self.column] - self.x[knot]) / np.exp(self.log_slopes[knot])
        z[:, self.column] = self.z[knot] + offset / exprel(np.log1p(self.bends[piece] * offset))
        return z
