"""Tests of a target's functions, made before the first step."""

import copy
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from mcframe.core import points
from mcframe.core.capabilities import Capabilities
from mcframe.core.errors import InputError
from mcframe.core.types import Array, Points
from mcframe.evaluation.calling import Functions
from mcframe.evaluation.capabilities import capabilities_of
from mcframe.evaluation.evaluator import Evaluator
from mcframe.evaluation.mapped_view import Mapped, unconstrained
from mcframe.evaluation.return_values import BATCH_ADVICE
from mcframe.evaluation.rounding import rounding_advice, single_step
from mcframe.evaluation.undeclared_noise import describe_noise, may_be_noisy, refuse_noise
from mcframe.evaluation.views import TargetView
from mcframe.spaces import Interval, Positive, Real, Space
from mcframe.spaces.variables import variables_of
from mcframe.statistics.finite_differences import either_side


class _Precision(NamedTuple):
    """What can be asked of a density that is computed in one kind of float."""

    epsilon: float
    tolerance: float  # of a finite difference, relative to the slope
    steps: tuple[float, ...]  # tried in turn, as shares of a coordinate's size


_DOUBLE = _Precision(2.0**-52, 1e-3, (1e-5, 1e-7, 1e-3, 1e-9, 1e-11, 1e-1, 1e-13))
_SINGLE = _Precision(2.0**-23, 1e-2, (1e-3, 1e-2, 1e-4, 1e-5, 1e-7, 1e-1))

_NEAR = 1e-2  # how far made-up points lie from a start, as a share of its size
_AT_ZERO = 1e-2  # the size that a coordinate is taken to have if every start has it at 0
_WIDENINGS = 6  # each by a factor of 10
_OWN_ADVICE = "Give the gradient of log_density itself, with no Jacobian and no change of sign."
_AUTOMATIC_ADVICE = (
    "JAX made that gradient. A NaN in it usually comes from values that a mask or jnp.where hides, "
    "as JAX differentiates those too: fill missing data with harmless numbers, and guard the "
    "argument of a log or a root as well as its result. A wrong number comes from stop_gradient, "
    "a custom derivative or rounding."
)


def _precision(values: Array) -> _Precision:
    with np.errstate(over="ignore"):
        return _SINGLE if np.array_equal(values, values.astype(np.float32)) else _DOUBLE


def probe_target(
    evaluator: Evaluator, start: Points, *, needs_exact: str = "this method needs an exact density"
) -> None:
    """Raise an `InputError` if the density is noisy or mixes rows, or the user's gradient is wrong.

    A wrong gradient that a library made is dropped instead: see `Tally.gradient_dropped`.

    Args:
        evaluator: Of the target.
        start: Points at which its density is positive.
        needs_exact: Why the method is not right for a noisy density, or "" if it is.
    """
    if evaluator.is_noisy or not evaluator.capabilities.has_density:
        return
    # A test that compares two calls fails on any noise, so the cause need only be sought then.
    try:
        _probe_functions(evaluator, start)
    except InputError:
        if not (found := noise_near(evaluator, start)):
            raise
    else:
        is_compared = not capabilities_of(evaluator.target).independent_rows
        found = noise_near(evaluator, start) if needs_exact and not is_compared else ""
    if needs_exact:
        refuse_noise(found, needs_exact)


def noise_near(evaluator: Evaluator, start: Points) -> str:
    """How two calls differ at a few points about `start`, or "" if they agree."""
    if not may_be_noisy(evaluator):
        return ""
    return describe_noise(evaluator, _near(np.random.default_rng(0), evaluator.space, start))


