"""The places where pieces of a batch can be evaluated."""

import contextlib
import io
import multiprocessing
import numbers
import os
import sys
import time
import uuid
from abc import ABC, abstractmethod
from concurrent.futures import BrokenExecutor, CancelledError
from functools import cached_property
from typing import Any

from mcframe.core.errors import InputError, MissingExtraError, SamplingError
from mcframe.inputs.extras import import_extra
from mcframe.runtime.workers import tasks

_ATTEMPTS = 3  # at one batch, before its dead workers are blamed on the function
_PATIENCE = 30.0  # seconds that a Dask cluster may be without workers
# There is no standard way to ask a pool its size. These attributes give it for mpi4py, the standard
# library, schwimmbad and pathos.
_SIZE_ATTRIBUTES = ("num_workers", "_max_workers", "_processes", "size", "ncpus")
_UNKNOWN_SIZE = 64  # too many pieces cost a little, and too few leave workers idle
_THREAD_LIMITS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMEXPR_NUM_THREADS",
    "NUMBA_NUM_THREADS",
)
_WHY_WORKERS_DIE = (
    "The function may crash or run out of memory at these points: call it without workers to see."
)

Piece = tuple[Any, ...]


class Parcel:
    """A function, or an object with methods, that is sent to each worker once."""

    def __init__(self, owner: Any) -> None:
        self.owner = owner
        self.key = uuid.uuid4().hex

    @cached_property
    def payload(self) -> bytes:
        try:
            return tasks.dumps(self.owner)
        except MissingExtraError:
            raise
        except Exception as error:
            raise InputError(
                f"{self.owner!r:.80} cannot be sent to workers, because it cannot be pickled: "
                f"{error}. Open files, locks and connections inside the function, or use threads: "
                "executor=concurrent.futures.ThreadPoolExecutor()."
            ) from error


class Pool(ABC):
    """Evaluates pieces at the same time."""

    @abstractmethod
    def size(self) -> int:
        """How many pieces it can work on at once."""

    @abstractmethod
    def map(self, parcel: Parcel, method: str | None, pieces: list[Piece]) -> list[Any]:
        """The result for each piece. The first piece that failed raises its exception."""

    def close(self) -> None:  # noqa: B027
        """Give up what the run holds. A user's executor stays open."""


class Borrowed(Pool):
    """A user's executor, whose workers may be other processes."""

    def __init__(self, executor: Any) -> None:
        self._executor = executor
        self._sent: set[str] = set()

    def size(self) -> int:
        for holder in (self._executor, getattr(self._executor, "executor", None)):
            for name in _SIZE_ATTRIBUTES:
                # A pool may have a size of 0 for "all cores", or before its workers have started.
                size = getattr(holder, name, None)
                if isinstance(size, numbers.Integral) and int(size) > 0:
                    return int(size)
        return max(_UNKNOWN_SIZE, os.cpu_count() or 1)

    def map(self, parcel: Parcel, method: str | None, pieces: list[Piece]) -> list[Any]:
        try:
            return self._map(parcel, method, pieces)
        except (BrokenExecutor, CancelledError) as error:
            raise SamplingError(
                f"The executor stopped working, as when a worker dies: {error!r}. "
                f"{_WHY_WORKERS_DIE} With workers=, a dead worker is replaced."
            ) from error

    def _map(self, parcel: Parcel, method: str | None, pieces: list[Piece]) -> list[Any]:
        results = self._serve(parcel, method, pieces, send=parcel.key not in self._sent)
        self._sent.add(parcel.key)
        if missed := [
            i for i, result in enumerate(results) if isinstance(result, tasks.FunctionNotSent)
        ]:
            again = self._serve(parcel, method, [pieces[i] for i in missed], send=True)
            for i, result in zip(missed, again, strict=True):
                results[i] = result
        return results

    def _serve(
        self, parcel: Parcel, method: str | None, pieces: list[Piece], *, send: bool
    ) -> list[Any]:
        payload = parcel.payload if send else None
        return self._gather(
            [(tasks.serve, parcel.key, method, payload, tasks.pack(piece)) for piece in pieces]
        )

    def _gather(self, calls: list[tuple[Any, ...]]) -> list[Any]:
        futures = []
        try:
            for each in calls:
                futures.append(self._submit(*each))
            return [_unwrap(future.result()) for future in futures]
        except BaseException:
            self._abandon(futures)
            raise

    def _submit(self, *call: Any) -> Any:
        try:
            return self._executor.submit(*call)
        except BrokenExecutor:
            raise
        except RuntimeError as error:
            raise InputError(f"The executor takes no work: {error}. Pass an open one.") from error

    def _abandon(self, futures: list[Any]) -> None:
        for future in futures:
            future.cancel()


class Threads(Borrowed):
    """A user's thread pool, to which nothing need be sent."""

    def _map(self, parcel: Parcel, method: str | None, pieces: list[Piece]) -> list[Any]:
        function = getattr(parcel.owner, method) if method else parcel.owner
        return self._gather([(tasks.call, function, piece) for piece in pieces])


