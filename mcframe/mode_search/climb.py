"""Climbing from many points at once: Newton steps, with L-BFGS steps between where those pay.

A climb watches the mass about it as well as its height, as Pathfinder does (Zhang, Carpenter,
Gelman and Vehtari 2022). Down the neck of a hierarchical model the density rises without end while
the mass falls, so a climb that has long gained no mass stops, and reports where it had the most.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from mcframe.core.types import Array
from mcframe.mode_search.climbers import STALLED, Climbers, move, quasi_newton
from mcframe.mode_search.curvature import Metric, curvature, gradient, probed_diagonal, step_in_sds
from mcframe.mode_search.landscape import ENDLESS, Landscape

DENSE_UP_TO = 300  # dimensions in which a whole Hessian is measured
NEWTON_UP_TO = 8  # and those in which it is cheap enough for every step
_MOST_STEPS, _BRIEF = 60, 5
_HELD = 10  # steps, at most, in which only the plain coordinates move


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
    end: Summit  # where it stopped, top or none


def climb(
    rng: Generator,
    land: Landscape,
    x: Array,
    heights: Array,
    metric: Metric,
    *,
    reach: Array,
    most: int,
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
        briefly: Whether only starts on a peak's own concave slopes are of interest.
        floor: A climb is given up if at its pace it cannot reach this height.
        arrived: Given the numbers, points and heights of climbs, says which need go no further. Its
            last argument, true ever more rarely, is whether it may spend evaluations on that.
    """
    d, now = land.dimension, Climbers.at(land, x, heights, metric, reach)
    origins = now.fullest.copy()
    # A Hessian is measured when the cheaper steps since the last have cost about as much.
    period = 1 if d <= NEWTON_UP_TO or briefly else d // (6 if land.view.has_gradient else 3)
    due = 0 if metric.is_dense else period - 1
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
            slope = _slope(rng, land, now)
            direction = quasi_newton(now, slope * ~land.mapped if step < held else slope)
            rough = regular
        measured = newton or not now.metric.is_dense
        if measured:
            _watch_mass(land, now)
        necked = _is_in_neck(now, 30, 2) & measured
        gain = move(land, now, direction, ~regular)
        stalled = gain < STALLED
        if step < held and (step + 1 == held or gain.max() < 1):
            due, held, now.pairs, now.last = due - held + step + 1, 0, [], None
        elif stalled.all():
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
        going = ~ended & (now.height + (gain + STALLED) * (steps - step) / 3 > floor)
        going |= ~ended & (step < 2)
        if briefly and step:
            going &= rough
        if arrived and going.any():
            look = (step + 1).bit_count() == 1
            going[going] = ~arrived(now.start[going], now.x[going], now.height[going], look)
        if not going.any():
            break
        now = now if going.all() else now.keep(going)
    return done


def _newton(land: Landscape, now: Climbers) -> tuple[Array, Array, Array]:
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


def _slope(rng: Generator, land: Landscape, now: Climbers) -> Array:
    """The gradient. A diagonal metric is measured afresh on the way."""
    if now.metric.is_dense:
        return gradient(land, now.x, now.height, now.metric)
    if land.view.has_gradient:
        now.metric, slope = probed_diagonal(rng, land, now.x, now.metric)
        return slope
    now.metric, slope, *_ = curvature(land, now.x, now.height, now.metric)
    return now.metric.push(slope)


def _watch_mass(land: Landscape, now: Climbers) -> None:
    """Note where each climb has had the most mass about it."""
    assert now.last is not None
    widths = 1 / np.hypot(1 / now.metric.widths(), now.last[1])
    tried = np.maximum(widths, step_in_sds(now.height)[:, None] * now.metric.widths())
    now.reach = np.maximum(now.reach, np.where(land.mapped, 0, 4 * tried))
    mass = now.height + np.log(widths).sum(axis=1)
    # The volume is rough, so a point that is far higher must have clearly more mass.
    fuller = mass - now.fullest[:, -1] > 0.1 * (now.height - now.fullest[:, -2])
    now.fullest[fuller] = np.column_stack([now.x, widths, now.height, mass])[fuller]


def _is_in_neck(now: Climbers, least: float, each: float) -> Array:
    """Which climbs have risen far above where they had the most mass, by growing narrower.

    A narrow mode stands above a wide one of equal mass by a few nats for each coordinate that it
    narrows. So the rise must exceed `least`, and `each` for every one of those.
    """
    before = np.split(now.fullest[:, :-2], 2, axis=1)[1]
    shrunk, rise = np.log(before / now.metric.widths()), now.height - now.fullest[:, -2]
    narrowed = shrunk > np.log(2)
    explained = rise < 2 * np.sum(shrunk, axis=1, where=narrowed)
    return np.asarray(explained & (rise > least + each * narrowed.sum(axis=1)))


def _ascent(now: Climbers, row: int, *, regular: bool, necked: bool, finished: bool) -> Ascent:
    point, widths = now.fullest[row, :-2].reshape(2, -1).copy()
    fullest = Summit(
        point, now.fullest[row, -2], Metric.diagonal(widths[None]), now.fullest[row, -1]
    )
    metric, height = now.metric.take(np.array([row])), now.height[row]
    mass = height + np.log(metric.widths()).sum()
    # A top that is deep in a neck, far above the mass, is as good as none.
    necked |= mass < fullest.log_mass and _is_in_neck(now, 10, 1 / 2)[row]
    if regular and not necked:
        mass = height + np.linalg.slogdet(metric.root[0])[1]
    end = Summit(now.x[row].copy(), height, metric, mass, regular)
    return Ascent(now.start[row], None if necked else end, fullest, finished or necked, end)
