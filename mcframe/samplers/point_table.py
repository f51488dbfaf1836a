"""Points that are kept together with what is known of each."""

from collections.abc import Sequence
from typing import Any, Self

import attrs
import numpy as np

from mcframe.core import points
from mcframe.evaluation import return_values


@attrs.frozen(eq=False)
class PointTable:
    """The base of a record whose every field is an array, or a dict of them, with a row a point."""

    def __len__(self) -> int:
        return points.count(attrs.astuple(self, recurse=False)[0])

    def take(self, rows: Any) -> Self:
        """The points at `rows`: a slice, a mask or indices."""
        return type(self)(*(points.take(each, rows) for each in attrs.astuple(self, recurse=False)))

    @classmethod
    def joined(cls, tables: Sequence[Self]) -> Self:
        """Several tables, one after another. A name that one of them lacks is NaN in its rows."""

        def join(*parts: Any) -> Any:
            if points.is_named(parts[0]):
                return return_values.joined(parts, list(map(len, tables)))
            return np.concatenate(parts)

        return cls(*map(join, *(attrs.astuple(each, recurse=False) for each in tables)))
