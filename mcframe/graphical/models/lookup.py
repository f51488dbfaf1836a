"""Finding where a batch of points falls in many tables at once."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from mcframe.core.types import Array

_AT_ONCE = 2**15  # numbers worked on at once; small enough to stay in the cache
_COLUMNS = 2**14


class Lookup:
    """Positions in tables of any shapes that lie flat and end to end, by Horner's rule.

    Its Python loop runs over axes and not over tables, so a small batch is quick too.

    Args:
        groups: The scopes `(tables, axes)` and the shape of each run of tables.

    Attributes:
        order: The table that each row of the positions is in: those with most axes come first.
    """

    def __init__(self, groups: Sequence[tuple[Array, tuple[int, ...]]]) -> None:
        counts = [len(scopes) for scopes, _ in groups]
        entries = np.repeat([math.prod(shape) for _, shape in groups], counts).astype(np.intp)
        self.order = np.argsort(-np.repeat([len(s) for _, s in groups], counts), kind="stable")
        self._starts = (np.cumsum(entries) - entries)[self.order, None]
        # Arithmetic on small integers is several times as quick.
        self._type = np.min_scalar_type(-int(entries.max(initial=1)) - 1)
        ranked = sorted(groups, key=lambda group: -len(group[1]))
        self._axes = []
        for axis in range(len(ranked[0][1]) if ranked else 0):
            longer = [(scopes[:, axis], shape[axis]) for scopes, shape in ranked if shape[axis:]]
            sizes = np.concatenate([np.full(len(v), size, self._type) for v, size in longer])
            self._axes.append((np.concatenate([v for v, _ in longer]), sizes[:, None]))

    def tiles(self, codes: Array) -> Iterator[tuple[slice, slice, Array]]:
        """The positions `(tables, n)` in blocks that fit the cache, as (rows, columns, block)."""
        n = codes.shape[1]
        height = _AT_ONCE // max(1, min(n, _COLUMNS))
        for column in range(0, n, _COLUMNS):
            columns = slice(column, column + _COLUMNS)
            for row in range(0, len(self._starts), height):
                rows = slice(row, row + height)
                yield rows, columns, self._positions(codes[:, columns], rows)

    def _positions(self, codes: Array, rows: slice) -> Array:
        starts = self._starts[rows]
        index = np.zeros((len(starts), codes.shape[1]), self._type)
        for axis, (variables, sizes) in enumerate(self._axes):
            if len(variables) <= rows.start:
                break
            states = codes[variables[rows]]
            part = index[: len(states)]
            if axis:
                part *= sizes[rows]
            part += states
        result: Array = index + starts
        return result
