"""The gradient of a cheap density, such as a prior, that may not have one of its own."""

import functools
from collections.abc import Callable

import numpy as np

from mcframe.core import points
from mcframe.core.target import Target
from mcframe.core.types import Array, Points
from mcframe.evaluation.capabilities import capabilities_of
from mcframe.spaces import Interval, Positive, Real
from mcframe.spaces.variables import batch_of, variables_of
from mcframe.statistics.finite_differences import either_side, slopes

_STEP = 1e-5  # as a share of a coordinate's size, or of 1 where it has no units
_BEND = 1e-6  # the second difference under which a step is short beside the density's width
_ROUNDS = 5  # of shortening a step, which can bring it to the spacing of floats


def gradient_as_prior(target: Target) -> Callable[[Points], Points]:
    """The target's own gradient, or else central differences; 0 for integers.

    The steps are taken in unconstrained coordinates, so the density is never called outside its
    space. An inexact gradient costs a Metropolis-corrected kernel some speed, but no accuracy.
    """
    offered = capabilities_of(target)
    own = offered.has_gradient and type(target).gradient is not Target.gradient
    return offered.gradient_as_prior or functools.partial(_own if own else _differenced, target)


def _own(target: Target, x: Points) -> Points:
    return points.map_points(np.asarray, target.gradient(points.read_only(x)))


def _differenced(target: Target, x: Points) -> Points:
    arrays, space = points.by_name(x), target.space
    with np.errstate(all="ignore"):
        found = {name: _by_variable(target, arrays, name) for name in variables_of(space)}
    # Beside a wall, one side has no density.
    return batch_of(space, {name: np.where(np.isfinite(s), s, 0.0) for name, s in found.items()})


def _by_variable(target: Target, arrays: Points, name: str) -> Array:
    """The gradient in one variable, with the others held."""
    space, x = target.space, arrays[name]
    part = variables_of(space)[name]
    if not part.continuous or not part.dimension:
        return np.zeros(x.shape)

    def log_density(v: Array) -> Array:
        held = points.take(arrays, np.arange(len(v)) % len(x))
        y = batch_of(space, {**held, name: part.constrain(v)[0]})
        values, inside = np.full(len(v), np.nan), space.contains(y)
        if inside.any():
            values[inside] = target.log_density(points.read_only(points.take(y, inside)))
        return values

    u = part.unconstrain(x)
    if isinstance(part, Real):
        return _in_any_units(log_density, u).reshape(x.shape)
    # These coordinates are logarithms and the like, which have no units.
    by_u = slopes(log_density, u, _STEP)
    if isinstance(part, Positive | Interval):
        rates = (part.constrain(u + _STEP)[0] - part.constrain(u - _STEP)[0]) / (2 * _STEP)
        return np.asarray(by_u.reshape(x.shape) / rates)
    # The map mixes entries, so solve rates @ gradient = by_u.
    shifts = _STEP * np.eye(u.shape[1])
    moves = [part.constrain(u + each)[0] - part.constrain(u - each)[0] for each in shifts]
    rates = np.stack(moves, axis=1).reshape(*u.shape, -1) / (2 * _STEP)
    lengths = np.linalg.norm(rates, axis=2)
    directions = np.nan_to_num(rates / lengths[:, :, None], posinf=0, neginf=0)
    return np.reshape(np.einsum("nij,nj->ni", np.linalg.pinv(directions), by_u / lengths), x.shape)


def _in_any_units(log_density: Callable[[Array], Array], u: Array) -> Array:
    """Slopes, by steps that are shortened until the log density does not bend within them."""
    # At 0 there is no size to go by, and a step that is too long is shortened like any other.
    here, steps = log_density(u)[:, None], _STEP * np.where(u == 0, 1, np.abs(u))
    for _ in range(_ROUNDS):
        above, below = either_side(log_density, u, steps)
        found, bends = (above - below) / (2 * steps), np.abs(above + below - 2 * here)
        if not (long := bends > _BEND * (1 + np.abs(above - below))).any():
            break
        steps = np.where(long, steps * np.clip(np.sqrt(_BEND / bends) / 10, 1e-3, 0.1), steps)
    return np.asarray(found)
