"""A distribution on a list of values."""

from functools import cached_property
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core import points
from mcframe.core.errors import InputError
from mcframe.core.target import Distribution
from mcframe.core.types import Array, Points
from mcframe.distributions.accepting import draw_count
from mcframe.distributions.uniforms import as_uniforms
from mcframe.inputs.labels import in_order_of
from mcframe.inputs.validation import as_generator
from mcframe.spaces import Integer, Named, Space
from mcframe.spaces.flat_tables import as_columns
from mcframe.spaces.variables import fixed_in


@attrs.frozen(eq=False, repr=False)
class Atoms(Space):
    """The discrete space of arrays whose entries are among some real numbers."""

    entries: Array
    shape: tuple[int, ...]

    def __repr__(self) -> str:
        return f"Atoms({len(self.entries)} numbers, shape={self.shape})"

    def contains(self, x: Array) -> Array:
        return points.all_per_point(_find(self.entries, x)[1])

    def initial(self, rng: Generator, n: int) -> Array:
        return rng.choice(self.entries, (n, *self.shape))


def _find(ordered: Array, x: Array) -> tuple[Array, Array]:
    """Where each of `x` is in `ordered`, and whether it is there at all."""
    index = np.minimum(np.searchsorted(ordered, x), len(ordered) - 1)
    return index, ordered[index] == x


def _as_column(values: Any) -> Array:
    try:
        array = np.array(values)
    except ValueError as error:
        raise InputError("Empirical's values must all have the same shape.") from error
    if array.dtype.kind not in "biuf" or array.ndim == 0 or not array.size:
        raise InputError(
            f"Empirical's values must be one or more numbers, or rows of them, not {values!r:.80}. "
            "For labels, draw their indices."
        )
    if not np.isfinite(array).all():
        raise InputError("Some of Empirical's values are NaN or infinite. Leave them out.")
    result: Array = points.read_only(array.astype(float if array.dtype.kind == "f" else np.int64))
    return result


def _as_values(values: Any) -> Points:
    arrays = points.map_points(_as_column, values)
    lengths = {name: len(array) for name, array in points.by_name(arrays).items()}
    if len(set(lengths.values())) != 1:
        raise InputError(f"Empirical's values must have one length for every name, not {lengths}.")
    return arrays


def _as_weights(weights: Any) -> Array | None:
    if weights is None:
        return None
    array = np.asarray(weights)
    if array.dtype.kind not in "biuf" or not np.all(np.isfinite(array) & (array >= 0)):
        raise InputError(
            f"Empirical's weights must be finite numbers of 0 or more, not {weights!r:.80}."
        )
    if not array.any():
        raise InputError("Empirical's weights are all zero. Give at least one value some weight.")
    scaled = array.astype(float) / array.max()
    result: Array = points.read_only(scaled / scaled.sum())
    return result


def _space_of(array: Array) -> Space:
    if array.dtype.kind == "i":
        return Integer(array.min(), array.max(), array.shape[1:])
    return Atoms(np.unique(array), array.shape[1:])


def _keys(space: Space, x: Points) -> Array:
    """One sortable key for each point."""
    # Adding 0 gives -0.0 the bytes of 0.0.
    table: Array = np.asarray(as_columns(space, x), float) + 0.0
    if table.shape[1] == 1:
        return table.ravel()
    return np.ascontiguousarray(table).view(f"V{8 * table.shape[1]}").ravel()


@attrs.frozen(eq=False, init=False)
class Empirical(Distribution):
    """Draws from a list, with replacement: a discrete distribution, or the bootstrap of some data.

    Its space is discrete, and its density is the probability of a value, over all its repeats.

    Args:
        values: Numbers `(m,)`, rows `(m, *shape)`, or a dict of those by name, drawn together.
        weights: `(m,)`, with any positive sum. By default they are equal.
    """

    values: Points = attrs.field(converter=_as_values)
    weights: Array | None = attrs.field(default=None, converter=_as_weights)
    space: Space = attrs.field(init=False, repr=False)

    normalized = True

    def __init__(self, values: Any, weights: Any = None) -> None:
        first = next(iter(points.by_name(values).values()), None)
        values = points.map_points(lambda each: in_order_of(first, each, "Each of values"), values)
        self.__attrs_init__(values, in_order_of(first, weights, "Empirical's weights"))

    @space.default
    def _space(self) -> Space:
        spaces = points.map_points(_space_of, self.values)
        return Named(**spaces) if points.is_named(self.values) else spaces

    def __attrs_post_init__(self) -> None:
        if self.weights is not None and self.weights.shape != (points.count(self.values),):
            raise InputError(
                f"Empirical has {points.count(self.values)} values, and weights of shape "
                f"{self.weights.shape}. Give one weight for each value."
            )

    def draw(self, rng: Generator, n: int) -> Points:
        rng, n = as_generator(rng), draw_count(n, self.space)
        if self.weights is None:
            rows = rng.integers(points.count(self.values), size=n)
            return points.take(self.values, rows)
        return self.from_uniform(rng.random(n))

    def from_uniform(self, u: Array) -> Points:
        _, rows, masses = self._distinct
        ends = np.cumsum(masses)[:-1]
        chosen = np.searchsorted(ends, as_uniforms(u, 1, "Empirical")[:, 0], side="right")
        return points.take(self.values, rows[chosen])

    def log_density(self, x: Points) -> Array:
        keys, _, masses = self._distinct
        index, found = _find(keys, _keys(self.space, x))
        return np.where(found, np.log(masses)[index], -np.inf)

    @property
    def uniforms(self) -> int:
        return 1

    @cached_property
    def _distinct(self) -> tuple[Array, Array, Array]:
        """The sorted keys of the values that have weight, a row of each, and its probability."""
        keys, rows, groups = np.unique(
            _keys(self.space, self.values), return_index=True, return_inverse=True
        )
        masses = np.bincount(groups, self.weights)
        kept = masses > 0
        return keys[kept], rows[kept], masses[kept] / masses.sum()


@fixed_in.register
def _(space: Atoms) -> frozenset[str]:
    return frozenset([points.UNNAMED] if len(space.entries) == 1 else [])
