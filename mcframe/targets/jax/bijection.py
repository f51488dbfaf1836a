"""A `JaxSpace`'s map, compiled for batches of rows."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcframe.core.errors import InputError
from mcframe.targets.jax.batches import Batched

_Map = Callable[[Any], Any]
ROUND_TRIP = 1e-6  # the change, as a share of its largest entry, that a point may come back with


def round_trip(forward: _Map, inverse: _Map, x: Any, allowed: float) -> tuple[Any, Any]:
    """Whether `x` is in the map's image, and its vector."""
    u = jnp.ravel(inverse(x))
    change = jnp.abs(forward(u)[0] - x).max()
    return jnp.isfinite(u).all() & (change <= allowed * jnp.abs(x).max()), u


class Bijection:
    """Each part is compiled when it is first used."""

    def __init__(self, forward: _Map, inverse: _Map, size: int) -> None:
        self._forward, self._inverse, self._size = forward, inverse, size
        with jax.enable_x64(True):
            result = jax.eval_shape(forward, jax.ShapeDtypeStruct((size,), np.float64))
        if not (isinstance(result, tuple) and len(result) == 2 and not result[1].shape):
            raise InputError(
                "JaxSpace's forward must return a point and one number, the log of the Jacobian's "
                f"determinant, not {result!r:.120}."
            )
        self.shape: tuple[int, ...] = result[0].shape

    @functools.cached_property
    def forward(self) -> Batched:
        """From u to log |dx/du| and x."""

        def row(u: Any) -> Any:
            x, log_jacobian = self._forward(u)
            return jnp.append(log_jacobian, x)

        return Batched(row, self._size, minor=True)

    @functools.cached_property
    def backward(self) -> Batched:
        """From x to whether it is inside, and u."""

        def row(x: Any) -> Any:
            found = round_trip(self._forward, self._inverse, x.reshape(self.shape), ROUND_TRIP)
            return jnp.append(*found)

        return Batched(row, math.prod(self.shape), minor=True)

    @functools.cached_property
    def pull_back(self) -> Batched:
        """From u and the gradient in x, to the gradient in u."""

        def rise(u: Any, gradient: Any) -> Any:
            x, log_jacobian = self._forward(u)
            return jnp.ravel(x) @ gradient + log_jacobian

        size = self._size
        return Batched(
            lambda row: jax.grad(rise)(row[:size], row[size:]), size + math.prod(self.shape)
        )
