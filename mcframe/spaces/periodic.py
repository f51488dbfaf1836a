"""Angles, phases and times of day: numbers on a circle."""

from functools import cached_property
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator
from scipy.special import erf, erfinv

from mcframe.core.errors import InputError
from mcframe.core.points import all_per_point, rows
from mcframe.core.types import Array
from mcframe.spaces.bounds import Bounded

_NEARLY_ONE = np.nextafter(1.0, 0.0)


@attrs.frozen(init=False)
class Periodic(Bounded):
    """Arrays of numbers on a circle, on which `low` and `high` are one point.

    The density is only asked for values between the two. Summaries and diagnostics treat the
    variable as an angle.

    The map cuts the circle open, and stretches it over the line so that a uniform angle is a
    standard normal. It is one to one, so every kernel is right in it; a run moves the cut to where
    the mass is least, so that they are also quick.

    Args:
        low: A finite number, or an array with one for each coordinate.
        high: The same, one period above.
        shape: That of one point.
    """

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if not np.all((-np.inf < self.low) & (self.low < self.high) & (self.high < np.inf)):
            raise InputError(
                f"Periodic needs finite ends with low below high, as in mc.Periodic(0, 2 * np.pi), "
                f"not {self.low} and {self.high}."
            )

    def _centre(self) -> Any:
        """The point opposite the cut."""
        return (self.low + self.high) / 2

    @cached_property
    def _circle(self) -> tuple[Array, Array, Array, Array, float]:
        """Each entry's centre, period, and least and greatest value; and the log slope at u = 0."""
        centre, low, high = (
            np.broadcast_to(each, self.shape).astype(float).ravel()
            for each in (self._centre(), self.low, self.high)
        )
        log_slope = float(np.log((high - low) / np.sqrt(2 * np.pi)).sum())
        # A prior that was written for an interval may be infinite at its very ends.
        return centre, high - low, np.nextafter(low, high), np.nextafter(high, low), log_slope

    def contains(self, x: Array) -> Array:
        return all_per_point((x >= self.low) & (x <= self.high))

    def initial(self, rng: Generator, n: int) -> Array:
        return self.constrain(rng.standard_normal((n, self.dimension)))[0]

    def constrain(self, u: Array) -> tuple[Array, Array]:
        centre, period, least, greatest, log_slope = self._circle
        x = centre + period / 2 * erf(u * np.sqrt(0.5))
        x -= period * np.floor((x - least) / period)
        x = np.minimum(np.maximum(x, least), greatest)
        return x.reshape(len(u), *self.shape), log_slope - 0.5 * np.vecdot(u, u)

    def unconstrain(self, x: Array) -> Array:
        centre, period, *_ = self._circle
        share = 2 * shortest(rows(np.asarray(x, dtype=float)) - centre, period) / period
        return np.asarray(np.sqrt(2) * erfinv(np.clip(share, -_NEARLY_ONE, _NEARLY_ONE)))

    def pull_back(self, u: Array, gradient: Array) -> Array:
        slope = self._circle[1] / np.sqrt(2 * np.pi) * np.exp(-0.5 * u * u)
        result: Array = gradient.reshape(u.shape) * slope - u
        return result


@attrs.frozen
class Turned(Periodic):
    """A periodic space that is cut open opposite `centre`, which its map therefore puts at 0."""

    centre: Any = attrs.field(kw_only=True, hash=False, eq=attrs.cmp_using(eq=np.array_equal))

    def _centre(self) -> Any:
        return self.centre


def entries_of(space: Periodic, index: Any) -> Periodic:
    """The space of the entries at `index`, each cut open at the same place as in `space`."""
    arrays = attrs.asdict(space, filter=lambda field, _: field.name != "shape", recurse=False)
    return type(space)(**{k: np.broadcast_to(v, space.shape)[index] for k, v in arrays.items()})


def shortest(difference: Any, period: Any) -> Any:
    """A difference of angles, taken the short way round."""
    return difference - period * np.rint(difference / period)


def wrapped(x: Any, low: Any, high: Any) -> Any:
    """`x` moved by whole periods to between `low` and `high`. A value there is unchanged."""
    return np.clip(x - (high - low) * np.floor((x - low) / (high - low)), low, high)
