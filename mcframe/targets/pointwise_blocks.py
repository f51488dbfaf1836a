"""A pointwise log likelihood, computed in little more memory than the result takes."""

import math
from collections.abc import Callable

import numpy as np

from mcframe.core import points
from mcframe.core.errors import InputError
from mcframe.core.types import Points
from mcframe.evaluation.batching import LARGEST_BATCH
from mcframe.inputs.memory import require_memory

_BLOCK = 2**23  # numbers that one call gives: 64 MB
_FIRST_DRAWS = 16  # in the call that shows how many observations there are, if that is not known


def in_blocks(
    function: Callable[[slice], Points], shape: tuple[int, int], width: int = 0
) -> Points:
    """The values `(chains, draws, ...)` of a function that is called on a few draws at a time.

    Args:
        function: Takes a slice of all the draws, and gives `(n, ...)` or a dict of those by name.
        shape: `(chains, draws)`.
        width: The numbers that it gives for one draw, if that is known.
    """
    n = math.prod(shape)
    _require_room(n * width)
    first = function(slice(0, _draws_per_call(width) if width else _FIRST_DRAWS))
    if not (arrays := points.by_name(first)):
        return first
    done, width = points.count(first), sum(each[0].size for each in arrays.values())
    _require_room(n * width)
    whole = points.map_points(lambda each: np.empty((n, *each.shape[1:])), first)
    _write(whole, slice(0, done), first)
    del first, arrays
    for start in range(done, n, step := _draws_per_call(width)):
        _write(whole, slice(start, start + step), function(slice(start, start + step)))
    return points.map_points(lambda each: each.reshape(*shape, *each.shape[1:]), whole)


def _draws_per_call(width: int) -> int:
    return min(LARGEST_BATCH, max(1, _BLOCK // max(1, width)))


def _require_room(size: int) -> None:
    require_memory(
        8 * size,
        f"A pointwise log likelihood of {size:,} numbers",
        "Take fewer draws with thin=, or pass log_likelihood=False.",
    )


def _write(whole: Points, rows: slice, block: Points) -> None:
    place = points.take(whole, rows)
    if points.layout(block) != points.layout(place):
        raise InputError(
            f"The pointwise log likelihood has shape {points.layout(block)} where its first draws "
            f"call for {points.layout(place)}. It must have a row for each point."
        )
    points.map_points(np.copyto, place, block)
