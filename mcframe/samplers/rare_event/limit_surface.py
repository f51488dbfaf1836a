"""The nearest point of the surface on which failure begins, in standard normal coordinates.

That point is the likeliest way to fail, and is called a design point (Hasofer and Lind 1974). The
search takes slopes only just beyond the surface, and otherwise asks only whether a point fails. So
it does not depend on the score's units, nor on what the score does where all is well.
"""

import contextlib
from collections.abc import Callable

import attrs
import numpy as np
from numpy.random import Generator
from scipy.optimize import nnls

from mcframe.core import points
from mcframe.core.types import Array
from mcframe.evaluation.tally import OutOfEvaluations
from mcframe.samplers.prior_coordinates import Coordinates
from mcframe.samplers.rare_event.score import ScoreFunction

# Lengths are in standard deviations. The step is long enough for a solver's noise not to matter.
_STEP, _DISCRETE_STEP = 0.02, 1.0
_DEPTH = 0.025  # beyond the surface, as a share of the distance, at which slopes are taken
_PRECISION = 0.01  # of a crossing, in the same way
# Between the distances of the nearest point that fails, and of the nearest beyond the planes.
_SETTLED, _SETTLED_BY_SIGNS = 0.02, 0.25
SAME = 0.7  # between two design points that are taken for one
_FIRST_STRIDE, _FARTHEST = 4.0, 37.0
_MOST_RATIO = 0.8  # of one step to the last, in a forecast of those to come
_MOST_CLIMBS, _MOST_PLANES = 6, 12
_SIGNS, _SIGN_SPREAD = 30, 0.5  # for each dimension, to find the normal of a flat score


@attrs.frozen(eq=False)
class Descent:
    """Where a search along the surface has ended.

    Attributes:
        z: The nearest point that it found to fail.
        feet: The nearest points `(m, d)` of the tangent planes on its way.
        bound: Where the nearest point of its region would be, were the last planes exact.
    """

    z: Array
    feet: Array
    bound: Array


def length(z: Array) -> float:
    """The distance from the origin."""
    return float(np.linalg.norm(z))


def slopes_at(score: ScoreFunction, inputs: Coordinates, z: Array) -> tuple[Array, Array]:
    """Each way's excess `(k,)` at z, and its slopes `(k, d)`, which are 0 where unknown."""
    axes, here = np.eye(len(z)), inputs.points(z[None])
    moves = points.differ(inputs.points(z + _STEP * axes), here)
    steps = np.where(moves, _STEP, _DISCRETE_STEP)
    excess = score.probe(inputs.points(np.vstack([z, z + steps[:, None] * axes])))
    slopes = (excess[1:] - excess[0]).T / steps
    return excess[0], np.where(np.isfinite(slopes), slopes, 0)


