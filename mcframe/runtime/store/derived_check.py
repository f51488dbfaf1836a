"""Checking that a density still returns the derived values that a store holds."""

from collections.abc import Callable

import numpy as np

from mcframe.core import points
from mcframe.core.types import Array, Points
from mcframe.evaluation.return_values import Derived
from mcframe.runtime.store.identity import MismatchError

# Another machine, or another cut of the batch, may round differently, and in single precision.
_ROUNDING = 1e-5
_REPEATS = 8  # calls that must agree before a value is taken not to be random


def require_same_derived(
    x: Points, before: Derived, now: Derived, again: Callable[[Points], Derived]
) -> None:
    """Raise a `MismatchError` if a derived value at the points `x` is gone or has changed.

    A new name is allowed, as is a value that is random, such as a prediction or a timing.

    Args:
        x: The points.
        before: Their stored values, in which NaN marks one that is not known.
        now: What the density gives at `x`.
        again: Calls the density once more.
    """
    for name, old in before.items():
        if np.isnan(old).all():
            continue
        if name not in now:
            returned = ", ".join(map(repr, now)) or "none"
            raise MismatchError(f"it has the derived value {name!r}, and here there is {returned}")
        if (new := now[name]).shape != old.shape:
            raise MismatchError(
                f"the derived value {name!r} has shape {old.shape[1:]} there and {new.shape[1:]} "
                "here"
            )
        if len(changed := np.flatnonzero(~_agree(old, new))):
            # A value that is seldom anything but 0 shows its randomness only over many points.
            rows = np.union1d(changed[:_REPEATS], np.arange(len(old))[:32])
            some = points.take(x, rows)
            repeats = (again(some).get(name, np.nan) for _ in range(_REPEATS))
            if all(_agree(new[rows], each).all() for each in repeats):
                raise MismatchError(
                    f"the derived value {name!r} at {points.describe(x, changed[0])} is "
                    f"{old[changed[0]]} there and {new[changed[0]]} here"
                )


def _agree(old: Array, new: Array | float) -> Array:
    """For each point, whether the values are equal to rounding, or the old one is unknown."""
    spread = np.abs(old, out=np.zeros(old.shape), where=np.isfinite(old)).mean(axis=0)
    with np.errstate(invalid="ignore"):
        close = (old == new) | (
            np.abs(old - new) <= _ROUNDING * np.fmin(np.abs(old) + spread, 1e300)
        )
    return points.all_per_point(close | np.isnan(old))
