"""Cutting a batch into pieces for workers, and joining their results."""

import functools
import inspect
import itertools
import sys
import time
from collections.abc import Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any

from mcframe.core.errors import InputError
from mcframe.core.target import Target
from mcframe.core.types import Array
from mcframe.evaluation.batching import may_cut_freely
from mcframe.evaluation.capabilities import capabilities_of
from mcframe.evaluation.nested_arrays import arrays_in, join_pieces, map_arrays, rows_of
from mcframe.evaluation.return_values import BATCH_ADVICE
from mcframe.inputs.validation import as_count
from mcframe.runtime.workers import pools
from mcframe.runtime.workers.pools import Parcel, Pool

_PIECE_SECONDS = 0.2  # the least work for which an extra piece is worth its message
_MOST_PIECES = 8  # for each worker
_GENERATORS = b"numpy.random._pickle", b"Random"  # as a pickle names those of NumPy and Python


class Workers:
    """Turns `run`'s `workers` and `executor` into a `Spread`."""

    def __init__(self, workers: int | None, executor: Any) -> None:
        self._pool = _pool(workers, executor)
        self._forks = _forks(executor)
        self._parcels: dict[int, Parcel] = {}

    def spread(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """`function`, with the rows of its batches shared among the workers."""
        if self._pool is None:
            return function
        owner, method = _owner_and_method(function)
        target = getattr(owner, "target", None)
        if self._forks and isinstance(target, Target) and not capabilities_of(target).survives_fork:
            raise InputError(
                f"A {type(target).__name__} would hang in this executor, whose workers are forked. "
                'Give the pool the start method "spawn", as in ProcessPoolExecutor(mp_context='
                'multiprocessing.get_context("spawn")), or pass workers=n instead.'
            )
        parcel = self._parcels.setdefault(id(owner), Parcel(owner))
        return _Shared(self._pool, parcel, method, function)

    def are_used(self) -> bool:
        """Whether functions run anywhere but in the caller."""
        return self._pool is not None

    def copies_generator(self, function: Callable[..., Any]) -> bool:
        """Whether the workers of a function that was spread each get a copy of a generator."""
        if self._pool is None or isinstance(self._pool, pools.Threads):
            return False
        payload = self._parcels[id(_owner_and_method(function)[0])].payload
        return any(name in payload for name in _GENERATORS)

    def size(self) -> int:
        """How many pieces are worked on at once."""
        return 1 if self._pool is None else self._pool.size()

    def close(self) -> None:
        """Stop the run's own workers."""
        if self._pool is not None:
            self._pool.close()


def _owner_and_method(function: Callable[..., Any]) -> tuple[Any, str | None]:
    """What is sent, since the methods of one target travel as one parcel."""
    if inspect.ismethod(function):
        name = getattr(function, "__name__", "")
        if getattr(function.__self__, name, None) == function:
            return function.__self__, name
    return function, None


def _pool(workers: int | None, executor: Any) -> Pool | None:
    if executor is None:
        return None if workers is None else pools.Processes(as_count(workers, "workers", 1))
    if workers is not None:
        raise InputError(
            f"Give workers or executor, not both. An executor has its own workers, so leave out "
            f"workers={workers!r}."
        )
    if _is(executor, "distributed", "Client"):
        return pools.Cluster(executor)
    if _is(executor, "distributed.cfexecutor", "ClientExecutor"):
        # Only its client knows how many workers there are.
        return pools.Cluster(executor._client, **executor._kwargs)  # noqa: SLF001
    if isinstance(executor, Executor):
        threads = isinstance(executor, ThreadPoolExecutor)
        return (pools.Threads if threads else pools.Borrowed)(executor)
    if callable(getattr(executor, "map", None)) and not isinstance(executor, type):
        threads = _is(executor, "multiprocessing.pool", "ThreadPool")
        return (pools.MapThreads if threads else pools.MapPool)(executor)
    raise InputError(
        "executor must be an open pool with a map method, such as multiprocessing.Pool(), a "
        f"concurrent.futures.Executor or a Dask Client, not {executor!r}. For processes on this "
        "machine, pass workers=n."
    )


def _forks(executor: Any) -> bool:
    """Whether it is a pool of the standard library's, or one built on those, that forks."""
    context = getattr(executor, "_mp_context", None) or getattr(executor, "_ctx", None)
    threads = _is(executor, "multiprocessing.pool", "ThreadPool")
    return not threads and getattr(context, "_name", None) == "fork"


def _is(executor: Any, module: str, name: str) -> bool:
    """`isinstance`, without importing a module that the user has not."""
    return isinstance(executor, getattr(sys.modules.get(module), name, ()))


class _Shared:
    """A function whose batches are cut into pieces, evaluated on a pool, and joined again."""

    def __init__(
        self, pool: Pool, parcel: Parcel, method: str | None, function: Callable[..., Any]
    ) -> None:
        self._pool = pool
        self._map = functools.partial(pool.map, parcel, method)
        self._function = function
        self._free_cut = may_cut_freely(function)
        self._seconds_per_row = 0.0

    def __call__(self, *batches: Any) -> Any:
        rows = len(arrays_in(batches)[0])
        if not rows:
            return self._function(*batches)
        count = min(rows, self._pool.size() * self._rounds(rows))
        spans = list(itertools.pairwise(rows * i // count for i in range(count + 1)))
        began = time.monotonic()
        results = self._map([rows_of(batches, *span) for span in spans])
        self._seconds_per_row = (time.monotonic() - began) / rows
        pieces = [
            map_arrays(functools.partial(_with_rows, end - start), result)
            for (start, end), result in zip(spans, results, strict=True)
        ]
        return join_pieces(pieces)

    def _rounds(self, rows: int) -> int:
        """Pieces for each worker. Several keep all of them busy when points differ in cost."""
        if not self._free_cut:
            return 1
        return max(1, min(_MOST_PIECES, int(rows * self._seconds_per_row / _PIECE_SECONDS)))


def _with_rows(rows: int, array: Array) -> Array:
    # SciPy's multivariate densities, among others, drop the batch axis of a single point.
    if rows == 1 and not array.ndim:
        return array[None]
    if array.shape[:1] != (rows,):
        got = f"shape {array.shape}" if array.ndim else repr(array.item())
        raise InputError(f"The function returned {got} for {rows} points. {BATCH_ADVICE}")
    return array