def _probe_functions(evaluator: Evaluator, start: Points) -> None:
    target = evaluator.target
    wants_rows = not capabilities_of(target).independent_rows
    wants_gradient = capabilities_of(target).has_gradient and target.space.continuous
    is_users = not type(target).__mcframe_capabilities__.__module__.startswith("mcframe.")
    if not (wants_rows or wants_gradient or is_users):
        return
    # A generator of its own leaves the run's draws the same with and without these tests.
    x = _near(np.random.default_rng(0), target.space, start)
    with evaluator.tally.probing():
        if wants_rows:
            _probe_rows_apart(evaluator, x)
        if wants_gradient and (fault := gradient_fault(evaluator, x)):
            if not evaluator.capabilities.automatic_gradient:
                raise InputError(fault)
            evaluator.tally.gradient_dropped = fault
        if is_users and not evaluator.tally.gradient_dropped:
            _probe_offers(evaluator, x)


def _probe_offers(evaluator: Evaluator, x: Points) -> None:
    """What a user's target offers in place of its log density must give the same values."""
    target, offered = evaluator.target, evaluator.capabilities
    if not len(rows := np.flatnonzero(evaluator.log_density(x) > -np.inf)):
        return
    x, space, found = points.take(x, rows), evaluator.space, dict[str, Array]()
    if evaluator.has_prior or offered.log_density:
        found["log_likelihood plus the prior" if evaluator.has_prior else "own log_density"] = (
            evaluator.log_density(x)
        )
    if offered.value_and_gradient:
        found["value_and_gradient"] = evaluator.log_density_and_gradient(x)[0]
    if offered.unconstrained_value_and_gradient:
        u = space.unconstrain(x)
        found["unconstrained_value_and_gradient"] = (
            evaluator.unconstrained(u)[0] - space.constrain(u)[1]
        )
    evaluator.tally.spend(len(rows))
    plain = Functions(target, Capabilities()).log_density(x)[0]
    for name, values in found.items():
        if not np.allclose(values, plain, rtol=1e-5, atol=1e-5):
            raise InputError(
                f"The capabilities of {type(target).__name__} do not match its density. At "
                f"{points.describe(x, 0)} and nearby, log_density gives {plain}, and their {name} "
                f"gives {values}."
            )


def probe_rounding(evaluator: Evaluator, x: Points, height: float) -> str | None:
    """A warning if a term of the log density, which is about `height` at `x`, is too coarse.

    The evaluator sees for itself where the whole of it is.
    """
    space = evaluator.space
    is_exact = evaluator.capabilities.has_density and not evaluator.is_noisy
    if not (space.continuous and is_exact) or evaluator.tally.levels:
        return None
    with evaluator.tally.probing():
        step = single_step(
            lambda u: evaluator.log_density(space.constrain(u)[0]), space.unconstrain(x), height
        )
    return rounding_advice(height, step, single=True) if step else None


def _near(rng: Generator, space: Space, start: Points) -> Points:
    """A few distinct points, even if all chains start at one."""
    x = points.take(start, np.arange(5) % points.count(start))
    if space.continuous:
        u = space.unconstrain(x)
        others = space.constrain(u + _NEAR * rng.standard_normal(u.shape) * _sizes(space, u))[0]
    else:
        others = space.initial(rng, 5)
    return points.concatenate([others, points.take(x, slice(2))])


def _sizes(space: Space, u: Array) -> Array:
    """Each coordinate's size, which is all that is known of its scale."""
    parts = variables_of(space).values()
    has_units = np.repeat([isinstance(p, Real) for p in parts], [p.dimension for p in parts])
    sizes = np.abs(u).max(axis=0)
    # The others are logarithms and the like.
    return np.where(has_units, np.where(sizes > 0, sizes, _AT_ZERO), np.maximum(sizes, 1))


def _probe_rows_apart(evaluator: Evaluator, x: Points) -> None:
    """Points of nearly one density have it however their rows are mixed, so spread them."""
    space, values = evaluator.space, evaluator.log_density(x)
    for _ in range(_WIDENINGS if space.continuous else 0):
        if not (np.isfinite(values).all() and np.ptp(values) < 1):
            break
        u = space.unconstrain(x)
        wider = space.constrain(u[-1] + 10 * (u - u[-1]))[0]
        if np.isfinite(there := evaluator.log_density(wider)).sum() < 2:
            break
        x, values = wider, there
    probe_rows(evaluator, x, values)


