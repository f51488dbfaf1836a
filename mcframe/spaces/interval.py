"""Arrays between two bounds."""

from functools import cached_property
from typing import Any, NamedTuple

import attrs
import numpy as np
from scipy.special import expit

from mcframe.core.errors import InputError
from mcframe.core.points import all_per_point, rows
from mcframe.core.types import Array
from mcframe.spaces.bounds import Bounded, bounds_of
from mcframe.spaces.space import Continuous


@attrs.frozen(eq=False)
class _Logistic:
    """x = low + (high - low) expit(u).

    Floats are densest about 0, so x is measured from whichever of the bounds and their middle is
    nearest to that. This class measures from `low`.
    """

    low: Array
    high: Array
    width: Array
    log_width: float

    @classmethod
    def between(cls, low: Array, high: Array) -> "_Logistic":
        return cls(low, high, high - low, float(np.log(high - low).sum()))

    def forward(self, u: Array) -> tuple[Array, Array]:
        size = np.abs(u)
        log_slopes = -2.0 * np.log1p(np.exp(-size)) - size
        return self.place(u), np.add.reduce(log_slopes, axis=1, initial=self.log_width)

    def place(self, u: Array) -> Any:
        return self.low + self.width * expit(u)

    def inverse(self, x: Array) -> Any:
        return np.log(x - self.low) - np.log(self.high - x)

    def pull_back(self, u: Array, gradient: Array) -> Any:
        above, below = expit(u), expit(-u)
        return (gradient * self.width * below - 1.0) * above + below


class _FromHigh(_Logistic):
    """The logistic map with x measured down from `high`, for when that bound is nearest to 0."""

    def place(self, u: Array) -> Any:
        return self.high - self.width * expit(-u)


class _FromMiddle(_Logistic):
    """The logistic map with x measured from the middle, for when that is nearest to 0."""

    def place(self, u: Array) -> Any:
        return (self.low + self.high + self.width * np.tanh(u / 2)) / 2

    def inverse(self, x: Array) -> Any:
        offset = 2 * x - (self.low + self.high)
        gap = np.minimum(x - self.low, self.high - x)
        return np.copysign(np.log1p(np.abs(offset) / gap), offset)


class _Exponential(NamedTuple):
    """x = edge + sign exp(u)."""

    edge: Array
    sign: Array

    @classmethod
    def between(cls, low: Array, high: Array) -> "_Exponential":
        return cls(np.where(low > -np.inf, low, high), np.where(low > -np.inf, 1.0, -1.0))

    def forward(self, u: Array) -> tuple[Array, Array]:
        return self.edge + self.sign * np.exp(u), np.add.reduce(u, axis=1)

    def inverse(self, x: Array) -> Any:
        return np.log(self.sign * (x - self.edge))

    def pull_back(self, u: Array, gradient: Array) -> Any:
        return gradient * self.sign * np.exp(u) + 1


_Map = _Logistic | _Exponential


@attrs.frozen(init=False)
class Interval(Bounded, Continuous):
    """Arrays of numbers strictly between `low` and `high`.

    A bound may be infinite, or an array with one value for each coordinate. The map is logistic
    between two finite bounds, and exponential beside one.
    """

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if not np.all(self.low < self.high):
            raise InputError(f"Interval needs low below high, not {self.low} and {self.high}.")

    @cached_property
    def _maps(self) -> list[tuple[Array, _Map]]:
        """Each kind of map that is needed, with its columns."""
        low, high = map(np.ravel, bounds_of(self))
        sides = np.isfinite([low, high]).sum(axis=0)
        with np.errstate(invalid="ignore"):
            origin = np.abs([low, high, (low + high) / 2]).argmin(axis=0)
        kinds: dict[type[_Map], Array] = {
            kind: (sides == 2) & (origin == index)
            for index, kind in enumerate((_Logistic, _FromHigh, _FromMiddle))
        }
        kinds[_Exponential] = sides == 1
        return [
            (np.flatnonzero(mask), kind.between(low[mask], high[mask]))
            for kind, mask in kinds.items()
            if mask.any()
        ]

    @cached_property
    def _only(self) -> _Map | None:
        """The map of all the columns if they share one, which is quicker; otherwise None."""
        return next((each for columns, each in self._maps if len(columns) == self.dimension), None)

    def contains(self, x: Array) -> Array:
        return all_per_point((x > self.low) & (x < self.high))

    def constrain(self, u: Array) -> tuple[Array, Array]:
        if (only := self._only) is not None:
            x, log_jacobian = only.forward(u)
        else:
            x, log_jacobian = np.array(u, dtype=float), np.zeros(len(u))
            for columns, each in self._maps:
                x[:, columns], term = each.forward(u[:, columns])
                log_jacobian += term
        return x.reshape(len(u), *self.shape), log_jacobian

    def unconstrain(self, x: Array) -> Array:
        u = rows(np.array(x, dtype=float))
        for columns, each in self._maps:
            u[:, columns] = each.inverse(u[:, columns])
        return u

    def pull_back(self, u: Array, gradient: Array) -> Array:
        if (only := self._only) is not None:
            return only.pull_back(u, gradient.reshape(u.shape))  # type: ignore[no-any-return]
        result = np.array(gradient, dtype=float).reshape(u.shape)
        for columns, each in self._maps:
            result[:, columns] = each.pull_back(u[:, columns], result[:, columns])
        return result
