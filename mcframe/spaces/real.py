"""Real and positive arrays."""

import attrs
import numpy as np

from mcframe.core.points import all_per_point, rows
from mcframe.core.types import Array
from mcframe.spaces.space import Continuous, as_shape


@attrs.frozen
class Real(Continuous):
    """Real arrays of the given shape."""

    shape: tuple[int, ...] = attrs.field(default=(), converter=as_shape)

    def contains(self, x: Array) -> Array:
        return all_per_point(np.isfinite(x))

    def constrain(self, u: Array) -> tuple[Array, Array]:
        return u.reshape(len(u), *self.shape), np.zeros(len(u))

    def unconstrain(self, x: Array) -> Array:
        return rows(np.asarray(x, dtype=float))

    def pull_back(self, u: Array, gradient: Array) -> Array:
        return gradient.reshape(u.shape)


@attrs.frozen
class Positive(Continuous):
    """Arrays of numbers above 0. The map is x = exp(u)."""

    shape: tuple[int, ...] = attrs.field(default=(), converter=as_shape)

    def contains(self, x: Array) -> Array:
        return all_per_point((x > 0) & (x < np.inf))

    def constrain(self, u: Array) -> tuple[Array, Array]:
        log_jacobian = u[:, 0] if u.shape[1] == 1 else np.add.reduce(u, axis=1)
        return np.exp(u).reshape(len(u), *self.shape), log_jacobian

    def unconstrain(self, x: Array) -> Array:
        return rows(np.log(x))

    def pull_back(self, u: Array, gradient: Array) -> Array:
        result: Array = gradient.reshape(u.shape) * np.exp(u) + 1.0
        return result
