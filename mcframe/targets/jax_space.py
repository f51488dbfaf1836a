"""A space from a map that is written in JAX."""

import functools
import itertools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from mcframe.core import points
from mcframe.core.types import Array
from mcframe.inputs.extras import import_extra
from mcframe.inputs.validation import counting_from, function
from mcframe.spaces import Fixed, Interval, Positive, Real
from mcframe.spaces.space import Continuous, Space
from mcframe.spaces.variables import fixed_in, variables_of

if TYPE_CHECKING:
    from mcframe.targets.jax.bijection import Bijection

_SAME = 1e-12  # the relative range of an entry that only rounding moves


@attrs.frozen(eq=False, repr=False)
class JaxSpace(Continuous):
    """The image of a smooth one-to-one map from vectors, such as a set of Cholesky factors.

    A `JaxDensity` compiles the map together with its own function. Entries that the map never
    moves are in `Trace.fixed`.

    Args:
        forward: Takes one vector `(size,)`, and gives its point and log |dx/du|.
        inverse: Takes one point, and gives its vector.
        size: The number of free coordinates.
    """

    forward: Callable[[Any], tuple[Any, Any]] = attrs.field(validator=function)
    inverse: Callable[[Any], Any] = attrs.field(validator=function)
    size: int = attrs.field(validator=counting_from(1))

    def __repr__(self) -> str:
        return f"JaxSpace(shape={self.shape}, size={self.size})"

    @functools.cached_property
    def _compiled(self) -> "Bijection":
        import_extra("jax", "jax")
        from mcframe.targets.jax.bijection import Bijection

        return Bijection(self.forward, self.inverse, self.size)

    @property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return self._compiled.shape

    @property
    def dimension(self) -> int:
        return self.size

    def contains(self, x: Array) -> Array:
        return self._compiled.backward(points.rows(x))[:, 0] > 0

    def constrain(self, u: Array) -> tuple[Array, Array]:
        table = self._compiled.forward(u)
        return table[:, 1:].reshape(len(u), *self.shape).copy(), table[:, 0].copy()

    def unconstrain(self, x: Array) -> Array:
        return self._compiled.backward(points.rows(x))[:, 1:].copy()

    def pull_back(self, u: Array, gradient: Array) -> Array:
        return self._compiled.pull_back(np.hstack([u, points.rows(gradient)])).copy()


@fixed_in.register
def _(space: JaxSpace) -> frozenset[str]:
    x = points.rows(space.initial(np.random.default_rng(0), 8))
    still = np.ptp(x, axis=0) <= _SAME * np.abs(x[0])
    return frozenset(itertools.compress(points.labels(points.UNNAMED, space.shape), still))


def has_jax_map(space: Space) -> bool:
    """Whether the map of every variable from its unconstrained coordinates is known in JAX."""
    return all(
        type(part) in (Real, Positive, Fixed, JaxSpace)
        or (type(part) is Interval and np.ptp(np.isfinite(flat_bounds(part)).sum(axis=0)) == 0)
        for part in variables_of(space).values()
    )


def flat_bounds(space: Space) -> Array:
    """The lower and the upper bound `(2, d)` of each coordinate of a box."""
    low = getattr(space, "low", 0.0 if isinstance(space, Positive) else -np.inf)
    sides = low, getattr(space, "high", np.inf)
    return np.array([np.broadcast_to(side, space.shape).ravel() for side in sides], dtype=float)
