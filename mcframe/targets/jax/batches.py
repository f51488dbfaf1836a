"""A JAX function of one row, compiled once for batches of any size.

The compiled loop takes the rows in blocks, and stops after the last. A row is therefore rounded in
the same way whatever batch it is in, and however that is cut among threads or workers.
"""

import functools
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax

from mcframe.core.types import Array
from mcframe.targets.jax import compiling
from mcframe.targets.jax.batch_last import FEW_LANES, across_lanes, lanes_for, work_of
from mcframe.targets.jax.threads import SharedAmongThreads

_NUMBERS_PER_CALL = 2048  # copying as many is cheap beside the cost of a call
_FEWEST_ROWS, _MOST_ROWS = 32, 512  # that one call can take
_SLIGHT_WORK = 2000  # numbers read, for which even a program compiled in haste takes a microsecond


class Batched:
    """`function`, which maps a vector of `width` doubles to another, for an array of such rows.

    A `minor` one is a small part of a run's cost, so if it does little it is compiled in haste.
    """

    def __init__(self, function: Callable[[Any], Any], width: int, *, minor: bool = False) -> None:
        self._width = width
        rows = _NUMBERS_PER_CALL // max(1, width) // _FEWEST_ROWS * _FEWEST_ROWS
        self._capacity = min(max(rows, _FEWEST_ROWS), _MOST_ROWS)
        self._threads, self._local = SharedAmongThreads(), threading.local()
        with jax.enable_x64(True):
            row = jax.ShapeDtypeStruct((width,), np.float64)
            record, result = jax.make_jaxpr(function, return_shape=True)(row)
        try:
            self._lanes = lanes_for(record)
            block, hasty = (
                functools.partial(across_lanes, record),
                minor and work_of(record) < _SLIGHT_WORK,
            )
            self._compiled = self._compile(block, result.size, hasty=hasty)
        except Exception:  # JAX may change the form of a jaxpr. A real fault recurs here.
            self._lanes = FEW_LANES
            self._compiled = self._compile(jax.vmap(function, 1, 1), result.size, hasty=False)

    def __call__(self, rows: Array) -> Array:
        return self._threads.apply(self._in_turn, rows, self._lanes)

    def _in_turn(self, rows: Array) -> Array:
        n, capacity, lanes = len(rows), self._capacity, self._lanes
        if n > capacity:
            starts = range(0, n, capacity)
            return np.concatenate([self._in_turn(rows[i : i + capacity]) for i in starts])
        # Each argument costs as much as a small model, so the count rides in an extra row.
        if (table := getattr(self._local, "table", None)) is None:
            table = self._local.table = compiling.aligned(capacity + 1, self._width or 1)
        table[:n, : self._width], table[-1, 0] = rows, n
        if n % lanes:  # A point is repeated, so that the function is never called outside.
            table[n : n + -n % lanes] = table[0]
        return compiling.result_of(self._compiled, table)[:n]

    def _compile(self, block: Callable[[Any], Any], columns: int, *, hasty: bool) -> Any:
        """The loop over a table of rows. `block` maps several at once, laid out as columns."""
        lanes, capacity, width = self._lanes, self._capacity, self._width

        def loop(table: Any) -> Any:
            def step(index: Any, results: Any) -> Any:
                rows = lax.dynamic_slice_in_dim(table, index * lanes, lanes)[:, :width]
                return lax.dynamic_update_slice_in_dim(results, block(rows.T).T, index * lanes, 0)

            blocks = (table[-1, 0].astype(np.int64) + lanes - 1) // lanes
            return lax.fori_loop(0, blocks, step, jax.numpy.zeros((capacity, columns)))

        table = jax.ShapeDtypeStruct((capacity + 1, width or 1), np.float64)
        return compiling.compiled(loop, table, hasty=hasty)
