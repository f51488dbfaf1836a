"""A JAX function of one row, compiled once for batches of any size.

The compiled loop takes the rows in blocks, and stops after the last. A row is therefore rounded in
the same way whatever batch it is in, and however that is cut among threads or workers.
"""

import functools
import multiprocessing
import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import lax

from mcframe.core.types import Array
from mcframe.targets.jax.batch_last import FEW_LANES, across_lanes, lanes_for

_ALIGNMENT = 64  # bytes
_NUMBERS_PER_CALL = 2048  # copying as many is cheap beside the cost of a call
_FEWEST_ROWS, _MOST_ROWS = 32, 512  # that one call can take
_WORTH_A_THREAD = 250e-6  # seconds of work: a few times what it costs to hand work over
# XLA would hand single operations to other threads or to a library, each slower at this size,
# and would drop the barriers that `across_lanes` sets.
_OPTIONS: dict[str, Any] = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,cse_barrier_expander",
    "xla_cpu_experimental_ynn_fusion_type": "",
}


class Batched:
    """`function`, which maps a vector of `width` doubles to another, for an array of such rows."""

    def __init__(self, function: Callable[[Any], Any], width: int) -> None:
        self._width = width
        rows = _NUMBERS_PER_CALL // max(1, width) // _FEWEST_ROWS * _FEWEST_ROWS
        self._capacity = min(max(rows, _FEWEST_ROWS), _MOST_ROWS)
        self._seconds_per_row, self._local = 0.0, threading.local()
        with jax.enable_x64(True):
            row = jax.ShapeDtypeStruct((width,), np.float64)
            record, result = jax.make_jaxpr(function, return_shape=True)(row)
            sizes = self._capacity, width, result.size
            try:
                self._lanes = lanes_for(record)
                block = functools.partial(across_lanes, record)
                self._compiled = _compile(block, self._lanes, *sizes)
            except Exception:  # JAX may change the form of a jaxpr. A real fault recurs here.
                self._lanes = FEW_LANES
                self._compiled = _compile(jax.vmap(function, 1, 1), self._lanes, *sizes)

    def __call__(self, rows: Array) -> Array:
        n = len(rows)
        if n * self._seconds_per_row < 2 * _WORTH_A_THREAD:
            return self._in_turn(rows)
        threads = min(_cores(), int(n * self._seconds_per_row / _WORTH_A_THREAD))
        size = -(-n // (threads * self._lanes)) * self._lanes
        first, *rest = (rows[start : start + size] for start in range(0, n, size))
        futures = [_helpers().submit(self._in_turn, each) for each in rest]
        results = [self._in_turn(first)]
        for each, future in zip(rest, futures, strict=True):
            # On a busy machine, a helper that has not begun is not waited for.
            results.append(self._in_turn(each) if future.cancel() else future.result())
        return np.concatenate(results)

    def _in_turn(self, rows: Array) -> Array:
        n, capacity, lanes = len(rows), self._capacity, self._lanes
        if n > capacity:
            starts = range(0, n, capacity)
            return np.concatenate([self._in_turn(rows[i : i + capacity]) for i in starts])
        # Each argument costs as much as a small model, so the count rides in an extra row.
        if (table := getattr(self._local, "table", None)) is None:
            table = self._local.table = _aligned(capacity + 1, self._width or 1)
        table[:n, : self._width], table[-1, 0] = rows, n
        if n % lanes:  # A point is repeated, so that the function is never called outside.
            table[n : n + -n % lanes] = table[0]
        began = time.perf_counter()
        with jax.enable_x64(True):
            result = np.asarray(self._compiled(table))[:n]
        if n >= lanes:  # The quickest call is the one that nothing interrupted.
            seconds = (time.perf_counter() - began) / n
            self._seconds_per_row = min(seconds, 1.1 * self._seconds_per_row or seconds / 8)
        return result


def _aligned(rows: int, columns: int) -> Array:
    """An array that XLA can read in place. Any other it would copy, on another thread."""
    memory = np.zeros(rows * columns + _ALIGNMENT // 8)
    start = -memory.ctypes.data % _ALIGNMENT // 8
    return memory[start : start + rows * columns].reshape(rows, columns)


def _compile(
    block: Callable[[Any], Any], lanes: int, capacity: int, width: int, columns: int
) -> Any:
    """The loop over a table of rows. `block` maps `lanes` of them at once, laid out as columns."""

    def loop(table: Any) -> Any:
        def step(index: Any, results: Any) -> Any:
            rows = lax.dynamic_slice_in_dim(table, index * lanes, lanes)[:, :width]
            return lax.dynamic_update_slice_in_dim(results, block(rows.T).T, index * lanes, 0)

        blocks = (table[-1, 0].astype(np.int64) + lanes - 1) // lanes
        return lax.fori_loop(0, blocks, step, jax.numpy.zeros((capacity, columns)))

    # JAX 0.12 has a function in place of the class.
    sharding = getattr(jax.sharding, "make_single_device_sharding", None)
    place = (sharding or jax.sharding.SingleDeviceSharding)(_device())
    lowered = jax.jit(loop, in_shardings=place, out_shardings=place).lower(
        jax.ShapeDtypeStruct((capacity + 1, width or 1), np.float64)
    )
    try:
        return lowered.compile(_OPTIONS)
    except jax.errors.JaxRuntimeError:  # XLA's options come and go.
        return lowered.compile()


@functools.cache
def _device() -> Any:
    """A device that computes in the calling thread: JAX's own spends 50 µs on handing over."""
    if jax.default_backend() == "cpu":
        try:
            from jaxlib.xla_client import make_cpu_client

            client: Any = make_cpu_client(asynchronous=False)
            return client.devices()[0]
        except (
            ImportError,
            AttributeError,
            TypeError,
        ):  # jaxlib does not promise to keep that function.
            pass
    return jax.local_devices()[0]


@functools.cache
def _cores() -> int:
    """Those that this process may use. A worker leaves the others to its fellows."""
    if multiprocessing.parent_process() is not None or _device().platform != "cpu":
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _helpers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_cores(), thread_name_prefix="mcframe-jax")
