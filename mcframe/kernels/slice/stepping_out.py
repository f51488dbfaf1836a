"""Slice sampling along lines, for all chains at once (Neal 2003, figures 3 and 5)."""

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core import points
from mcframe.core.errors import SamplingError
from mcframe.core.types import Array
from mcframe.evaluation.views import View

MOST_STEPS = 256  # the longest interval, in widths
MOST_SHRINKS = 300
_FARTHEST = 1e60  # in widths; a slice that reaches this far is taken to have no end
_BATCH = 4096  # stepping out looks further ahead only while its batch stays below this


@attrs.frozen(eq=False)
class Lines:
    """Where a sweep slices: a width for each coordinate, or a matrix with a line in each row."""

    vectors: Array

    @property
    def widths(self) -> Array:
        """The length of each line."""
        return np.asarray(np.linalg.norm(points.rows(self.vectors), axis=1))


class EndlessSliceError(SamplingError):
    """The density does not fall off along some line."""


def slice_along(
    rng: Generator, view: View, x: Array, log_density: Array, direction: Array
) -> tuple[Array, Array, Array]:
    """A draw from each chain's slice on the line x + t·direction, where a width is t = 1.

    Returns:
        The points `(n, d)`, their log densities, and the evaluations that each chain took.
    """
    n = len(x)
    level = np.maximum(log_density - rng.standard_exponential(n), -np.finfo(float).max)
    low, high, cost = _step_out(rng, view, x, direction, level)
    x, log_density, rows = x.copy(), log_density.copy(), np.arange(n)
    origin = x.copy()
    for shrinks in range(1, MOST_SHRINKS + 1):
        t = low + (high - low) * rng.random(len(rows))
        y = origin + t[:, None] * direction
        values = view.select(rows).log_density(y)
        inside = values >= level
        found = rows[inside]
        x[found], log_density[found] = y[inside], values[inside]
        cost[rows] += 1
        going = ~inside
        if shrinks > 20:
            # Rounding can leave a chain just under its own level. It then stays where it is.
            going &= (y != origin).any(axis=1)
        if not going.any():
            break
        rows, t, level = rows[going], t[going], level[going]
        origin, direction = origin[going], direction[going]
        low, high = np.where(t < 0, t, low[going]), np.where(t < 0, high[going], t)
    return x, log_density, cost


def _step_out(
    rng: Generator, view: View, x: Array, direction: Array, level: Array
) -> tuple[Array, Array, Array]:
    """The interval's ends in widths, and the evaluations that each chain took.

    The budget of steps is split between the two ends at random, which keeps detailed balance when
    it runs out. Trying several steps in one batch finds the same ends as trying them in turn.
    """
    n = len(x)
    offset, share = rng.random(n), rng.integers(MOST_STEPS, size=n)
    end = np.concatenate([-offset, 1 - offset])
    budget = np.concatenate([share, MOST_STEPS - 1 - share])
    sign, cost = np.repeat([-1.0, 1.0], n), np.zeros(2 * n, int)
    open_ends, taken = np.flatnonzero(budget), 0
    while len(open_ends):
        stride = max(1, min(taken, _BATCH // len(open_ends)))
        t = end[open_ends]
        if stride > 1:
            t = (t[:, None] + sign[open_ends, None] * np.arange(stride)).ravel()
        inside = _inside(view, x, direction, level, (open_ends % n).repeat(stride), t)
        if stride > 1:
            inside = np.logical_and.accumulate(inside.reshape(-1, stride), axis=1).sum(axis=1)
        cost[open_ends] += stride
        left = budget[open_ends] - taken
        end[open_ends] += sign[open_ends] * np.minimum(inside, left)
        taken += stride
        going = inside == stride
        if taken >= MOST_STEPS // 2 and (spent := open_ends[going & (left <= stride)]).size:
            _require_an_end(view, x, direction, level, spent % n, end[spent])
        open_ends = open_ends[going & (left > stride)]
    return end[:n], end[n:], cost[:n] + cost[n:]


def _inside(view: View, x: Array, direction: Array, level: Array, rows: Array, t: Array) -> Array:
    values = view.select(rows).log_density(x[rows] + t[:, None] * direction[rows])
    result: Array = values >= level[rows]
    return result


def _require_an_end(
    view: View, x: Array, direction: Array, level: Array, rows: Array, t: Array
) -> None:
    """Look ever further along slices that outran the budget. It has no effect on the move."""
    while len(rows):
        if np.abs(t).max() > _FARTHEST:
            raise endless(view, x, int(rows[0]), f"is no lower {_FARTHEST:g} widths away")
        t = 32 * t
        inside = _inside(view, x, direction, level, rows, t)
        rows, t = rows[inside], t[inside]


def endless(view: View, x: Array, row: int, sign: str) -> EndlessSliceError:
    """The error for a density that does not fall off."""
    where = points.describe(view.select([row]).outward(x[[row]])[0], 0)
    return EndlessSliceError(
        f"Slice found a slice without end: from {where}, the density {sign}. The target looks "
        "improper. Give every variable a proper prior, or bounds in the space."
    )
