"""Where the chains start."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.random import Generator

from mcframe.core import points
from mcframe.core.errors import InputError, SamplingError
from mcframe.core.target import Target
from mcframe.core.types import Array, Points
from mcframe.evaluation.evaluator import Evaluator
from mcframe.evaluation.rounding import stand_in_advice, stand_ins
from mcframe.evaluation.tally import Tally
from mcframe.inputs.labels import is_frame, is_series
from mcframe.inputs.validation import unknown_name
from mcframe.spaces import Integer, Named, Space
from mcframe.spaces.labelled_points import along_axes, by_variable
from mcframe.spaces.variables import as_batch, batch_of, cast, constants_in, variables_of
from mcframe.targets.conversion import as_distribution
from mcframe.targets.observed_model import labels_along
from mcframe.targets.scipy.adapter import is_scipy

_TRIES = 1200
_TRIES_ONCE_FOUND = 30  # after which the chains that are left start beside those that were found
_TRIES_TO_FAIL = 5  # after which a function that only fails is taken to have a bug
_SCALES = (1.0, 0.1, 10.0, 1.0, 0.01, 100.0, 3.0, 1e-4, 1e3, 0.3, 30.0, 1e4, 1e-8, 1e6)
_DECADES = 100  # either side of 1, over which scales are drawn where those common ones fail


def starting_points(
    rng: Generator, evaluator: Evaluator, init: Any, chains: int | None, default: int
) -> Points:
    """A point of positive density for each chain. `init` may settle their number."""
    if init is None:
        return find_starts(rng, evaluator, evaluator.target, chains or default)
    evaluator.tally.anchored = True
    init = _by_label(evaluator.target, init)
    if all(isinstance(each, Target) or is_scipy(each) for each in _values(init)):
        return find_starts(rng, evaluator, as_distribution(init), chains or default)
    x = _given(evaluator.space, init, chains, default)
    _refuse(x, ~evaluator.space.contains(x), repr(evaluator.space))
    x = cast(evaluator.space, x)
    if evaluator.is_noisy:  # An estimate of 0 does not show that a point is impossible.
        with evaluator.tally.probing():
            impossible = evaluator.log_parts(x)[0] == -np.inf
        _refuse(x, impossible, "the support of the prior")
        return x
    # The probe learns what a good point's warnings are. Where it fails, the user must hear why.
    with evaluator.tally.probing():
        possible = _possible(evaluator, x)
    if not possible.all():
        given = "".join(f", or its log is {level:g}" for level in evaluator.tally.stand_ins)
        _refuse(x, ~_possible(evaluator, x), f"the support: its density is 0 or NaN{given}")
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


def _by_label(target: Target, init: Any) -> Any:
    """`init` with each pandas object in it put in the target's own order."""
    if isinstance(init, list | tuple):
        return [each if np.isscalar(each) else _by_label(target, each) for each in init]
    if is_series(init) or is_frame(init):
        if isinstance(target.space, Named):
            return by_variable(variables_of(target.space), init, "init")
        if any(str(each).startswith(f"{points.UNNAMED}[") for each in init.axes[-1]):
            return by_variable(variables_of(target.space), init, "init")[points.UNNAMED]
    arrays = {
        name: along_axes(each, labels_along(target, name), f"init's {name!r}")
        for name, each in points.by_name(init).items()
    }
    return arrays if points.is_named(init) else arrays[points.UNNAMED]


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
    if evaluator.capabilities.has_density:
        return evaluator.log_density(x) > -np.inf
    return evaluator.space.contains(x)


class _Judge:
    """Tells which candidates can be starts. They are probes, so their failures are forgiven.

    Attributes:
        suspect: The first batch in which the function failed.
        plateaus: Numbers such as -99999, which may stand for "impossible" or be a constant.
    """

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator = evaluator
        self.suspect: Points = None
        self.plateaus: set[float] = set()

    def unfit(self, x: Points) -> Array:
        evaluator, tally = self._evaluator, self._evaluator.tally
        if not evaluator.capabilities.has_density:
            return ~evaluator.space.contains(x)
        failures = tally.failed_probes
        with tally.probing():
            prior, likelihood = evaluator.log_parts(x)
        if self.suspect is None and tally.failed_probes > failures:
            self.suspect = x
        if evaluator.space.continuous:
            self.plateaus.update(stand_ins(likelihood, x))
        return np.asarray((prior + likelihood == -np.inf) | np.isin(likelihood, [*self.plateaus]))