class MapPool(Borrowed):
    """A user's pool that has only `map`, as those of multiprocessing and schwimmbad."""

    def _gather(self, calls: list[tuple[Any, ...]]) -> list[Any]:
        try:
            results = list(self._executor.map(tasks.apply, calls))
        except Exception as error:
            # The function's own exceptions come back as results, so this one is the pool's.
            raise InputError(
                f"The pool could not map a batch: {error!r}. Pass an open one, whose workers can "
                "import mcframe."
            ) from error
        if len(results) != len(calls):
            raise InputError(
                f"The pool's map gave {len(results)} results for {len(calls)} tasks. It must "
                "return one for each, in their order."
            )
        return [_unwrap(result) for result in results]


class MapThreads(MapPool, Threads):
    """A user's `multiprocessing.pool.ThreadPool`."""


class Processes(Borrowed):
    """The run's own processes. They start at the first call, and are replaced if one dies."""

    def __init__(self, count: int) -> None:
        super().__init__(None)
        self._loky = import_extra("loky", "parallel")
        self._count = count

    def size(self) -> int:
        return self._count

    def map(self, parcel: Parcel, method: str | None, pieces: list[Piece]) -> list[Any]:
        for _ in range(_ATTEMPTS):
            if self._executor is None:
                self._start(parcel)
            try:
                return self._map(parcel, method, pieces)
            except BrokenExecutor as error:
                self.close()
                cause = error
        raise SamplingError(
            f"A worker died on the same batch {_ATTEMPTS} times in a row. {_WHY_WORKERS_DIE}"
        ) from cause

    def close(self) -> None:
        if self._executor is not None:
            running, self._executor = self._executor, None
            running.shutdown(kill_workers=True)
            for end in self._pipe_to_workers:
                end.close()

    def _start(self, parcel: Parcel) -> None:
        self._sent = {parcel.key}
        # Nothing is ever sent on this pipe. The workers exit when it closes, as it does if this
        # process dies.
        self._pipe_to_workers = multiprocessing.Pipe(duplex=False)
        self._executor = self._loky.ProcessPoolExecutor(
            self._count,
            initializer=tasks.start_worker,
            initargs=(self._pipe_to_workers[0], {parcel.key: parcel.payload}),
            env={name: self._threads(name) for name in _THREAD_LIMITS},
        )

    def _submit(self, *call: Any) -> Any:
        # loky flushes stderr when it starts a process, which it may do at any call.
        try:
            sys.stderr.flush()
        except (AttributeError, OSError, ValueError):
            with contextlib.redirect_stderr(io.StringIO()):
                return super()._submit(*call)
        return super()._submit(*call)

    def _threads(self, variable: str) -> str:
        """One thread, unless the user has set a number for which there are enough cores."""
        wanted = os.environ.get(variable, "")
        fits = wanted.isdecimal() and 0 < int(wanted) * self._count <= self._loky.cpu_count()
        return wanted if fits else "1"

    def _abandon(self, futures: list[Any]) -> None:
        """Do nothing: `close` ends the work, which loky cannot do to a cancelled future."""


class Cluster(Pool):
    """A user's Dask client. Its scheduler gives a lost worker's pieces to the others."""

    def __init__(self, client: Any, **options: Any) -> None:
        self._client, self._options = client, options | {"pure": False}
        self._payloads: dict[str, Any] = {}
        self._size, self._asked = 1, -float("inf")
        if client.status != "running" or client.asynchronous:
            raise InputError(f"executor must be a running, synchronous Dask client, not {client}.")

    def size(self) -> int:
        if time.monotonic() > self._asked + 1:
            self._size, self._asked = self._threads() or self._size, time.monotonic()
        return self._size

    def map(self, parcel: Parcel, method: str | None, pieces: list[Piece]) -> list[Any]:
        submit = self._client.submit
        if parcel.key not in self._payloads:
            # Unlike scattered data, a task's result can be made again when its holders are lost.
            self._payloads[parcel.key] = submit(bytes, parcel.payload, **self._options)
        payload = self._payloads[parcel.key]
        futures = self._client.map(
            tasks.serve,
            *([each] * len(pieces) for each in (parcel.key, method, payload)),
            [tasks.pack(piece) for piece in pieces],
            **self._options,
        )
        try:
            self._wait(futures)
            results = self._client.gather(futures)
        except (Exception, CancelledError) as error:
            if isinstance(error, SamplingError):
                raise
            raise SamplingError(
                f"The Dask cluster could not finish a batch: {error!r}. {_WHY_WORKERS_DIE}"
            ) from error
        finally:
            for future in futures:
                future.release()
        return [_unwrap(result) for result in results]

    def close(self) -> None:
        self._payloads.clear()

    def _threads(self) -> int:
        return int(sum(self._client.nthreads().values()))

    def _wait(self, futures: list[Any]) -> None:
        wait = import_extra("distributed", "dask").wait
        last_seen = time.monotonic()
        while time.monotonic() < last_seen + _PATIENCE:
            try:
                with self._client.as_current():  # `wait` would look for the default client.
                    wait(futures, timeout=min(1.0, _PATIENCE))
            except TimeoutError:
                last_seen = time.monotonic() if self._threads() else last_seen
            else:
                return
        raise SamplingError(
            f"The Dask cluster has had no workers for {_PATIENCE:g} seconds. Add some, call "
            "client.wait_for_workers(1), and run again; with store=, the run resumes."
        )


def _unwrap(result: Any) -> Any:
    if isinstance(result, tasks.RemoteFailure):
        result.throw()
    return result
