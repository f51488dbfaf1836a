"""Closed tours through cities, the shorter the likelier."""

import attrs
import numpy as np
from numpy.typing import ArrayLike, NDArray

import mcframe as mc
from mcframe_tours.permutations import Permutations
from mcframe_tours.two_opt import TwoOpt

# The shortest tour of a 6 by 6 grid has length 36.
_GRID = tuple(np.ndindex(6, 6))


def _as_cities(cities: ArrayLike) -> NDArray[np.float64]:
    try:
        array = np.array(cities, dtype=float)
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.ndim != 2 or len(array) < 3 or not np.isfinite(array).all():
        raise mc.InputError(
            "Tours needs the finite coordinates of 3 or more cities, a row for each, not "
            f"{cities!r:.80}."
        )
    return array


@attrs.frozen(eq=False)
class Tours(mc.Target):
    """The density exp(-length) on the orders in which to visit cities and return.

    Args:
        cities: Their coordinates `(cities, dimensions)`. By default a 6 by 6 grid.
    """

    cities: NDArray[np.float64] = attrs.field(default=_GRID, converter=_as_cities)
    _distances: NDArray[np.float64] = attrs.field(init=False, repr=False)

    @_distances.default
    def _between_cities(self) -> NDArray[np.float64]:
        return np.asarray(np.linalg.norm(self.cities[:, None] - self.cities, axis=2))

    @property
    def space(self) -> Permutations:
        return Permutations(len(self.cities))

    def log_density(self, x: NDArray[np.int64]) -> NDArray[np.float64]:
        return np.asarray(-self._distances[x, np.roll(x, 1, axis=1)].sum(axis=1))

    def default_kernel(self) -> TwoOpt:
        return TwoOpt()
