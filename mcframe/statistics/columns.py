"""A trace taken one scalar coordinate at a time, in blocks of bounded size."""

import itertools
import math
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context

import numpy as np

from mcframe.core.trace import Trace, labels_of
from mcframe.core.types import Array
from mcframe.spaces.angle_draws import unwrapped

SUMMED_OUT = "summed_out"  # in a trace's info: the variables that are exact draws given the rest
UNMOVED = "unmoved"  # likewise: those of `Trace.fixed` whose one value is only all but certain
_BLOCK = 2**17  # numbers worked on at once; small enough to stay in the cache
_GATHERED = 16 * _BLOCK
_WORTH_THREADS, _MOST_THREADS = 4 * _BLOCK, 4


def blocks_of(values: Array) -> Iterator[Array]:
    """Values `(chains, draws, *shape)` as float blocks `(columns, chains, draws)`."""
    chains, draws = values.shape[:2]
    size = math.prod(values.shape[2:])
    flat = values.reshape(chains, draws, size)
    width = max(1, _BLOCK // max(1, chains * draws))
    # A column's numbers lie far apart in memory, so several blocks are gathered in one pass.
    gathered = width * max(1, _GATHERED // max(_BLOCK, chains * draws))
    for start in range(0, size, gathered):
        columns = np.moveaxis(flat[:, :, start : start + gathered], 2, 0)
        columns = np.ascontiguousarray(columns, dtype=float)
        yield from (columns[first : first + width] for first in range(0, len(columns), width))


def columns_of(values: Array) -> Iterator[Array]:
    """Each scalar coordinate of `values` in turn, as floats `(chains, draws)`."""
    return itertools.chain.from_iterable(blocks_of(values))


def free_names(trace: Trace) -> list[str]:
    """The variables whose convergence is in question: not fixed ones, nor exact draws."""
    settled = {*trace.fixed, *trace.info.get(SUMMED_OUT, ())}
    return [name for name in trace.names if name not in settled]


def _of_blocks(statistic: Callable[[Array], Array], values: Array) -> list[Array]:
    """The statistic of each block. Sorting lets go of Python's lock, so threads can share it."""
    blocks, threads = blocks_of(values), min(_MOST_THREADS, os.cpu_count() or 1)
    if values.size < _WORTH_THREADS or math.prod(values.shape[:2]) > _BLOCK:
        return [statistic(block) for block in blocks]
    found: list[Array] = []
    with ThreadPoolExecutor(threads) as pool:
        while some := list(itertools.islice(blocks, 2 * threads)):
            # Each carries this thread's settings of NumPy's warnings.
            futures = [pool.submit(copy_context().run, statistic, block) for block in some]
            found += [each.result() for each in futures]
    return found


def count_free(trace: Trace) -> int:
    """The coordinates of the variables that the model does not fix."""
    return sum(len(labels_of(trace, name)) for name in free_names(trace))


def per_column(
    trace: Trace, statistic: Callable[[Array], Array], names: Iterable[str] | None = None
) -> tuple[list[str], Array]:
    """The labels of the free coordinates, and a statistic of blocks `(columns, chains, draws)`.

    `names` are of variables, derived values or single coordinates, which are taken fixed or not.
    """
    all_labels: list[str] = []
    results: list[Array] = []
    for name in free_names(trace) if names is None else names:
        values = unwrapped(trace, name)
        all_labels += labels_of(trace, name) if name in trace else [name]
        results += _of_blocks(statistic, values)
    if not results:
        return [], np.empty(0)
    kept = [names is not None or label not in trace.fixed for label in all_labels]
    return list(itertools.compress(all_labels, kept)), np.concatenate(results)[kept]
