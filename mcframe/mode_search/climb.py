"""Climbing from many points at once: Newton steps, with L-BFGS steps between where those pay.

SciPy's optimisers ask for one point at a time, and are not built for `-inf` or for unknown scales.

A climb watches the mass about it as well as its height, as Pathfinder does (Zhang, Carpenter,
Gelman and Vehtari 2022). Down the neck of a hierarchical model the density rises without end while
the mass falls, so a climb that has long gained no mass stops, and reports where it had the most.
"""

from collections.abc import Callable
from typing import NamedTuple

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core.types import Array
from mcframe.mode_search.curvature import Metric, curvature, gradient, probed_diagonal, step_in_sds
from mcframe.mode_search.landscape import ENDLESS, Landscape

DENSE_UP_TO = 300  # dimensions in which a whole Hessian is measured
_NEWTON_UP_TO = 8  # and those in which it is cheap enough for every step
_MOST_STEPS, _BRIEF = 60, 5
_HELD = 10  # steps, at most, in which only the plain coordinates move
_MEMORY = 8  # pairs that L-BFGS keeps
_MULTIPLES = np.array([0.1, 0.4, 1.0, 2.5])  # of a Newton step, tried together
_MAPPED_REACH = 3.0  # the longest first move in a mapped coordinate
_STALLED = 0.01  # a gain in height that is not worth another step


class Summit(NamedTuple):
    """Where a climb ended, or the best place on its way."""

    point: Array
    height: float
    metric: Metric  # of this one point
    log_mass: float  # the height plus the log of a volume; only good for ranking
    regular: bool = False  # a smooth maximum, where the metric is that of Laplace's approximation


class Ascent(NamedTuple):
    """A finished climb."""

    start: int
    top: Summit | None  # None if the density has no top that way
    fullest: Summit  # the point of the path with the most mass about it
    finished: bool  # False if it ran out of steps


@attrs.define
class _Climbers:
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

    def keep(self, rows: Array) -> "_Climbers":
        fields = attrs.asdict(self, recurse=False).items()
        return attrs.evolve(
            self,
            metric=self.metric.take(rows),
            pairs=[(moved[rows], fall[rows]) for moved, fall in self.pairs],
            last=self.last and (self.last[0][rows], self.last[1][rows]),
            **{name: each[rows] for name, each in fields if isinstance(each, np.ndarray)},
        )


def climb(
    rng: Generator,
    land: Landscape,
    x: Array,
    heights: Array,
    metric: Metric,
    *,
    reach: Array,
    most: int,
    borrowed: int = 0,
    briefly: bool = False,
    floor: float = -np.inf,
    arrived: Callable[[Array, Array, Array, bool], Array] | None = None,
) -> list[Ascent]:
    """The climbs from `x` `(n, d)`, but for those that were given up.

    Args:
        rng: The generator.
        land: The log density.
        x: The starts.
        heights: The log density there.
        metric: A guess at the scales there.
        reach: A move in each coordinate that is surely not absurd.
        most: How many climbs go on once a Hessian is due: those with the most mass, or the highest.
        borrowed: How many steps to take in `metric` before measuring it anew. From far away, those
            in one mode's metric land on any other mode of a like shape.
        briefly: Whether only starts on a peak's own concave slopes are of interest.
        floor: A climb is given up if at its pace it cannot reach this height.
        arrived: Given the numbers, points and heights of climbs, says which need go no further. Its
            last argument, true ever more rarely, is whether it may spend evaluations on that.
    """
    n, d = x.shape
    reach = np.tile(np.where(land.mapped, _MAPPED_REACH, reach), (n, 1))
    origins = np.column_stack([x, metric.widths(), heights, np.full(n, -np.inf)])
    now = _Climbers(
        np.arange(n), x, heights, reach, origins.copy(), np.zeros(n, int), np.zeros(n, bool), metric
    )
    # A Hessian is measured when the cheaper steps since the last have cost about as much.
    period = 1 if d <= _NEWTON_UP_TO or briefly else d // (6 if land.view.has_gradient else 3)
    due = borrowed if metric.is_dense else period - 1
    # Scales collapse while the effects that they govern are still far out, so at first they wait.
    mixed = land.mapped.any() and not land.mapped.all()
    held = _HELD if mixed and period > 1 and not metric.is_dense else 0
    due += held
    done: list[Ascent] = []
    steps = max(_MOST_STEPS, 4 * period) if d <= DENSE_UP_TO else 3 * _MOST_STEPS // 2
    steps = _BRIEF if briefly else steps
    for step in range(steps):
        newton = step >= due and d <= DENSE_UP_TO
        if newton and len(now.x) > most:
            now = now.keep(np.lexsort((-now.height, -now.fullest[:, -1]))[:most])
        regular = np.zeros(len(now.x), bool)
        if newton:
            direction, regular, rough = _newton(land, now)
            due = step + period
        else:
            slope = _slope(rng, land, now, measure=step >= borrowed)
            direction = _quasi_newton(now, slope * ~land.mapped if step < held else slope)
            rough = regular
        measured = newton or not (now.metric.is_dense or step < borrowed)
        if measured:
            _watch_mass(land, now)
        # A narrow mode stands above a wide one of equal mass by a few nats for each dimension.
        necked = (now.height > now.fullest[:, -2] + 30 + 2 * d) & measured
        gain = _move(land, now, direction, ~regular)
        stalled = gain < _STALLED
        if step < held and (step + 1 == held or gain.max() < 1):
            due, held, now.pairs, now.last = due - held + step + 1, 0, [], None
        elif stalled.all() and step + 1 >= borrowed:
            due = step + 1
        if newton or d > DENSE_UP_TO:
            now.stalls = np.where(stalled, now.stalls + 2 - rough, 0)
        finished = regular | (now.stalls >= 4)
        # An improper density can gain mass for ever, and then no place is better than the start.
        endless = ~(np.abs(now.x).max(axis=1) < ENDLESS)
        now.fullest[endless], necked = origins[now.start[endless]], necked | endless
        ended = finished | necked | (step == steps - 1)
        done += [
            _ascent(now, row, regular=regular[row], necked=necked[row], finished=finished[row])
            for row in np.flatnonzero(ended).tolist()
        ]
        going = ~ended & (now.height + (gain + _STALLED) * (steps - step) / 3 > floor)
        going |= ~ended & (step < borrowed + 2)
        if briefly and step:
            going &= rough
        if arrived and going.any():
            look = step + 1 >= borrowed and (step + 1).bit_count() == 1
            going[going] = ~arrived(now.start[going], now.x[going], now.height[going], look)
        if not going.any():
            break
        now = now if going.all() else now.keep(going)
    return done


