"""Arrays between two bounds."""

from functools import cached_property
from typing import Any, NamedTuple

import attrs
import numpy as np
from scipy.special import expit

from mcframe.core.errors import InputError
from mcframe.core.points import all_per_point, rows
from mcframe.core.spaces.bounds import bound, shape_within
from mcframe.core.spaces.space import Continuous, as_shape
from mcframe.core.types import Array


class _TwoSided(NamedTuple):
    """x = low + (high - low) expit(u), on some columns."""

    columns: Any
    low: Array
    high: Array

    def forward(self, u: Array) -> tuple[Array, Array]:
        # Measuring from the nearer bound keeps full precision beside either.
        width, size = self.high - self.low, np.abs(u)
        gap = width * expit(-size)
        log_slope = np.log(width) - size - 2 * np.log1p(np.exp(-size))
        return np.where(u < 0, self.low + gap, self.high - gap), log_slope

    def inverse(self, x: Array) -> Any:
        return np.log(x - self.low) - np.log(self.high - x)

    def pull_back(self, u: Array, gradient: Array) -> Any:
        return gradient * (self.high - self.low) * expit(u) * expit(-u) - np.tanh(u / 2)


class _OneSided(NamedTuple):
    """x = edge + sign exp(u), on some columns."""

    columns: Any
    edge: Array
    sign: Array

    def forward(self, u: Array) -> tuple[Array, Array]:
        return self.edge + self.sign * np.exp(u), u

    def inverse(self, x: Array) -> Any:
        return np.log(self.sign * (x - self.edge))

    def pull_back(self, u: Array, gradient: Array) -> Any:
        return gradient * self.sign * np.exp(u) + 1


@attrs.frozen
class Interval(Continuous):
    """Arrays of numbers strictly between `low` and `high`.

    A bound may be infinite, or an array with one value for each coordinate. The map is logistic
    between two finite bounds, and exponential beside one.
    """

    low: Any = bound()
    high: Any = bound()
    shape: tuple[int, ...] = attrs.field(default=(), converter=as_shape)

    def __attrs_post_init__(self) -> None:
        object.__setattr__(self, "shape", shape_within(self.low, self.high, self.shape))
        if not np.all(self.low < self.high):
            raise InputError(f"Interval needs low below high, not {self.low} and {self.high}.")

    @cached_property
    def _maps(self) -> list[_TwoSided | _OneSided]:
        low, high = (
            np.broadcast_to(side, self.shape).astype(float).ravel()
            for side in (self.low, self.high)
        )
        has_low, has_high = np.isfinite(low), np.isfinite(high)
        two, one = has_low & has_high, has_low ^ has_high
        edge, sign = np.where(has_low, low, high), np.where(has_low, 1.0, -1.0)
        maps: list[_TwoSided | _OneSided] = []
        if two.any():
            maps.append(_TwoSided(slice(None) if two.all() else two, low[two], high[two]))
        if one.any():
            maps.append(_OneSided(slice(None) if one.all() else one, edge[one], sign[one]))
        return maps

    def contains(self, x: Array) -> Array:
        return all_per_point((x > self.low) & (x < self.high))

    def constrain(self, u: Array) -> tuple[Array, Array]:
        x, log_jacobian = np.array(u, dtype=float), np.zeros(len(u))
        for each in self._maps:
            x[:, each.columns], log_slope = each.forward(u[:, each.columns])
            log_jacobian += log_slope.sum(axis=1)
        return x.reshape(len(u), *self.shape), log_jacobian

    def unconstrain(self, x: Array) -> Array:
        u = rows(np.array(x, dtype=float))
        for each in self._maps:
            u[:, each.columns] = each.inverse(u[:, each.columns])
        return u

    def pull_back(self, u: Array, gradient: Array) -> Array:
        result = np.array(gradient, dtype=float).reshape(u.shape)
        for each in self._maps:
            result[:, each.columns] = each.pull_back(u[:, each.columns], result[:, each.columns])
        return result
