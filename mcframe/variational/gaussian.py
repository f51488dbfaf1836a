"""A Gaussian in flat coordinates, and a target evaluated at its draws."""

import math
from collections.abc import Callable

import attrs
import numpy as np
from scipy.linalg import solve_triangular

from mcframe.core.types import Array
from mcframe.statistics import covariance_factors as roots

_MOST_POINTS = 512  # in one call of the target, which may make a row of data for each


@attrs.frozen(eq=False)
class Gaussian:
    """The distribution of u = centre + Rz, for standard normal z.

    Attributes:
        centre: `(d,)`.
        root: R: `(d,)` if it is diagonal, and else `(d, d)`, lower triangular.
    """

    centre: Array
    root: Array

    def place(self, z: Array) -> Array:
        """The u `(n, d)` for each z."""
        return np.asarray(self.centre + roots.stretch(self.root, z))

    def standardise(self, u: Array) -> Array:
        """The inverse of `place`."""
        offsets: Array = u - self.centre
        if self.root.ndim == 1:
            return np.asarray(offsets / self.root)
        return np.asarray(solve_triangular(self.root, offsets.T, lower=True, check_finite=False).T)

    def log_density_at(self, z: Array) -> Array:
        """The log density `(n,)` of `place(z)`."""
        diagonal = self.root if self.root.ndim == 1 else np.diag(self.root)
        constant = np.log(diagonal).sum() + 0.5 * len(diagonal) * math.log(2 * math.pi)
        return np.asarray(-0.5 * np.vecdot(z, z) - constant)


def in_batches(function: Callable[[Array], Array], u: Array) -> Array:
    """`function(u)`, a few hundred rows at a time."""
    starts = range(0, len(u), _MOST_POINTS)
    return np.concatenate([function(u[start : start + _MOST_POINTS]) for start in starts])
