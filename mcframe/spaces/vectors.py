"""Vectors whose entries constrain each other."""

import numbers
from typing import Any

import attrs
import numpy as np

from mcframe.core.errors import InputError
from mcframe.core.types import Array
from mcframe.inputs.validation import counting_from
from mcframe.spaces.space import Continuous


def _sums_to_the_end(array: Array) -> Array:
    return np.cumsum(array[:, ::-1], axis=1)[:, ::-1]


@attrs.frozen
class Simplex(Continuous):
    """Vectors of `size` positive numbers that sum to 1.

    A density on it is taken with respect to the first `size - 1` entries, as the Dirichlet's is.
    The map is the inverse isometric log-ratio, x = softmax(Hu) with H the Helmert basis, which
    treats all entries alike.
    """

    size: int = attrs.field(validator=counting_from(2))

    @property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return (self.size,)

    @property
    def dimension(self) -> int:
        return self.size - 1

    def contains(self, x: Array) -> Array:
        inside: Array = (x > 0).all(axis=1) & (np.abs(x.sum(axis=1) - 1) < 1e-9)
        return inside

    def constrain(self, u: Array) -> tuple[Array, Array]:
        k = np.arange(1, self.size)
        weights = u / np.sqrt(k * (k + 1))
        log_x = np.zeros((len(u), self.size))
        log_x[:, :-1] = _sums_to_the_end(weights)
        log_x[:, 1:] -= k * weights
        log_x -= log_x.max(axis=1, keepdims=True)
        log_x -= np.log(np.exp(log_x).sum(axis=1, keepdims=True))
        return np.exp(log_x), log_x.sum(axis=1) + 0.5 * np.log(self.size)

    def unconstrain(self, x: Array) -> Array:
        return self._project(np.log(x))

    def pull_back(self, u: Array, gradient: Array) -> Array:
        x, _ = self.constrain(u)
        by_log = gradient * x + 1
        return self._project(by_log - x * by_log.sum(axis=1, keepdims=True))

    def _project(self, y: Array) -> Array:
        k = np.arange(1, self.size)
        result: Array = (np.cumsum(y, axis=1)[:, :-1] - k * y[:, 1:]) / np.sqrt(k * (k + 1))
        return result


def _as_low(low: Any) -> float:
    if not (isinstance(low, numbers.Real) and float(low) < np.inf):
        raise InputError(f"Ordered's low must be one number below infinity, not {low!r}.")
    return float(low)


@attrs.frozen
class Ordered(Continuous):
    """Strictly increasing vectors of `size` reals, all above `low`.

    The map takes the log of each gap, and of the first entry's height above a finite `low`.
    """

    size: int = attrs.field(validator=counting_from(1))
    low: float = attrs.field(default=-np.inf, kw_only=True, converter=_as_low)

    @property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return (self.size,)

    def contains(self, x: Array) -> Array:
        rising = (x[:, 1:] > x[:, :-1]).all(axis=1)
        return np.asarray(rising & (x[:, 0] > self.low) & (x[:, -1] < np.inf))

    def constrain(self, u: Array) -> tuple[Array, Array]:
        if self.low > -np.inf:
            return self.low + np.exp(u).cumsum(axis=1), u.sum(axis=1)
        gaps = np.concatenate([u[:, :1], np.exp(u[:, 1:])], axis=1)
        return gaps.cumsum(axis=1), u[:, 1:].sum(axis=1)

    def unconstrain(self, x: Array) -> Array:
        first = np.log(x[:, :1] - self.low) if self.low > -np.inf else x[:, :1]
        return np.concatenate([first, np.log(np.diff(x, axis=1))], axis=1)

    def pull_back(self, u: Array, gradient: Array) -> Array:
        result = _sums_to_the_end(np.asarray(gradient, dtype=float))
        logs = slice(0 if self.low > -np.inf else 1, None)
        result[:, logs] = result[:, logs] * np.exp(u[:, logs]) + 1
        return result
