"""The one limit on how many points a user's function is given at once.

A likelihood often holds its data once for each point, so at 100,000 data rows every temporary
array of a full batch takes 3 GB. Where even that is too much, the batch is halved. The results are
joined again, so a sampler never sees the cut, and it draws the same random numbers.
"""

from collections.abc import Callable
from typing import Any

from mcframe.core import points
from mcframe.evaluation.nested_arrays import join_pieces, rows_of

LARGEST_BATCH = 4096
# JAX and PyTorch raise a RuntimeError with one of these, and not a MemoryError.
_OUT_OF_MEMORY = "RESOURCE_EXHAUSTED", "out of memory", "can't allocate memory"


def is_out_of_memory(error: BaseException) -> bool:
    """Whether `error` says that an allocation was refused."""
    if isinstance(error, RuntimeError):
        return any(words in str(error) for words in _OUT_OF_MEMORY)
    return isinstance(error, MemoryError)


def may_cut_freely(function: Callable[..., Any]) -> bool:
    """Whether its batches may be cut by the clock, as no cut can change a bit of its results.

    The function, or the object whose method it is, says so with `independent_rows`.
    """
    return getattr(getattr(function, "__self__", function), "independent_rows", False) is True


class InBatches:
    """A function of one or more batches, called on a bounded number of their rows at a time.

    It must return new arrays with a row for each point: alone, or in tuples and dicts.

    Attributes:
        most: The bound, which is halved for good each time that the function runs out of memory.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self.most = LARGEST_BATCH

    def __call__(self, *batches: Any) -> Any:
        rows, done = points.count(batches[0]), 0
        results: list[Any] = []
        while done < rows or not results:
            size = min(rows - done, self.most)
            piece = batches if size == rows else rows_of(batches, done, done + size)
            try:
                results.append(self._function(*piece))
                done += size
            except Exception as error:
                if size <= 1 or not is_out_of_memory(error):
                    raise
                self.most = (size + 1) // 2
        return join_pieces(results)
