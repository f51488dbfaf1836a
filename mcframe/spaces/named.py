"""Several variables by name."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core.errors import InputError
from mcframe.core.points import rows
from mcframe.core.types import Array, Points
from mcframe.spaces.bounds import bounds_of
from mcframe.spaces.interval import Interval
from mcframe.spaces.real import Positive, Real
from mcframe.spaces.space import Space, as_space


@attrs.frozen(init=False, repr=False)
class Named(Space):
    """Variables by name. A batch is a mapping from each name to an array `(n, *shape)`."""

    spaces: Mapping[str, Space] = attrs.field(hash=False)
    _columns: tuple[tuple[str, Space, slice], ...] = attrs.field(eq=False)

    def __init__(self, /, **spaces: Space) -> None:
        if not spaces:
            raise InputError("Named needs at least one variable, as in mc.Named(mu=mc.Real()).")
        columns, start = [], 0
        for name, space in spaces.items():
            if isinstance(as_space(space, f"Named's {name!r}"), Named):
                raise InputError(f"Named's {name!r} is itself Named. List its variables directly.")
            columns.append((name, space, slice(start, start + space.dimension)))
            start += space.dimension
        self.__attrs_init__(spaces, tuple(columns))

    def __repr__(self) -> str:
        return f"Named({', '.join(f'{name}={space!r}' for name, space in self.spaces.items())})"

    @property
    def continuous(self) -> bool:
        return all(space.continuous for space in self.spaces.values())

    @property
    def dimension(self) -> int:
        return int(self._columns[-1][2].stop)

    @cached_property
    def _layout(self) -> "_Layout":
        return _Layout.of(self._columns)

    def contains(self, x: Points) -> Array:
        layout = self._layout
        if not layout.boxes:
            return np.asarray(
                np.logical_and.reduce([s.contains(x[k]) for k, s, _ in layout.others])
            )
        flat = layout.side_by_side(x)
        within = (flat > layout.low) & (flat < layout.high)
        # Counting is much quicker than reducing along an axis, and nearly always settles it.
        inside = within[:, 0] if np.count_nonzero(within) == within.size else within.all(axis=1)
        for name, space, _ in layout.others:
            inside = inside & space.contains(x[name])
        return np.asarray(inside)

    def initial(self, rng: Generator, n: int) -> Points:
        return {name: space.initial(rng, n) for name, space in self.spaces.items()}

    def constrain(self, u: Array) -> tuple[Points, Array]:
        layout, x, total = self._layout, dict.fromkeys(self.spaces, u), np.zeros(len(u))
        flat = own = u[:, layout.columns]
        if layout.maps:
            flat = own.astype(float)
            for space, columns in layout.maps:
                flat[:, columns], log_jacobian = space.constrain(own[:, columns])
                total += log_jacobian
        for name, place, shape in layout.boxes:
            x[name] = flat[:, place] if len(shape) < 2 else flat[:, place].reshape(len(u), *shape)
        for name, space, columns in layout.others:
            x[name], log_jacobian = space.constrain(u[:, columns])
            total += log_jacobian
        return x, total

    def unconstrain(self, x: Points) -> Array:
        return np.concatenate([s.unconstrain(x[name]) for name, s in self.spaces.items()], axis=1)

    def pull_back(self, u: Array, gradient: Points) -> Array:
        layout = self._layout
        flat, own = layout.side_by_side(gradient, len(u)), u[:, layout.columns]
        for space, columns in layout.maps:
            flat[:, columns] = space.pull_back(own[:, columns], flat[:, columns])
        if not layout.others:
            return flat
        result = np.empty(u.shape)
        result[:, layout.columns] = flat
        for name, space, columns in layout.others:
            result[:, columns] = space.pull_back(u[:, columns], gradient[name])
        return result


class _Layout(NamedTuple):
    """The real, positive and interval variables (the "boxes"), gathered into one array.

    On a small batch the cost is in the number of NumPy calls, so these variables are mapped
    together and not one by one.

    Attributes:
        boxes: The name, place in that array, and shape of each real, positive or bounded variable.
        columns: That array's place among the unconstrained coordinates.
        low: Its lower bounds.
        high: Its upper bounds.
        maps: One space for all its positive columns, and one for all its bounded columns.
        others: The remaining variables, with their unconstrained coordinates.
    """

    boxes: list[tuple[str, int | slice, tuple[int, ...]]]
    columns: Array | slice
    low: Array
    high: Array
    maps: list[tuple[Space, Array | slice]]
    others: list[tuple[str, Space, slice]]

    @classmethod
    def of(cls, variables: Iterable[tuple[str, Space, slice]]) -> "_Layout":
        boxes: list[tuple[str, int | slice, tuple[int, ...]]] = []
        columns: list[int] = []
        kinds: list[type] = []
        others, ends = [], [np.empty((2, 0))]
        for name, space, own in variables:
            if type(space) not in (Real, Positive, Interval):
                others.append((name, space, own))
                continue
            start, shape = len(kinds), space.shape
            boxes.append((name, slice(start, start + space.dimension) if shape else start, shape))
            columns += range(own.start, own.stop)
            kinds += [type(space)] * space.dimension
            ends.append(np.reshape(bounds_of(space), (2, -1)))
        low, high = np.concatenate(ends, axis=1)
        maps: list[tuple[Space, Array | slice]] = []
        if at := [i for i, kind in enumerate(kinds) if kind is Positive]:
            maps.append((Positive(len(at)), _index(at)))
        if at := [i for i, kind in enumerate(kinds) if kind is Interval]:
            maps.append((Interval(low[at], high[at]), _index(at)))
        return cls(boxes, _index(columns), low, high, maps, others)

    def side_by_side(self, x: Points, n: int | None = None) -> Array:
        """The arrays of those variables, copied side by side into one array `(n, columns)`."""
        flat = np.empty((len(x[self.boxes[0][0]]) if n is None else n, len(self.low)))
        for name, place, shape in self.boxes:
            flat[:, place] = x[name] if len(shape) < 2 else rows(x[name])
        return flat


def _index(columns: list[int]) -> Array | slice:
    """Rising indices, as a slice if they have no gaps."""
    if columns and columns[-1] - columns[0] == len(columns) - 1:
        return slice(columns[0], columns[-1] + 1)
    return np.array(columns, dtype=int)
