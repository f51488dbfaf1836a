"""A distribution that is given as a map from the unit cube."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core import points
from mcframe.core.errors import InputError
from mcframe.core.target import Distribution
from mcframe.core.types import Array, Points
from mcframe.distributions.uniforms import as_uniforms, open_uniforms
from mcframe.evaluation.return_values import as_floats
from mcframe.inputs.validation import as_count, function
from mcframe.spaces.flat_tables import from_columns, width_of
from mcframe.spaces.space import Space, as_space
from mcframe.spaces.variables import as_batch, cast, variables_of
from mcframe.targets.one_point import for_each_point

_SOURCE = "PriorTransform's function"
_ADVICE = "That point is in the unit cube."


def _as_space(space: Space) -> Space:
    return as_space(space, "PriorTransform's space")


def _as_size(size: int | None) -> int | None:
    return None if size is None else as_count(size, "PriorTransform's uniforms", 1)


@attrs.frozen(eq=False)
class PriorTransform(Distribution):
    """The distribution of `fn(u)` for u uniform on the unit cube, as in dynesty and UltraNest.

    It has no density. As the prior of a `Posterior`, it serves `NestedSampler` and `SmcSampler`.

    Args:
        fn: Takes a vector of numbers between 0 and 1, which it may overwrite, and gives the
            parameters as an array or a list. For a `Named` space they are in the order of its
            variables, or in a dict by name.
        space: Where the parameters live. `mc.Real(ndim)` gives the likelihood a plain vector.
        vectorized: Whether `fn` takes a batch `(n, uniforms)` instead, and gives a row for each.
        uniforms: The dimension of the cube. By default it is the number of parameters; give it if
            `fn` appends derived ones.
    """

    fn: Callable[[Array], Any] = attrs.field(validator=function)
    space: Space = attrs.field(converter=_as_space)
    vectorized: bool = attrs.field(default=False, kw_only=True)
    _uniforms: int | None = attrs.field(default=None, kw_only=True, converter=_as_size)

    def __attrs_post_init__(self) -> None:
        # Two sizes of batch cannot both pass for the number of parameters.
        u = np.random.default_rng(0).uniform(0.1, 0.9, (3, self.uniforms))
        whole, part = self.from_uniform(u), self.from_uniform(u[:0:-1])
        pairs = zip(points.by_name(whole).values(), points.by_name(part).values(), strict=True)
        if not all(np.allclose(x[:0:-1], y, rtol=1e-5, atol=0, equal_nan=True) for x, y in pairs):
            raise InputError(
                f"{_SOURCE} gave two results for one point of the cube. It must draw no random "
                "numbers; and with vectorized=True it must write u[:, 0] for u[0]."
            )

    @property
    def uniforms(self) -> int:
        return self._uniforms or width_of(self.space)

    def draw(self, rng: Generator, n: int) -> Points:
        return self.from_uniform(open_uniforms(rng, (n, self.uniforms)))

    def from_uniform(self, u: Array) -> Points:
        u = as_uniforms(u, self.uniforms, "PriorTransform")
        if not len(u):
            return cast(self.space, from_columns(self.space, np.empty((0, width_of(self.space)))))
        if self.vectorized:
            result = self._call(u.copy())
        else:
            result = for_each_point(self._call, u, _ADVICE, join=_stacked)
        x = as_batch(self.space, self._laid_out(result, len(u)), len(u), _SOURCE)
        for name, array in points.by_name(x).items():
            is_whole = np.issubdtype(variables_of(self.space)[name].dtype, np.integer)
            if is_whole and len(wrong := array[array != np.floor(array)]):
                raise InputError(
                    f"{_SOURCE} gave {wrong[0]} for the integer {name!r}. Round it with np.floor."
                )
        return cast(self.space, x)

    def _call(self, u: Array) -> Points:
        """The result as new arrays, since the function may fill the same one every time."""
        before, result = u.tobytes(), self.fn(u)
        if result is None and u.tobytes() != before:
            result = u
        if not points.is_named(result):
            return as_floats(result, _SOURCE)
        return {name: as_floats(each, _SOURCE) for name, each in result.items()}

    def _laid_out(self, result: Points, n: int) -> Points:
        """A table with a row for each point, as points of the space."""
        if points.is_named(result):
            return result
        width = width_of(self.space)
        if result.shape[:1] != (n,) or result.size != n * width:
            given = f"shape {result.shape} for {n} points"
            raise InputError(
                f"{_SOURCE} gave {given if self.vectorized else f'{result[0].size} numbers'}, but "
                f"a point of {self.space!r} has {width}. Make the space as large as the result, "
                "and pass uniforms= if the cube has another size."
            )
        return from_columns(self.space, result.reshape(n, width))


def _stacked(results: list[Points | None]) -> Points:
    """The results of single points as one batch."""
    if any(each is None for each in results):  # A probe failed, and its caller will find where.
        raise ValueError(f"{_SOURCE} failed.")
    first, *layouts = map(points.layout, results)
    if other := [each for each in layouts if each != first]:
        raise InputError(f"{_SOURCE} gave shape {first} at one point and {other[0]} at another.")
    return points.map_points(lambda *rows: np.array(rows), *results)
