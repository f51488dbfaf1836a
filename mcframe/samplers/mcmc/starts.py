"""Where the chains start."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.random import Generator

from mcframe.core import points
from mcframe.core.conversion import as_distribution
from mcframe.core.errors import InputError, SamplingError
from mcframe.core.evaluator import Evaluator
from mcframe.core.scipy_adapter import is_scipy
from mcframe.core.spaces import Integer, Named, Space
from mcframe.core.spaces.variables import as_batch, batch_of, cast, constants_in, variables_of
from mcframe.core.target import Target
from mcframe.core.types import Array, Points
from mcframe.core.validation import unknown_name

_TRIES = 1200
_TRIES_ONCE_FOUND = 30  # after which the chains that are left start beside those that were found
_TRIES_TO_FAIL = 5  # after which a function that only fails is taken to have a bug
_SCALES = (1.0, 0.1, 10.0, 1.0, 0.01, 100.0, 3.0, 1e-4, 1e3, 0.3, 30.0, 1e4, 1e-8, 1e6)


def starting_points(
    rng: Generator, evaluator: Evaluator, init: Any, chains: int | None, default: int
) -> Points:
    """A point of positive density for each chain. `init` may settle their number."""
    if init is None:
        return find_starts(rng, evaluator, evaluator.target, chains or default)
    evaluator.tally.anchored = True
    if all(isinstance(each, Target) or is_scipy(each) for each in _values(init)):
        return find_starts(rng, evaluator, as_distribution(init), chains or default)
    x = _given(evaluator.space, init, chains, default)
    _refuse(x, ~evaluator.space.contains(x), repr(evaluator.space))
    x = cast(evaluator.space, x)
    # The probe learns what a good point's warnings are. Where it fails, the user must hear why.
    if not _possible(evaluator, x).all():
        _refuse(x, ~_plainly_possible(evaluator, x), "the support: its density is 0 or NaN")
    return x


def _values(init: Any) -> list[Any]:
    return list(init.values()) if isinstance(init, Mapping) and init else [init]


def _refuse(x: Points, outside: Array, what: str) -> None:
    if outside.any():
        chain = int(np.argmax(outside))
        raise InputError(
            f"The start of chain {chain}, {points.describe(x, chain)}, is outside {what}. Change "
            "init, or leave it out."
        )


def _given(space: Space, init: Any, chains: int | None, default: int) -> Points:
    parts = variables_of(space)
    if isinstance(init, list | tuple) and init and all(isinstance(p, Mapping) for p in init):
        if any(point.keys() != init[0].keys() for point in init):
            raise InputError(f"Each point of init must have a value for {', '.join(parts)}.")
        init = {name: [point[name] for point in init] for name in init[0]}
    if isinstance(space, Named) and not isinstance(init, Mapping):
        raise InputError(
            f"init must be a dict with a value for each of {', '.join(parts)}, not {init!r}."
        )
    values = {**constants_in(space), **points.by_name(init)}
    for name in values.keys() - parts.keys():
        raise unknown_name("variable in init", name, parts)
    if missing := [name for name in parts if name not in values]:
        raise InputError(f"init has no value for {', '.join(missing)}. Give every variable one.")
    try:
        arrays = {name: np.asarray(values[name]) for name in parts}
    except ValueError as error:
        raise InputError(f"The points of init differ in shape: {init!r:.200}.") from error
    counts = [len(a) for name, a in arrays.items() if a.ndim > len(parts[name].shape)]
    n = chains or max(counts, default=0) or default
    for name, array in arrays.items():
        shape = tuple(parts[name].shape)
        if array.shape not in (shape, (n, *shape)) or array.dtype.kind not in "biuf":
            raise InputError(
                f"init gives {name!r} as {array.dtype} of shape {array.shape}. Give numbers "
                f"of shape {shape} for one point, or {(n, *shape)} for one in each of {n} chains."
            )
        arrays[name] = np.broadcast_to(array, (n, *shape)).copy()
    return batch_of(space, arrays)


def _possible(evaluator: Evaluator, x: Points) -> Array:
    with evaluator.tally.probing():
        return _plainly_possible(evaluator, x)


def _plainly_possible(evaluator: Evaluator, x: Points) -> Array:
    if evaluator.traits.has_density:
        return evaluator.log_density(x) > -np.inf
    return evaluator.space.contains(x)


def find_starts(rng: Generator, evaluator: Evaluator, source: Target, n: int) -> Points:
    """`n` points of positive density, from `source.initial` if that finds any.

    They are probes. But a function that has failed at some and worked at none is likely to have a
    bug, so it is then called where it failed, for the user to see its exception.
    """
    space, tally = evaluator.space, evaluator.tally
    suspect: Points = None

    def impossible(y: Points) -> Array:
        nonlocal suspect
        failures = tally.failed_probes
        found = _possible(evaluator, y)
        if suspect is None and tally.failed_probes > failures:
            suspect = y
        return ~found

    def draw(count: int) -> Points:
        return as_batch(
            space, source.initial(rng, count), count, f"{type(source).__name__}.initial"
        )

    x = draw(n)
    lost = impossible(x)
    for attempt in range(_TRIES):
        if not lost.any():
            break
        rows = np.flatnonzero(lost)
        if attempt >= _TRIES_ONCE_FOUND and not lost.all():
            found = points.take(x, rng.choice(np.flatnonzero(~lost), len(rows)))
            y = _scatter(rng, space, found, 0.5 ** (attempt % 40))
        elif attempt % 2:
            y = _at_scale(rng, space, len(rows), _SCALES[attempt // 2 % len(_SCALES)])
        else:
            y = draw(len(rows))
        x = points.put(x, rows, y)
        lost[rows] = impossible(y)
        if suspect is not None and lost.all() and attempt % _TRIES_ONCE_FOUND == _TRIES_TO_FAIL:
            _plainly_possible(evaluator, suspect)
    if lost.any():
        chain = int(np.argmax(lost))
        nans = f" It was NaN at {tally.failed_probes:,} points." if tally.failed_probes else ""
        raise SamplingError(
            f"No start was found for chain {chain} in {_TRIES:,} tries: the density was 0 at each, "
            f"such as {points.describe(x, chain)}.{nans} Pass init=, a point inside the "
            "support, or declare the bounds in the space."
        )
    return cast(space, x)


def _scatter(rng: Generator, space: Space, x: Points, size: float) -> Points:
    if not space.continuous:
        return x
    u = space.unconstrain(x)
    return space.constrain(u + size * rng.standard_normal(u.shape))[0]


def _at_scale(rng: Generator, space: Space, n: int, scale: float) -> Points:
    if isinstance(space, Named) and not space.continuous:
        return {name: _at_scale(rng, part, n, scale) for name, part in space.spaces.items()}
    if not (space.continuous or isinstance(space, Integer)):
        return space.initial(rng, n)
    u = scale * rng.uniform(-2, 2, (n, space.dimension))
    # A support such as x > 0 in many dimensions is never hit by signs drawn one at a time.
    sign = rng.integers(-1, 2, (n, 1))
    u = np.where(sign == 0, u, sign * np.abs(u))
    if isinstance(space, Integer):
        x = np.clip(0, space.low, space.high) + np.rint(u).reshape(n, *space.shape)
        return np.clip(x, space.low, space.high).astype(space.dtype)
    return space.constrain(u)[0]
