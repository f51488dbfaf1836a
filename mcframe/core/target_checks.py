"""Tests of a target's functions, made before the first step."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from mcframe.core import points
from mcframe.core.errors import InputError
from mcframe.core.evaluator import BATCH_ADVICE, Evaluator
from mcframe.core.spaces import Interval, Positive, Real, Space
from mcframe.core.spaces.variables import variables_of
from mcframe.core.traits import traits
from mcframe.core.types import Array, Points
from mcframe.core.views import Guarded, Unconstrained


class _Precision(NamedTuple):
    """What can be asked of a density that is computed in one kind of float."""

    epsilon: float
    tolerance: float  # of a finite difference, relative to the slope
    steps: tuple[float, ...]  # tried in turn, as the target's scale is unknown


_DOUBLE = _Precision(2.0**-52, 1e-3, (1e-5, 1e-7, 1e-3, 1e-9, 1e-11, 1e-1))
_SINGLE = _Precision(2.0**-23, 1e-2, (1e-3, 1e-2, 1e-4, 1e-5, 1e-7, 1e-1))


def _precision(values: Array) -> _Precision:
    with np.errstate(over="ignore"):
        return _SINGLE if np.array_equal(values, values.astype(np.float32)) else _DOUBLE


def probe_target(evaluator: Evaluator, start: Points) -> None:
    """Raise an `InputError` if the density mixes a batch's rows, or the gradient is wrong."""
    target = evaluator.target
    wants_rows = not traits(target).independent_rows
    wants_gradient = traits(target).has_gradient and target.space.continuous
    if not traits(target).has_density or not (wants_rows or wants_gradient):
        return
    # A generator of its own leaves the run's draws the same with and without these tests.
    x = _near(np.random.default_rng(0), target.space, start)
    with evaluator.tally.probing():
        if wants_rows:
            probe_rows(evaluator, x)
            _probe_rows_far_apart(evaluator, x)
        if wants_gradient:
            probe_gradient(evaluator, x)


def _near(rng: Generator, space: Space, start: Points) -> Points:
    """A few distinct points, even if all chains start at one."""
    x = points.take(start, np.arange(5) % points.count(start))
    if space.continuous:
        u = space.unconstrain(x)
        others = space.constrain(u + 1e-2 * rng.standard_normal(u.shape) * (np.abs(u) + 1e-2))[0]
    else:
        others = space.initial(rng, 5)
    return points.concatenate([others, points.take(x, slice(2))])


def _probe_rows_far_apart(evaluator: Evaluator, x: Points) -> None:
    """Points that nearly coincide have the same density however their rows are mixed."""
    space = evaluator.space
    if not space.continuous or np.ptp(u := space.unconstrain(x), axis=0).min() > 0.1:
        return
    far = space.constrain(u + np.random.default_rng(0).uniform(-1, 1, u.shape))[0]
    probe_rows(evaluator, far)


def probe_rows(evaluator: Evaluator, x: Points) -> None:
    """A point's density must not depend on the batch that it comes in."""
    name = type(evaluator.target).__name__
    whole = evaluator.log_density(x)
    last = len(whole) - 1
    finite = whole[np.isfinite(whole)]
    # A large constant in the density must not hide a difference that is large beside its range.
    size, spread = np.abs(whole), np.ptp(finite) if len(finite) else 0
    rounding = max(1e-9, 100 * _precision(whole).epsilon) * size
    allowed = 1e-6 + np.minimum(1e-5 * size, 1e-3 * spread + rounding)
    for rows in ([last, 1, 0], [last], [2]):
        try:
            part = evaluator.log_density(points.take(x, rows))
        except (IndexError, ValueError) as error:
            if isinstance(error, InputError):
                raise
            raise InputError(
                f"The log density of {name} works on {len(whole)} points but raises {error!r} on "
                f"{len(rows)}. {BATCH_ADVICE}"
            ) from error
        with np.errstate(invalid="ignore"):
            agree = (part == whole[rows]) | (np.abs(part - whole[rows]) < allowed[rows])
        if not agree.all():
            worst = int(np.argmin(agree))
            raise InputError(
                f"The log density of {name} at {points.describe(x, rows[worst])} is "
                f"{whole[rows[worst]]} in one batch and {part[worst]} in another, so it mixes the "
                f"rows of a batch or is random. {BATCH_ADVICE}"
            )


def probe_gradient(evaluator: Evaluator, x: Points) -> None:
    """The gradient must agree with central differences, at one step size or another."""
    view = Unconstrained(Guarded(evaluator))
    values = evaluator.log_density(x)
    possible = np.flatnonzero(values > -np.inf)
    if not len(possible):
        return
    u = view.inward(points.take(x, possible))
    claimed = view.gradient(u)
    for row in range(min(2, len(u))):
        column, measured = _disagreement(view, u[row], claimed[row], _precision(values))
        if column is not None:
            raise InputError(
                f"The gradient of {type(evaluator.target).__name__} disagrees with its log density "
                f"in {_coordinate(evaluator.space, column)} at "
                f"{points.describe(x, possible[row])}: "
                f"in unconstrained coordinates it gives {claimed[row, column]:.6g}, and finite "
                f"differences give {measured:.6g}. Give the gradient of log_density itself, with "
                "no Jacobian and no change of sign."
            )


def _disagreement(
    view: Unconstrained, u: Array, claimed: Array, precision: _Precision
) -> tuple[int | None, float]:
    """A coordinate in which no step size confirms the gradient, and the slope measured there."""
    doubtful, measured = np.arange(len(u)), np.full(len(u), np.nan)
    for size in precision.steps:
        step = size * np.maximum(1.0, np.abs(u[doubtful]))
        above, below = (_shifted(view, u, doubtful, sign * step) for sign in (1, -1))
        slope = (above - below) / (2 * step)
        rounding = 4 * precision.epsilon * (np.abs(above) + np.abs(below) + 1) / step
        allowed = precision.tolerance * np.abs(slope) + 1e-9
        # Only the usual step may plead rounding error: at a tiny one, that would excuse anything.
        allowed += (size >= precision.steps[0]) * rounding
        agrees = np.abs(slope - claimed[doubtful]) <= allowed
        first = np.isfinite(slope) & np.isnan(measured[doubtful])
        measured[doubtful[first]] = slope[first]
        doubtful = doubtful[~(agrees & np.isfinite(slope))]
        if not len(doubtful):
            break
    wrong = doubtful[np.isfinite(measured[doubtful])]
    return (int(wrong[0]), float(measured[wrong[0]])) if len(wrong) else (None, np.nan)


def _shifted(view: Unconstrained, u: Array, columns: Array, steps: Array) -> Array:
    """The log density with one coordinate moved at a time, in batches of bounded size."""
    values = []
    for start in range(0, len(columns), 256):
        chosen = slice(start, start + 256)
        batch = np.tile(u, (len(columns[chosen]), 1))
        batch[np.arange(len(batch)), columns[chosen]] += steps[chosen]
        values.append(view.log_density(batch))
    return np.concatenate(values)


def _coordinate(space: Space, column: int) -> str:
    """The label of an unconstrained coordinate; its variable's, where the map mixes entries."""
    names = [
        label if isinstance(part, Real | Positive | Interval) else name
        for name, part in variables_of(space).items()
        for label in points.labels(name, part.shape)[: part.dimension]
    ]
    return names[column]