def find_starts(rng: Generator, evaluator: Evaluator, source: Target, n: int) -> Points:
    """`n` points of positive density, from `source.initial` if that finds any."""
    space, judge = evaluator.space, _Judge(evaluator)

    def draw(count: int, attempt: int) -> Points:
        """From the source and at another scale, in turn."""
        if not attempt % 2:
            name = f"{type(source).__name__}.initial"
            return as_batch(space, source.initial(rng, count), count, name)
        turn, place = divmod(attempt // 2, len(_SCALES))
        return _at_scale(rng, space, count, None if turn % 2 else _SCALES[place])

    first = x = draw(n, 0)
    lost, lucky = judge.unfit(x), 0
    for attempt in range(1, _TRIES):
        if not lost.any():
            break
        rows = np.flatnonzero(lost)
        if lost.all():
            if judge.suspect is not None and attempt % _TRIES_ONCE_FOUND == _TRIES_TO_FAIL:
                _possible(evaluator, judge.suspect)  # for the user to see its exception
            y, lucky = draw(n, attempt), attempt
        elif (beyond := attempt - lucky - _TRIES_ONCE_FOUND) <= 0:
            y = draw(len(rows), lucky)
        else:
            found = points.take(x, rng.choice(np.flatnonzero(~lost), len(rows)))
            y = _scatter(rng, space, found, 0.5 ** (beyond % 40))
        x = points.put(x, rows, y)
        lost[rows] = judge.unfit(y)
    if lost.all() and judge.plateaus and _possible(evaluator, first).all():
        return cast(space, first)
    if lost.any():
        raise _no_start(evaluator.tally, first, int(np.argmax(lost)), judge.plateaus)
    return cast(space, x)


def _no_start(tally: Tally, x: Points, chain: int, plateaus: set[float]) -> SamplingError:
    opening = f"No start was found for chain {chain} in {_TRIES:,} tries"
    for level in (*tally.stand_ins, *plateaus):
        return SamplingError(f"{opening}. {stand_in_advice(level)}")
    nans = f" It was NaN or +inf at {tally.failed_probes:,} points." if tally.failed_probes else ""
    return SamplingError(
        f"{opening}: the density was 0 at each, such as {points.describe(x, chain)}.{nans} Pass "
        "init=, a point inside the support, or declare the bounds in the space."
    )


def _scatter(rng: Generator, space: Space, x: Points, share: float) -> Points:
    if not space.continuous:
        return x
    u = space.unconstrain(x)
    return space.constrain(u * (1 + share * rng.standard_normal(u.shape)))[0]


def _at_scale(rng: Generator, space: Space, n: int, scale: float | None) -> Points:
    """Points of about this size; with None, of any size in some of their coordinates."""
    if isinstance(space, Named) and not space.continuous:
        return {name: _at_scale(rng, part, n, scale) for name, part in space.spaces.items()}
    if not (space.continuous or isinstance(space, Integer)):
        return space.initial(rng, n)
    u = rng.uniform(-2, 2, (n, space.dimension))
    if scale is None:
        # Integers end near 1e18, and a point's coordinates share a size or have the usual one.
        decades = rng.uniform(-1, 1, (n, 1)) * (18 if isinstance(space, Integer) else _DECADES)
        u *= 10 ** (decades * (rng.random(u.shape) < rng.choice([0.5, 1], (n, 1))))
    else:
        u *= scale
    # A support such as x > 0 in many dimensions is never hit by signs drawn one at a time.
    sign = rng.integers(-1, 2, (n, 1))
    u = np.where(sign == 0, u, sign * np.abs(u))
    if isinstance(space, Integer):
        x = np.clip(0, space.low, space.high) + np.rint(u).reshape(n, *space.shape)
        return np.clip(x, space.low, space.high).astype(space.dtype)
    return space.constrain(u)[0]
