"""Where a run's draws gather."""

import math
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from mcframe.core.points import by_name, is_named
from mcframe.core.trace import Trace
from mcframe.core.types import Array, Points
from mcframe.spaces import Space
from mcframe.spaces.variables import batch_of, variables_of

Key = tuple[str, str]

_MOVED_BYTES = 2**18  # at a time, since NumPy makes a copy where the two places overlap


@attrs.frozen(eq=False)
class Draws:
    """Some draws that an `Engine` hands over, laid out as in a `Trace`.

    Every array is `(rows, draws, ...)`. Independent draws have one row.

    Attributes:
        draws: An array, or for a `Named` space a dict of them.
        stats: What was reported with each draw, by name.
        log_weights: `(rows, draws)`, or None for equal weights.
        derived: What the user's function returned beside its value, by name.
        omitted: Variables that the trace is not to keep, but that `derive` is given.
    """

    draws: Points
    stats: Mapping[str, Array] = attrs.field(factory=dict)
    log_weights: Array | None = None
    derived: Mapping[str, Array] = attrs.field(factory=dict, kw_only=True)
    omitted: Mapping[str, Array] = attrs.field(factory=dict, kw_only=True)

    @classmethod
    def empty(cls, space: Space, chains: int = 1) -> "Draws":
        """No draws of `space`."""
        parts = variables_of(space).items()
        return cls(
            batch_of(space, {name: np.empty((chains, 0, *p.shape), p.dtype) for name, p in parts})
        )

    def arrays(self) -> dict[Key, Array]:
        """Every array, by its group and name."""
        arrays = {("draws", name): array for name, array in by_name(self.draws).items()}
        arrays |= {("stats", name): array for name, array in self.stats.items()}
        arrays |= {("derived", name): array for name, array in self.derived.items()}
        if self.log_weights is not None:
            arrays["weights", "log"] = self.log_weights
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[Key, Any], *, named: bool) -> "Draws":
        """The inverse of `arrays`."""
        draws, stats, derived = (
            {name: array for (group, name), array in arrays.items() if group == wanted}
            for wanted in ("draws", "stats", "derived")
        )
        own = draws if named else next(iter(draws.values()))
        return cls(own, stats, arrays.get(("weights", "log")), derived=derived)

    def to_trace(self, **fields: Any) -> Trace:
        """The trace of these draws, with the other `fields` of a `Trace`."""
        return Trace(
            self.draws,
            stats=self.stats,
            log_weights=self.log_weights,
            derived=self.derived,
            **fields,
        )


def span(axis: int, start: int, end: int | None) -> tuple[slice, ...]:
    """The index of a stretch along `axis`."""
    return (slice(None),) * axis + (slice(start, end),)


class Recorder:
    """Joins blocks in memory: along axis 1 as chains lengthen, or 0 as replicates are added."""

    def __init__(self, axis: int) -> None:
        self.axis = axis
        self.length = 0
        self._capacity = 0
        self._named = False
        self._buffers: dict[Key, _Buffer] = {}

    def append(self, draws: Draws, growth: float = 1) -> None:
        """Add some draws. The run is heading for `growth` times as many as there then are."""
        arrays = draws.arrays()
        end = self.length + next(iter(arrays.values())).shape[self.axis]
        if end > self._capacity:
            self._capacity = max(end, round(end * growth))
            for buffer in self._buffers.values():
                buffer.grow(self._capacity, self.length)
        for key, array in arrays.items():
            if key not in self._buffers:
                self._buffers[key] = _Buffer(array, self.axis, self._capacity)
                if key[0] == "derived":  # The function had not returned it for the earlier draws.
                    self._buffers[key].view(0, self.length)[...] = np.nan
            self._buffers[key].view(self.length, end)[...] = array
        self._named, self.length = is_named(draws.draws), end

    def read(self) -> Draws | None:
        """All that was appended, or None."""
        if not self._buffers:
            return None
        filled = {key: buffer.view(0, self.length) for key, buffer in self._buffers.items()}
        return Draws.from_arrays(filled, named=self._named)


class _Buffer:
    """An array that grows along one axis: in place if it can, as a copy would double the memory."""

    def __init__(self, like: Array, axis: int, capacity: int) -> None:
        self._axis = axis
        self._shape = [*like.shape[:axis], capacity, *like.shape[axis + 1 :]]
        self._flat = np.zeros(math.prod(self._shape), like.dtype)

    def view(self, start: int, end: int | None) -> Array:
        return self._flat.reshape(self._shape)[span(self._axis, start, end)]

    def grow(self, capacity: int, used: int) -> None:
        shape, size = list(self._shape), self._flat.size
        self._shape[self._axis] = capacity
        try:
            self._flat.resize(math.prod(self._shape))
        except ValueError:  # An earlier trace still looks at it.
            old, self._flat = self._flat, np.zeros(math.prod(self._shape), self._flat.dtype)
            self.view(0, used)[...] = old.reshape(shape)[span(self._axis, 0, used)]
            return
        if self._axis and size:
            # The chains move apart, the last first, so that none is overwritten before it moves.
            old, new = self._flat[:size].reshape(shape)[:, :used], self.view(0, used)
            step = max(1, _MOVED_BYTES // max(1, old[0].nbytes))
            for end in range(len(old), 1, -step):
                rows = slice(max(1, end - step), end)
                new[rows] = old[rows]
            self.view(used, None)[...] = 0
