"""Slopes of a batch function, and the gradient of a cheap density that has none of its own."""

from collections.abc import Callable

import numpy as np

from mcframe.core import points
from mcframe.core.product import Product
from mcframe.core.scipy_adapter import Univariate
from mcframe.core.spaces import Interval, Positive, Real, Space
from mcframe.core.spaces.variables import batch_of, variables_of
from mcframe.core.target import Target
from mcframe.core.traits import traits
from mcframe.core.types import Array, Points

_STEP = 1e-6
_NUMBERS = 2**20  # in one batch of shifted points


def shifted_values(
    function: Callable[[Array], Array],
    x: Array,
    steps: Array | float,
    along: Array | None = None,
) -> Array:
    """`function` at each point of `x` `(n, d)`, moved by `steps` in each of k directions: `(n, k)`.

    `along` is k directions `(k, d)` or the indices of k coordinates; by default, all coordinates.
    `steps` broadcasts to `(n, k)`. Only the caller knows the scale that they should have.
    A batch is of bounded size, and is made of whole copies of `x`, one for each direction.
    """
    n, d = x.shape
    along = np.arange(d) if along is None else along
    steps = np.broadcast_to(steps, (n, len(along)))
    values = np.empty(steps.shape)
    copies = max(1, _NUMBERS // max(1, x.size))
    for start in range(0, len(along), copies):
        chosen = slice(start, start + copies)
        lengths = steps[:, chosen].T
        if along.ndim == 2:
            batch = x + lengths[:, :, None] * along[chosen, None]
        else:
            batch = np.tile(x, (len(lengths), 1, 1))
            batch[np.arange(len(lengths)), :, along[chosen]] += lengths
        values[:, chosen] = np.reshape(function(batch.reshape(-1, d)), lengths.shape).T
    return values


def either_side(
    function: Callable[[Array], Array],
    x: Array,
    steps: Array | float,
    along: Array | None = None,
) -> tuple[Array, Array]:
    """The `shifted_values` a step forward and a step back, in as few batches as can be."""
    along = np.arange(x.shape[1]) if along is None else along
    steps = np.broadcast_to(steps, (len(x), len(along)))
    both = shifted_values(function, x, np.hstack([steps, -steps]), np.concatenate([along, along]))
    return both[:, : len(along)], both[:, len(along) :]


def slopes(
    function: Callable[[Array], Array],
    x: Array,
    steps: Array | float,
    along: Array | None = None,
    *,
    values: Array | None = None,
) -> Array:
    """Central differences `(n, k)`; forward ones, at half the cost, given the `values` at `x`.

    The arguments are those of `shifted_values`. A slope is not finite where a value is not.
    """
    if values is None:
        (above, below), span = either_side(function, x, steps, along), 2 * steps
    else:
        above, below, span = shifted_values(function, x, steps, along), values[:, None], steps
    with np.errstate(invalid="ignore", over="ignore"):
        return np.asarray((above - below) / span)


def gradient_of(target: Target, x: Points) -> Points:
    """The target's own gradient, or else central differences; 0 for integers.

    The steps are taken in unconstrained coordinates, so the density is never called outside its
    space. An inexact gradient costs a Metropolis-corrected kernel some speed, but no accuracy.
    """
    if traits(target).has_gradient:
        return points.map_points(np.asarray, target.gradient(points.read_only(x)))
    if isinstance(target, Product):
        return {name: gradient_of(factor, x[name]) for name, factor in target.factors.items()}
    arrays, space = points.by_name(x), target.space
    with np.errstate(all="ignore"):
        if isinstance(target, Univariate) and space.continuous:
            found = {points.UNNAMED: _entry_by_entry(target._log_function, space, x)}
        else:
            found = {name: _by_variable(target, arrays, name) for name in variables_of(space)}
    # Beside a wall, one side has no density.
    return batch_of(space, {name: np.where(np.isfinite(s), s, 0.0) for name, s in found.items()})


def _entry_by_entry(log_terms: Callable[[Array], Array], space: Space, x: Array) -> Array:
    """For a sum of one term for each entry, which can all be shifted at once."""
    u = space.unconstrain(x)
    step = _STEP * np.maximum(1.0, np.abs(u))
    above, below = space.constrain(u + step)[0], space.constrain(u - step)[0]
    return np.asarray((log_terms(above) - log_terms(below)) / (above - below))


def _by_variable(target: Target, arrays: Points, name: str) -> Array:
    """The gradient in one variable, with the others held."""
    x, part = arrays[name], variables_of(target.space)[name]
    if not part.continuous:
        return np.zeros(x.shape)
    size = max(1, _NUMBERS // (part.dimension * target.space.dimension))
    batches = (points.take(arrays, slice(row, row + size)) for row in range(0, len(x), size))
    return np.concatenate([_differences(target, each, name) for each in batches]).reshape(x.shape)


def _differences(target: Target, arrays: Points, name: str) -> Array:
    space, part = target.space, variables_of(target.space)[name]
    u = part.unconstrain(arrays[name])
    n, d = u.shape
    steps = (_STEP * np.maximum(1.0, np.abs(u)))[:, :, None] * np.eye(d)
    held = points.take(arrays, np.arange(n).repeat(d))
    shifts, rises = np.zeros(()), np.zeros((n, d))
    for sign in (1, -1):
        moved = part.constrain((u[:, None] + sign * steps).reshape(n * d, d))[0]
        y = batch_of(space, {**held, name: moved})
        values, inside = np.full(n * d, np.nan), space.contains(y)
        if inside.any():
            values[inside] = target.log_density(points.read_only(points.take(y, inside)))
        shifts = shifts + sign * moved.reshape(n, d, -1)
        rises += sign * values.reshape(n, d)
    if isinstance(part, Real | Positive | Interval):
        return np.asarray(rises / np.einsum("nii->ni", shifts))
    # The map mixes entries, so solve shifts @ gradient = rises.
    lengths = np.linalg.norm(shifts, axis=2)
    directions = np.nan_to_num(shifts / lengths[:, :, None], posinf=0, neginf=0)
    return np.asarray(np.einsum("nij,nj->ni", np.linalg.pinv(directions), rises / lengths))