def _newton(land: Landscape, now: _Climbers) -> tuple[Array, Array, Array]:
    """Measure H. Gives the step, who is at a smooth top, and whose H may be measured better."""
    guess = now.metric.dense()
    if now.walled.any():
        # Only along the coordinates can those that a wall blocks be told from the rest.
        axes = Metric.diagonal(guess.widths()).dense()
        guess = Metric(*np.where(now.walled[:, None, None], axes, guess))
    now.metric, slope, concave, accurate, now.walled = curvature(land, now.x, now.height, guess)
    now.pairs, now.last = [], (now.x, now.metric.push(slope))
    longest = now.metric.longest(now.reach)
    # An axis along which the density is nearly straight must not set the length of the whole step.
    direction = now.metric.stretch(
        np.where(concave[:, None], slope, np.clip(slope, -4 * longest, 4 * longest))
    )
    regular = concave & accurate & (np.vecdot(slope, slope) < 0.1)
    return direction, regular, concave | now.walled


def _slope(rng: Generator, land: Landscape, now: _Climbers, *, measure: bool) -> Array:
    """The gradient. A diagonal metric is measured afresh on the way."""
    if now.metric.is_dense or not measure:
        return gradient(land, now.x, now.height, now.metric)
    if land.view.has_gradient:
        now.metric, slope = probed_diagonal(rng, land, now.x, now.metric)
        return slope
    now.metric, slope, *_ = curvature(land, now.x, now.height, now.metric)
    return now.metric.push(slope)


def _quasi_newton(now: _Climbers, slope: Array) -> Array:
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


def _watch_mass(land: Landscape, now: _Climbers) -> None:
    """Note where each climb has had the most mass about it."""
    assert now.last is not None
    widths = 1 / np.hypot(1 / now.metric.widths(), now.last[1])
    tried = np.maximum(widths, step_in_sds(now.height)[:, None] * now.metric.widths())
    now.reach = np.maximum(now.reach, np.where(land.mapped, 0, 4 * tried))
    mass = now.height + np.log(widths).sum(axis=1)
    # The volume is rough, so a point that is far higher must have clearly more mass.
    fuller = mass - now.fullest[:, -1] > 0.1 * (now.height - now.fullest[:, -2])
    now.fullest[fuller] = np.column_stack([now.x, widths, now.height, mass])[fuller]


def _move(land: Landscape, now: _Climbers, direction: Array, persistent: Array) -> Array:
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


def _ascent(now: _Climbers, row: int, *, regular: bool, necked: bool, finished: bool) -> Ascent:
    point, widths = now.fullest[row, :-2].reshape(2, -1).copy()
    fullest = Summit(
        point, now.fullest[row, -2], Metric.diagonal(widths[None]), now.fullest[row, -1]
    )
    metric, height = now.metric.take(np.array([row])), now.height[row]
    mass = height + np.log(metric.widths()).sum()
    # A top that is deep in a neck, far above the mass, is as good as none.
    if necked or (mass < fullest.log_mass and height > fullest.height + 10 + len(point) / 2):
        return Ascent(now.start[row], None, fullest, True)
    if regular:
        mass = height + np.linalg.slogdet(metric.root[0])[1]
    top = Summit(now.x[row].copy(), height, metric, mass, regular)
    return Ascent(now.start[row], top, fullest, finished)
