"""Any space as a set of named variables. An unnamed space is one variable, called "x".

These are functions and not methods, so that they take no name that a user's space might use.
"""

import functools
import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from mcframe.core import points
from mcframe.core.errors import InputError
from mcframe.core.types import Points
from mcframe.inputs.labels import is_frame
from mcframe.inputs.validation import unknown_name
from mcframe.spaces.covariance import Correlation
from mcframe.spaces.fixed import Fixed
from mcframe.spaces.integer import Integer
from mcframe.spaces.interval import Interval
from mcframe.spaces.labelled_points import by_variable
from mcframe.spaces.named import Named
from mcframe.spaces.periodic import Periodic
from mcframe.spaces.real import Positive, Real
from mcframe.spaces.space import Space


def variables_of(space: Space) -> Mapping[str, Space]:
    """The variables, under the names that a trace gives them."""
    return space.spaces if isinstance(space, Named) else {points.UNNAMED: space}


def batch_of(space: Space, arrays: Mapping[str, Any]) -> Points:
    """A batch from its arrays by name."""
    if isinstance(space, Named):
        return {name: arrays[name] for name in space.spaces}
    return arrays[points.UNNAMED]


def contains_all(space: Space, x: Points) -> bool:
    """Whether the whole batch is in the space, which is quicker to test than each point."""
    if type(space) is Real:
        inside = np.isfinite(x)
    elif type(space) is Positive:
        inside = (x > 0.0) & np.isfinite(x)
    elif type(space) is Interval:
        inside = (x > space.low) & (x < space.high)
    else:
        inside = space.contains(x)
    return bool(np.count_nonzero(inside) == inside.size)


@functools.singledispatch
def fixed_in(space: Space) -> frozenset[str]:
    """The names of the variables, or the labels of the coordinates, with only one value."""
    return frozenset()


@fixed_in.register
def _(space: Named) -> frozenset[str]:
    return frozenset(
        name + label.removeprefix(points.UNNAMED)
        for name, part in space.spaces.items()
        for label in fixed_in(part)
    )


@fixed_in.register
def _(space: Integer) -> frozenset[str]:
    pinned = np.broadcast_to(space.low == space.high, space.shape)
    if pinned.all() or not pinned.any():
        return frozenset([points.UNNAMED] if pinned.all() else [])
    return frozenset(itertools.compress(points.labels(points.UNNAMED, space.shape), pinned.flat))


@fixed_in.register
def _(space: Fixed) -> frozenset[str]:
    return frozenset([points.UNNAMED])


@fixed_in.register
def _(space: Correlation) -> frozenset[str]:
    return frozenset(points.labels(points.UNNAMED, space.shape)[:: space.size + 1])


def constants_in(space: Space) -> dict[str, Any]:
    """The values of the `Fixed` variables, which a user may leave out of a point."""
    return {name: p.value for name, p in variables_of(space).items() if isinstance(p, Fixed)}


def angles_in(space: Space) -> dict[str, Periodic]:
    """The periodic variables."""
    return {name: p for name, p in variables_of(space).items() if isinstance(p, Periodic)}


def with_variables(space: Space, changed: Mapping[str, Space]) -> Space:
    """The space with some of its variables replaced."""
    if changed and isinstance(space, Named):
        return Named(**{**space.spaces, **changed})
    return changed.get(points.UNNAMED, space)


def made_periodic(space: Space, names: Iterable[str] | str) -> Space:
    """The space in which the two ends of each of these variables are one point."""
    variables, angles = variables_of(space), {}
    for name in [names] if isinstance(names, str) or not isinstance(names, Iterable) else names:
        if not isinstance(name, str) or name not in variables:
            raise unknown_name("variable in periodic", name, variables)
        part = variables[name]
        if isinstance(part, Fixed | Periodic):
            continue
        if not (isinstance(part, Interval) and np.isfinite(part.high - part.low).all()):
            raise InputError(
                f"{name!r} cannot be periodic, as its prior lives on {part!r}. Give it a prior "
                "that spans one period, such as scipy.stats.uniform(0, 2 * np.pi)."
            )
        angles[name] = Periodic(part.low, part.high, part.shape)
    return with_variables(space, angles)


def as_batch(space: Space, x: Any, n: int, source: str) -> Points:
    """What `source` returned, as `n` points laid out as the space says."""
    variables = variables_of(space)
    if isinstance(space, Named) and is_frame(x):
        x = by_variable(variables, x, f"The columns that {source} gave")
    if points.is_named(x) and len(x) < len(variables):
        x = {name: p.copies(n) for name, p in variables.items() if isinstance(p, Fixed)} | dict(x)
    expected = batch_of(space, {name: (n, *part.shape) for name, part in variables.items()})
    if points.layout(x) != expected:
        raise InputError(
            f"{source} gave shape {points.layout(x)}, but {n} points of {space!r} have shape "
            f"{expected}."
        )
    arrays = points.by_name(x)
    return batch_of(space, {name: np.asarray(arrays[name]) for name in variables})


def cast(space: Space, x: Points) -> Points:
    """Points of the space, in its own dtypes."""
    arrays, variables = points.by_name(x), variables_of(space)
    return batch_of(
        space, {name: np.asarray(arrays[name], part.dtype) for name, part in variables.items()}
    )
