"""Many climbs that advance together: their direction by L-BFGS, and their line search.

SciPy's optimisers ask for one point at a time, and are not built for `-inf` or for unknown scales.
"""

from collections.abc import Callable

import attrs
import numpy as np

from mcframe.core.types import Array
from mcframe.mode_search.curvature import Metric, gradient
from mcframe.mode_search.landscape import Landscape

_MEMORY = 8  # pairs that L-BFGS keeps
_MULTIPLES = np.array([0.1, 0.4, 1.0, 2.5])  # of a Newton step, tried together
_MAPPED_REACH = 3.0  # the longest first move in a mapped coordinate
STALLED = 0.01  # a gain in height that is not worth another step


@attrs.define
class Climbers:
    """The climbs that are still going. Each array has a row for each."""

    start: Array
    x: Array
    height: Array
    reach: Array  # the longest move to try in each coordinate, which grows as it is seen to pay
    fullest: Array  # a point, its widths, its height and its log mass, side by side
    stalls: Array
    walled: Array
    metric: Metric
    pairs: list[tuple[Array, Array]] = attrs.field(factory=list)  # moves, and falls of the gradient
    last: tuple[Array, Array] | None = None  # the point and gradient before the last move

    @classmethod
    def at(
        cls, land: Landscape, x: Array, heights: Array, metric: Metric, reach: Array
    ) -> "Climbers":
        """Climbs that have yet to move. `reach` is a move in each coordinate that is not absurd."""
        n, reach = len(x), np.where(land.mapped, _MAPPED_REACH, np.broadcast_to(reach, x.shape))
        fullest = np.column_stack([x, metric.widths(), heights, np.full(n, -np.inf)])
        return cls(
            np.arange(n), x, heights, reach, fullest, np.zeros(n, int), np.zeros(n, bool), metric
        )

    def keep(self, rows: Array) -> "Climbers":
        """Those at `rows`."""
        fields = attrs.asdict(self, recurse=False).items()
        return attrs.evolve(
            self,
            metric=self.metric.take(rows),
            pairs=[(moved[rows], fall[rows]) for moved, fall in self.pairs],
            last=self.last and (self.last[0][rows], self.last[1][rows]),
            **{name: each[rows] for name, each in fields if isinstance(each, np.ndarray)},
        )


def slide(
    land: Landscape,
    now: Climbers,
    steps: int,
    arrived: Callable[[Array, Array, Array], Array],
    floor: float,
) -> tuple[Array, Array, Array]:
    """Climb in a metric that is borrowed from a known peak, at one gradient for each step.

    From far away, such steps land on any other peak of a like shape. A climb ends when it stalls,
    or at its pace cannot reach the height `floor`. It is dropped once `arrived`, given the climbs'
    numbers, points and heights, says so.

    Returns:
        The numbers, the last points and the heights of those that were not dropped.
    """
    x, heights, left = now.x.copy(), now.height.copy(), np.ones(len(now.x), bool)
    for remaining in range(steps, 0, -1):
        direction = quasi_newton(now, gradient(land, now.x, now.height, now.metric))
        # Each coordinate is cut short on its own, so that a steep one holds no other back. What
        # such a step shows of the curvature holds nowhere else, so it is forgotten.
        cut = np.asarray((np.abs(direction) > now.reach).any(axis=1))
        gain = move(land, now, direction.clip(-now.reach, now.reach), np.ones(len(cut), bool))
        assert now.last is not None
        now.last = np.where(cut[:, None], now.x, now.last[0]), now.last[1]
        x[now.start], heights[now.start] = now.x, now.height
        left[now.start] = ~arrived(now.start, now.x, now.height)
        slow = (gain < STALLED) | (now.height + gain * remaining < floor)
        now.stalls = np.where(slow, now.stalls + 1, 0)
        now = now.keep(left[now.start] & (now.stalls < 2))
        if not len(now.x):
            break
    return np.flatnonzero(left), x[left], heights[left]


def quasi_newton(now: Climbers, slope: Array) -> Array:
    """The step of L-BFGS (Nocedal 1980), which starts from the metric."""
    if now.last is not None:
        now.pairs = [*now.pairs[1 - _MEMORY :], (now.x - now.last[0], now.last[1] - slope)]
    now.last = now.x, slope
    direction, factors, size = slope, [], np.ones(len(slope))
    bends = [np.vecdot(moved, fall) for moved, fall in now.pairs]
    weights = [np.where(bend > 0, 1 / bend, 0) for bend in bends]
    for (moved, fall), weight in zip(now.pairs[::-1], weights[::-1], strict=True):
        factors.append(weight * np.vecdot(moved, direction))
        direction = direction - factors[-1][:, None] * fall
    if now.pairs:
        fall = now.metric.pull(now.pairs[-1][1])
        size = np.where(bends[-1] > 0, bends[-1] / np.vecdot(fall, fall), 1)
    direction = size[:, None] * now.metric.stretch(now.metric.pull(direction))
    for (moved, fall), weight, factor in zip(now.pairs, weights, factors[::-1], strict=True):
        direction = direction + moved * (factor - weight * np.vecdot(fall, direction))[:, None]
    return np.asarray(direction)


def move(land: Landscape, now: Climbers, direction: Array, persistent: Array) -> Array:
    """Take each climb to the best of several points along its direction, and give the gains.

    The `persistent` ones try longer or shorter moves if the best is at either end.
    """
    direction = np.where(np.isfinite(direction), direction, 0)
    longest = 1 / np.abs(direction / now.reach).max(axis=1)
    lengths = _MULTIPLES * np.minimum(1, longest)[:, None]
    lengths = np.minimum(lengths, longest[:, None])
    gentle = np.abs(direction / now.reach)[:, land.mapped].max(axis=1, initial=0) * longest > 0.1
    best, top, rows = np.zeros(len(now.x)), now.height.copy(), np.flatnonzero(longest < np.inf)
    lengths, powers = lengths[rows], np.arange(1, len(_MULTIPLES) + 1) / len(_MULTIPLES)
    for attempt in range(10):
        heights = land.heights(now.x[rows, None] + lengths[..., None] * direction[rows, None])
        chosen = np.arange(len(rows)), heights.argmax(axis=1)
        better = heights[chosen] > top[rows]
        best[rows[better]], top[rows[better]] = lengths[chosen][better], heights[chosen][better]
        reached = best[rows]
        further, nearer = (
            (reached == lengths[:, -1]) & (reached != 1),
            (reached == 0) & (attempt < 2),
        )
        # Up to the length of the whole step, a move that keeps paying is lengthened ever faster.
        leap = np.clip(1 / reached, 4, np.where(gentle[rows], 4, 4.0 ** (2 ** max(0, attempt - 1))))
        longer = reached[:, None] * leap[:, None] ** powers
        shorter = lengths[:, :1] * 200.0 ** -powers[::-1]
        again = (further | nearer) & persistent[rows]
        rows, lengths = rows[again], np.where(further[:, None], longer, shorter)[again]
        if not len(rows):
            break
    offsets, gain = best[:, None] * direction, top - now.height
    now.reach = np.where(land.mapped, now.reach, np.maximum(now.reach, 2 * np.abs(offsets)))
    now.x, now.height = now.x + offsets, top
    return np.asarray(gain)
