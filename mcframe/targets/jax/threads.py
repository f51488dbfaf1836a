"""Sharing the rows of a compiled call among this process's cores."""

import functools
import multiprocessing
import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from mcframe.core.types import Array
from mcframe.targets.jax.compiling import device

_WORTH_A_THREAD = 250e-6  # seconds of work: a few times what it costs to hand work over


class SharedAmongThreads:
    """Times one function, and cuts its batches once they take long enough. No result changes."""

    def __init__(self) -> None:
        self._seconds = 0.0  # for one row

    def apply(
        self, function: Callable[[Array], Array], rows: Array, lanes: int, repeats: int = 1
    ) -> Array:
        """`function` of `rows`, cut at multiples of `lanes`. Each row costs `repeats` units."""

        def timed(some: Array) -> Array:
            began, result = time.perf_counter(), function(some)
            if len(some) >= lanes:  # The quickest call is the one that nothing interrupted.
                seconds = (time.perf_counter() - began) / len(some) / repeats
                self._seconds = min(seconds, 1.1 * self._seconds or seconds / 2)
            return result

        n = len(rows)
        if (threads := min(_cores(), int(n * repeats * self._seconds / _WORTH_A_THREAD))) < 2:
            return timed(rows)
        size = -(-n // (threads * lanes)) * lanes
        first, *rest = (rows[start : start + size] for start in range(0, n, size))
        futures = [_helpers().submit(timed, each) for each in rest]
        results = [timed(first)]
        for each, future in zip(rest, futures, strict=True):
            # On a busy machine, a helper that has not begun is not waited for.
            results.append(timed(each) if future.cancel() else future.result())
        return np.concatenate(results)


@functools.cache
def _cores() -> int:
    """Those that this process may use. A worker leaves the others to its fellows."""
    if multiprocessing.parent_process() is not None or device().platform != "cpu":
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _helpers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_cores(), thread_name_prefix="mcframe-jax")
