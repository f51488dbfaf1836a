"""An evenly spaced sample of a run's draws, of bounded size."""

import math

import attrs
import numpy as np

from mcframe.core.points import is_named
from mcframe.core.types import Array
from mcframe.runtime.recorder import Draws, Key, Recorder

_MOST_DRAWS, _MOST_BYTES = 2**15, 2**22
_FEWEST_STEPS = 80  # the least bound on a row: half of it is enough for the checks of chains
_MOST_PIECES = 64


@attrs.frozen(eq=False)
class Thinned:
    """Every `stride`-th of the draws along `axis`. The stride doubles to keep them under `most`.

    Attributes:
        shape: That of all the draws that it has been shown.
    """

    axis: int
    named: bool
    most: int
    shape: tuple[int, int]
    stride: int = 1
    pieces: tuple[dict[Key, Array], ...] = ()

    @classmethod
    def for_blocks_like(cls, block: Draws, axis: int) -> "Thinned":
        """An empty sample."""
        arrays = block.arrays().values()
        rows, length = next(iter(arrays)).shape[:2]
        across, along = (rows, length) if axis else (length, rows)
        size = sum(each.nbytes for each in arrays) // along
        most = max(min(_MOST_DRAWS // across, _MOST_BYTES // size), _FEWEST_STEPS if axis else 2)
        return cls(axis, is_named(block.draws), most, (rows, 0) if axis else (0, length))

    def after(self, block: Draws) -> "Thinned":
        """The sample once `block` has been shown too."""
        arrays, start = block.arrays(), self.shape[self.axis]
        end = start + next(iter(arrays.values())).shape[self.axis]
        stride, pieces = self.stride, self.pieces
        while math.ceil(end / stride) > self.most:
            stride *= 2
        if pieces and (stride > self.stride or len(pieces) > _MOST_PIECES):
            pieces = (self._every(self._joined().arrays(), 0, stride // self.stride),)
        if start + (first := -start % stride) < end:
            pieces = (*pieces, self._every(arrays, first, stride))
        shape = (self.shape[0], end) if self.axis else (end, self.shape[1])
        return Thinned(self.axis, self.named, self.most, shape, stride, pieces)

    def read(self) -> Draws | None:
        """The sample, or None if it is empty."""
        return self._joined() if self.pieces else None

    def _joined(self) -> Draws:
        recorder, length = Recorder(self.axis), math.ceil(self.shape[self.axis] / self.stride)
        for piece in self.pieces:
            end = recorder.length + next(iter(piece.values())).shape[self.axis]
            recorder.append(Draws.from_arrays(piece, named=self.named), length / end)
        joined = recorder.read()
        assert joined is not None
        return joined

    def _every(self, arrays: dict[Key, Array], first: int, step: int) -> dict[Key, Array]:
        index = (slice(None),) * self.axis + (slice(first, None, step),)
        return {key: np.array(each[index]) for key, each in arrays.items()}
