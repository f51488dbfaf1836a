"""Log densities too large for their last digits: -1e100 for "impossible", and coarse rounding."""

from collections.abc import Callable

import numpy as np

from mcframe.core import points
from mcframe.core.types import Array, Points

# Below this, doubles cannot tell apart two log densities that differ by 1.
ABSURD = -(2.0**53)
# Steps of this size in the log density begin to show in an sd, at about a percent.
_COARSE = 0.5
_SINGLE_IS_COARSE = _COARSE * 2.0**23  # from this size on
_MILDEST_STAND_IN = -9999
_DOUBLINGS, _HALVINGS = 6, 20  # of a distance in the posterior, in search of a jump
_LARGEST = float(np.finfo(np.float32).max), float(np.finfo(float).max)


def looks_written(value: float) -> bool:
    """Whether it is a number that a person would return for "impossible": -1e100, -99999."""
    if not -np.inf < value <= _MILDEST_STAND_IN:
        return False
    if -value in _LARGEST or -2 * value in _LARGEST:
        return True
    # It may be half of a chi-square, or have passed through single precision.
    with np.errstate(over="ignore"):
        written = float(f"{value:.2e}")
        return value in (written, written + 1, float(np.float32(written)))


def stand_ins(values: Array, x: Points) -> list[float]:
    """The written numbers among `values` that two different points share."""
    found = []
    levels, counts = np.unique(values[values <= _MILDEST_STAND_IN], return_counts=True)
    for level in filter(looks_written, levels[counts > 1].tolist()):
        there = points.take(x, values == level)
        if points.differ(there, points.take(there, [0])).any():
            found.append(level)
    return found


def highest_levels(known: tuple[float, ...], values: Array) -> tuple[float, ...] | None:
    """The two highest values so far; None once a value has shown that rounding is fine."""
    finite = values[np.isfinite(values)]
    if (np.abs(finite) < _SINGLE_IS_COARSE).any() or (finite % _COARSE).any():
        return None
    return tuple(np.unique([*known, *finite])[:-3:-1].tolist())


def coarseness(levels: tuple[float, ...] | None, *, failed: bool) -> str | None:
    """The warning for a run's `highest_levels`. A flat density is sound unless the run `failed`."""
    if not levels:
        return None
    top = levels[0]
    if looks_written(top) and len(levels) == 1 and (failed or top <= ABSURD):
        return stand_in_advice(top)
    with np.errstate(over="ignore"):
        single = all(float(np.float32(level)) == level for level in levels)
    step = abs(float(np.spacing(np.float32(top) if single else top)))
    if step < _COARSE or (len(levels) == 1 and not failed and top > ABSURD):
        return None
    return rounding_advice(top, step, single=single)


def single_step(log_density: Callable[[Array], Array], u: Array, height: float) -> float:
    """The size of a step that single precision leaves in the log density near `u`, or 0.

    A term in double precision, such as a prior, hides such steps from `highest_levels`. So this
    goes downhill from one point, through another, and then halves its way to a jump.
    """
    step = float(np.spacing(np.float32(min(abs(height), _LARGEST[0] / 2))))
    if step < _COARSE or not (direction := u[-1] - u[0]).any():
        return 0.0

    def at(distance: float) -> tuple[float, float]:
        return distance, log_density((u[0] + distance * direction)[None])[0]

    near, far = at(0), at(1)
    for _ in range(_DOUBLINGS):
        if abs(far[1] - near[1]) < step:
            far = at(2 * far[0])
    for _ in range(_HALVINGS):
        if abs(far[1] - near[1]) < step / 4:
            return 0.0
        middle = at((near[0] + far[0]) / 2)
        # Beyond a wall the difference is infinite, and says nothing.
        inner = far[1] == -np.inf or abs(middle[1] - near[1]) >= abs(far[1] - middle[1])
        near, far = (near, middle) if inner else (middle, far)
    jump = abs(far[1] - near[1])
    return next((each for each in (step / 2, step, 2 * step) if abs(jump / each - 1) < 0.01), 0.0)


def rounding_advice(size: float, step: float, *, single: bool) -> str:
    """For a log density of about `size` that is rounded to multiples of `step`."""
    return (
        f"The log density is about {size:.3g} at its highest, where "
        f"{'single precision (float32)' if single else 'double precision'} rounds it to steps of "
        f"{step:.3g}. That hides the posterior's shape, so the draws are wrong. "
        f"{'Compute it in float64, or leave' if single else 'Leave'} out its constant terms before "
        "summing."
    )


def stand_in_advice(value: float) -> str:
    """For a density that is `value` wherever it was tried."""
    return (
        f"The log density is {value:.6g} at every point that was tried, as if that stood for "
        '"impossible". Return -inf there, and pass init=, a point inside the support, or declare '
        "the bounds in the space."
    )