@attrs.frozen(eq=False)
class LimitSurface:
    """That of one way to fail. The origin must be safe from it."""

    rng: Generator
    score: ScoreFunction
    inputs: Coordinates
    way: int

    def climb(self, excess: float, slopes: Array) -> Array | None:
        """A point of the surface, by steepest ascent from the origin, where it has these slopes."""
        z = np.zeros(len(slopes))
        for climbs in range(_MOST_CLIMBS):
            if climbs:
                slopes = slopes_at(self.score, self.inputs, z)[1][self.way]
            if not (steepness := length(slopes)) > 0:
                return None
            ahead, start = -excess / steepness, z
            stride = min((1 + _PRECISION / 2) * ahead, _FIRST_STRIDE)
            while stride > _STEP and length(y := z + stride * slopes / steepness) < _FARTHEST:
                if (there := self._excess(y)) >= 0:
                    return self._on_ray(y, is_failing=True)
                if not there > excess and z is start:
                    stride /= 3
                    continue
                if not there > excess:
                    break
                before, ahead = ahead, -there * stride / (there - excess)  # by the secant
                z, excess, stride = y, there, float(np.clip(1.05 * ahead, 0.1, _FIRST_STRIDE))
                if ahead > before:  # The score levels off this way.
                    break
            if z is start:
                return None
        return None

    def crossing(self, safe: Array, failing: Array) -> Array:
        """A point that just fails, between two that are known to be safe and to fail."""
        while length(failing - safe) > _PRECISION * max(1, length(failing)):
            middle = (safe + failing) / 2
            safe, failing = (safe, middle) if self._excess(middle) >= 0 else (middle, failing)
        return failing

    def descend(self, z: Array, is_known: Callable[[Array], bool]) -> Descent:
        """From a point of the surface toward the origin, as far as the evaluations allow.

        Each step heads for the nearest point beyond the tangent planes so far, which also finds a
        corner. A plane is dropped if it and the latest cannot both bound a convex region.
        The search ends early if it heads for a point that `is_known`.
        """
        # With no plane to go by: a plane that a random ray meets is some √d / 2 times as near.
        best, goal = z, z * min(1, 2 / np.sqrt(len(z)))
        normals = places = feet = np.empty((0, len(z)))
        turn, before = 0 * z, np.inf
        with contextlib.suppress(OutOfEvaluations):
            for _ in range(_MOST_PLANES):
                is_rough = (tangent := self._tangent(z)) is None
                if (tangent := tangent or self._tangent_by_signs(z)) is None:
                    break
                normal, z = tangent
                best = min(best, z, key=length)
                slack = _PRECISION * length(z)
                agrees = np.minimum(np.vecdot(normals, z - places), (places - z) @ normal) > -slack
                normals = np.vstack([normals[agrees], normal])
                places = np.vstack([places[agrees], z])
                if not length(nearest := _nearest_beyond(normals, places)) > _STEP:
                    break
                goal, feet = nearest, np.vstack([feet, nearest])
                last_turn, turn = turn, goal - z * length(goal) / length(z)
                gap, gain, before = length(best) - length(goal), before - length(best), length(best)
                has_ended = abs(gap) < _SETTLED and min(length(turn), 10 * gain) < _STEP
                if has_ended and (nearer := self._past_false_corner(z, normal)) is not None:
                    normals, places, z = normals[:0], places[:0], nearer
                    continue
                if has_ended or is_known(goal):
                    return Descent(goal, feet, goal)
                if gap < (_SETTLED_BY_SIGNS if is_rough else -_SETTLED):
                    return Descent(best, feet, best)
                aim = goal + _further(turn, last_turn)
                on_ray = self._on_ray(aim * (1 + _PRECISION / 2) * length(goal) / length(aim))
                z = self.crossing(goal, z * (1 + _DEPTH)) if on_ray is None else on_ray
                best = min(best, z, key=length)
        return Descent(best, feet, goal)

    def _excess(self, z: Array) -> float:
        return float(self.score.probe(self.inputs.points(z[None]))[0, self.way])

    def _on_ray(self, z: Array, *, is_failing: bool = False) -> Array | None:
        """Where the ray from the origin through z crosses the surface, if that is near z."""
        is_failing = is_failing or self._excess(z) >= 0
        for change in _PRECISION * 4.0 ** np.arange(4):
            y = z / (1 + change) if is_failing else z * (1 + change)
            if (self._excess(y) >= 0) != is_failing:
                return self.crossing(y, z) if is_failing else self.crossing(z, y)
            z = y
        return self.crossing(0 * z, z) if is_failing else None

    def _past_false_corner(self, z: Array, normal: Array) -> Array | None:
        """A nearer crossing, if only planes from elsewhere made z look like a corner."""
        along = (3 * z + (normal @ z) * normal) / 4
        if (gain := length(z) - length(along)) < _SETTLED / 2:
            return None
        y = along * (1 + gain / 2 / length(along))
        return self._on_ray(y, is_failing=True) if self._excess(y) >= 0 else None

    def _tangent(self, z: Array) -> tuple[Array, Array] | None:
        """The unit normal at a crossing, and the crossing made more precise."""
        beyond = z * (1 + _DEPTH)
        excesses, all_slopes = slopes_at(self.score, self.inputs, beyond)
        excess, slopes = excesses[self.way], all_slopes[self.way]
        if (rise := slopes @ z) > 0:
            back = _DEPTH - excess / rise
            return slopes / length(slopes), z * (1 + back if -_PRECISION <= back <= 0 else 1)
        return None

    def _tangent_by_signs(self, z: Array) -> tuple[Array, Array] | None:
        """For a score that jumps: the mean of those random steps that fail, less the others'."""
        if (n := _SIGNS * len(z)) > self.score.tally.left / 2:
            return None
        steps = self.rng.standard_normal((n, len(z)))
        fails = self.score.probe(self.inputs.points(z + _SIGN_SPREAD * steps))[:, self.way] >= 0
        if not 0 < fails.mean() < 1:
            return None
        # Least squares has less noise than the two means, whose steps do not balance.
        normal = np.linalg.lstsq(np.column_stack([steps, np.ones(n)]), fails + 0.0)[0][:-1]
        return (normal / length(normal), z) if normal @ z > 0 else None


def _further(turn: Array, last: Array) -> Array:
    """What Aitken's rule adds to a step that goes the way of the last, as on a round part."""
    if not turn @ last > 0.9 * length(turn) * length(last):
        return 0 * turn
    ratio = min(length(turn) / length(last), _MOST_RATIO)
    return turn * min(ratio / (1 - ratio), 1 / length(turn))


def _nearest_beyond(normals: Array, places: Array) -> Array:
    """The nearest point that is beyond every plane, or 0 if none is (Lawson and Hanson 1974)."""
    planes = np.column_stack([normals, np.vecdot(normals, places)])
    unit = np.eye(planes.shape[1])[-1]
    residual = planes.T @ nnls(planes.T, unit)[0] - unit
    return np.asarray(-residual[:-1] / residual[-1] if residual[-1] < -1e-9 else 0 * unit[:-1])
