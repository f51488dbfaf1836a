"""What runs in a worker, and how its exceptions come back."""

import contextlib
import os
import pickle
import signal
import threading
import traceback
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any, NoReturn

import attrs
import numpy as np

from mcframe.core.errors import InputError, MissingExtraError, SamplingError
from mcframe.core.points import read_only
from mcframe.core.types import Array
from mcframe.evaluation.nested_arrays import map_arrays
from mcframe.inputs.extras import import_extra
from mcframe.runtime.memory_layout import compact_strides, with_strides

_KEPT = 8  # functions that a worker remembers; it may serve one run after another
_loaded: dict[str, Any] = {}
_shipped: dict[str, bytes] = {}
_loading = threading.Lock()


class FunctionNotSent:
    """A worker's answer when it has not been sent the function yet."""


class WorkerError(Exception):
    """Shows a worker's traceback, as the cause of the exception that it raised."""


@attrs.frozen
class RemoteFailure:
    """An exception on its way from a worker.

    Attributes:
        forms: The pickled exception, and its class with its attributes. The second serves a
            class whose constructor does not take its own `args`, which pickle cannot rebuild.
        text: The traceback.
    """

    forms: tuple[bytes, ...]
    text: str

    @classmethod
    def of(cls, error: BaseException) -> "RemoteFailure":
        forms = []
        for form in (error, (type(error), error.args, vars(error))):
            with contextlib.suppress(Exception):
                forms.append(dumps(form))
        return cls(tuple(forms), "".join(traceback.format_exception(error)))

    def throw(self) -> NoReturn:
        """Raise the exception here."""
        raise self._rebuild() from WorkerError(f"in a worker\n{self.text}")

    def _rebuild(self) -> BaseException:
        for form in self.forms:
            with contextlib.suppress(Exception):
                loaded = pickle.loads(form)
                if isinstance(loaded, BaseException):
                    return loaded
                kind, arguments, attributes = loaded
                error: BaseException = kind.__new__(kind)
                error.args = arguments
                vars(error).update(attributes)
                return error
        return SamplingError(f"A worker raised an exception that cannot be sent back:\n{self.text}")


class _WithLayout:
    """An array that is unpickled in its own memory order, so that a worker gets the same bits."""

    def __init__(self, array: Array) -> None:
        self.array = array

    def __reduce__(self) -> tuple[Any, ...]:
        return with_strides, (self.array, compact_strides(self.array))


def dumps(thing: Any) -> bytes:
    """A pickle, by cloudpickle if that is installed: only lambdas and the like need it."""
    try:
        cloudpickle = import_extra("cloudpickle", "parallel")
    except MissingExtraError:
        with contextlib.suppress(Exception):
            return pickle.dumps(thing, pickle.HIGHEST_PROTOCOL)
        raise
    return bytes(cloudpickle.dumps(thing))


def apply(task: tuple[Any, ...]) -> Any:
    """Call a task's first item on the rest, for a `map` that passes one argument."""
    try:
        return task[0](*task[1:])
    except BaseException as error:
        return RemoteFailure.of(error)


def pack(batches: tuple[Any, ...]) -> bytes:
    """The arguments of one call, for `serve`."""
    return pickle.dumps(map_arrays(_WithLayout, batches), pickle.HIGHEST_PROTOCOL)


def call(function: Callable[..., Any], batches: tuple[Any, ...]) -> Any:
    """Call a function as the run's own thread would."""
    with np.errstate(all="ignore"):
        # A function may hand back one buffer every time.
        return map_arrays(np.array, function(*map_arrays(read_only, batches)))


def serve(key: str, method: str | None, payload: bytes | None, arguments: bytes) -> Any:
    """Call the object known as `key`, or its method. `payload` is its pickle, if it is new here."""
    try:
        owner = _load(key, payload)
        if owner is None:
            return FunctionNotSent()
        return call(getattr(owner, method) if method else owner, pickle.loads(arguments))
    except BaseException as error:
        return RemoteFailure.of(error)


def _load(key: str, payload: bytes | None) -> Any:
    with _loading:
        if key not in _loaded:
            payload = _shipped.pop(key, payload)
            if payload is None:
                return None
            try:
                _loaded[key] = pickle.loads(payload)
            except Exception as error:
                raise InputError(
                    f"A worker could not load the function: {error!r}. Every module that it uses "
                    "must be installed where the workers run."
                ) from error
            if len(_loaded) > _KEPT:
                del _loaded[next(iter(_loaded))]
        return _loaded[key]


def start_worker(parent: Connection, payloads: dict[str, bytes]) -> None:
    """Set up a process that belongs to one run."""
    # Ctrl-C at a terminal reaches every process. The parent commits, and then stops this one.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    _shipped.update(payloads)
    threading.Thread(target=_exit_with_parent, args=(parent,), daemon=True).start()


def _exit_with_parent(parent: Connection) -> None:
    """End this process when its parent has been killed, which closes the other end of the pipe.

    Watching `os.getppid` would not do: on Windows it never changes.
    """
    with contextlib.suppress(EOFError, OSError):
        parent.recv_bytes()
    os._exit(1)
