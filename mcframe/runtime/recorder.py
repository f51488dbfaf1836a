"""Where a run's draws gather."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from mcframe.core.points import by_name, is_named
from mcframe.core.spaces import Space
from mcframe.core.trace import Trace
from mcframe.core.types import Array, Points

Key = tuple[str, str]


@attrs.frozen(eq=False)
class Block:
    """Some draws, laid out as in a trace: every array is `(chains, draws, ...)`."""

    draws: Points
    stats: Mapping[str, Array] = attrs.field(factory=dict)
    log_weights: Array | None = None

    @classmethod
    def empty(cls, space: Space, chains: int = 1) -> "Block":
        """No draws of `space`."""
        parts = space._parts().items()
        return cls(
            space._join({name: np.empty((chains, 0, *p.shape), p.dtype) for name, p in parts})
        )

    def arrays(self) -> dict[Key, Array]:
        """Every array, by its group and name."""
        arrays = {("draws", name): array for name, array in by_name(self.draws).items()}
        arrays |= {("stats", name): array for name, array in self.stats.items()}
        if self.log_weights is not None:
            arrays["weights", "log"] = self.log_weights
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[Key, Any], *, named: bool) -> "Block":
        """The inverse of `arrays`."""
        draws, stats = (
            {name: array for (group, name), array in arrays.items() if group == wanted}
            for wanted in ("draws", "stats")
        )
        return cls(
            draws if named else next(iter(draws.values())), stats, arrays.get(("weights", "log"))
        )

    def to_trace(self, **fields: Any) -> Trace:
        """The trace of these draws, with the other `fields` of a `Trace`."""
        return Trace(self.draws, stats=self.stats, log_weights=self.log_weights, **fields)


class Recorder:
    """Joins blocks in memory: along axis 1 as chains lengthen, or 0 as replicates are added."""

    def __init__(self, axis: int) -> None:
        self.axis = axis
        self.length = 0
        self._capacity = 0
        self._named = False
        self._arrays: dict[Key, Array] = {}

    def append(self, block: Block, expected: int) -> None:
        """Add a block. `expected` is the length that the run is heading for."""
        arrays = block.arrays()
        end = self.length + next(iter(arrays.values())).shape[self.axis]
        if end > self._capacity:
            self._capacity = expected if expected >= end else max(end, self._capacity * 3 // 2)
            for key, array in self._arrays.items():
                self._arrays[key] = self._allocate(array)
                self._arrays[key][self._span(0, self.length)] = array[self._span(0, self.length)]
        for key, array in arrays.items():
            if key not in self._arrays:
                self._arrays[key] = self._allocate(array)
            self._arrays[key][self._span(self.length, end)] = array
        self._named, self.length = is_named(block.draws), end

    def read(self) -> Block | None:
        """All that was appended, or None."""
        if not self._arrays:
            return None
        filled = {key: array[self._span(0, self.length)] for key, array in self._arrays.items()}
        return Block.from_arrays(filled, named=self._named)

    def _allocate(self, like: Array) -> Array:
        shape = (*like.shape[: self.axis], self._capacity, *like.shape[self.axis + 1 :])
        return np.zeros(shape, like.dtype)

    def _span(self, start: int, end: int) -> tuple[slice, ...]:
        return (slice(None),) * self.axis + (slice(start, end),)