def probe_rows(evaluator: Evaluator, x: Points, whole: Array | None = None) -> None:
    """A point's density must not depend on the batch that it comes in."""
    name = type(evaluator.target).__name__
    whole = evaluator.log_density(x) if whole is None else whole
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


def gradient_fault(evaluator: Evaluator, x: Points) -> str:
    """How the gradient differs from central differences at every step size, if it does."""
    evaluator = copy.copy(evaluator)
    evaluator.fills_gaps = False  # Gaps at the start are taken to be everywhere, and too costly.
    view = unconstrained(TargetView(evaluator))
    values = evaluator.log_density(x)
    possible = np.flatnonzero(values > -np.inf)
    if not len(possible):
        return ""
    u = view.inward(points.take(x, possible))
    claimed, sizes = view.gradient(u), _sizes(evaluator.space, u)
    for row in range(min(2, len(u))):
        column, measured = _disagreement(
            view, u[row], sizes, claimed[row], _precision(values), _examined(evaluator.space)
        )
        if column is not None:
            advice = _AUTOMATIC_ADVICE if evaluator.capabilities.automatic_gradient else _OWN_ADVICE
            return (
                f"The gradient of {type(evaluator.target).__name__} disagrees with its log density "
                f"in {_coordinate(evaluator.space, column)} at "
                f"{points.describe(x, possible[row])}: "
                f"in unconstrained coordinates it gives {claimed[row, column]:.6g}, and finite "
                f"differences give {measured:.6g}. {advice}"
            )
    return ""


def _examined(space: Space, most: int = 1000) -> Array:
    """At most so many coordinates of each variable, as testing all d of them takes d² work."""
    counts = [part.dimension for part in variables_of(space).values()]
    ends = zip(np.cumsum(counts), counts, strict=True)
    return np.concatenate(
        [np.linspace(end - n, end - 1, min(n, most), dtype=int) for end, n in ends]
    )


def _disagreement(
    view: Mapped,
    u: Array,
    sizes: Array,
    claimed: Array,
    precision: _Precision,
    doubtful: Array,
) -> tuple[int | None, float]:
    """A coordinate in which no step confirms the gradient and two agree on another slope."""
    slopes, roundings = np.full((2, len(precision.steps), len(u)), np.nan)
    for share, slope, rounding in zip(precision.steps, slopes, roundings, strict=True):
        step = share * sizes[doubtful]
        (above,), (below,) = either_side(view.log_density, u[None], step, doubtful)
        slope[doubtful] = np.where(np.isfinite(above + below), above - below, np.nan) / (2 * step)
        rounding[doubtful] = precision.epsilon * (np.abs(above) + np.abs(below) + 1) / step
        agrees = np.abs(slope - claimed) <= precision.tolerance * np.abs(slope)
        if not len(doubtful := doubtful[~agrees[doubtful]]):
            break
    for column in doubtful:
        found, rounding = slopes[:, column], roundings[:, column]
        gap = np.abs(found - claimed[column]) if np.isfinite(claimed[column]) else np.inf
        # What each pair of steps leaves in doubt: their difference, and their rounding.
        doubt = np.abs(found - found[:, None]) + np.maximum(rounding, rounding[:, None])
        np.fill_diagonal(doubt, np.inf)
        if (sure := (4 * doubt < gap).any(axis=0)).any():
            return int(column), float(found[np.argmax(sure)])
    return None, np.nan


def _coordinate(space: Space, column: int) -> str:
    """The label of an unconstrained coordinate; its variable's, where the map mixes entries."""
    names = [
        label if isinstance(part, Real | Positive | Interval) else name
        for name, part in variables_of(space).items()
        for label in points.labels(name, part.shape)[: part.dimension]
    ]
    return names[column]
