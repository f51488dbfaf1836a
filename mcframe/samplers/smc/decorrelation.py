"""Measures of how far Markov steps have decorrelated the particles from their starts."""

import attrs
import numpy as np

from mcframe.core import points
from mcframe.core.state import State
from mcframe.core.types import Array


def _columns(state: State) -> Array:
    arrays = points.by_name(state.position).values()
    return np.column_stack([state.log_density, *map(points.rows, arrays)])


@attrs.frozen(eq=False)
class Origin:
    """The particles before they moved, by their log densities and their coordinates."""

    centre: Array
    scale: Array
    features: Array

    @classmethod
    def at(cls, state: State) -> "Origin":
        """The origin at `state`."""
        columns = _columns(state)
        centre = np.median(columns, axis=0)
        sizes = np.abs(columns - centre)
        scale = np.quantile(sizes, 0.8, axis=0)
        scale = np.where(scale > 0, scale, sizes.max(axis=0) + (sizes.max(axis=0) == 0))
        return cls(centre, scale, np.arctan((columns - centre) / scale))

    def forgotten(self, state: State) -> Array:
        """For each feature, about 1 minus its correlation between then and now; 1 if constant.

        The features are bounded, so that a few far particles do not decide it.
        """
        now = np.arctan((_columns(state) - self.centre) / self.scale)
        spread = now.var(axis=0) + self.features.var(axis=0)
        change = np.mean((now - self.features) ** 2, axis=0)
        result: Array = np.divide(change, spread, out=np.ones_like(spread), where=spread > 1e-20)
        return result


def share_moved(before: State, after: State) -> float:
    """The share of the particles that moved at all, over the share that fresh draws would move.

    On integers, nearly all the mass may be at one point, and staying there is no fault.
    """
    n = len(before.log_density)
    strangers = points.take(before.position, np.roll(np.arange(n), n // 2))
    possible = points.differ(before.position, strangers).mean()
    moved = points.differ(before.position, after.position).mean()
    return float(min(1, moved / possible)) if possible > 0.05 else 1.0
