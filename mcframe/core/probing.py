"""Calling a user's function at points that only a search or a probe chose.

The function may raise or warn there, and nobody should hear of it. This runs where the function
does, which may be in a worker's process or thread.
"""

import enum
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from mcframe.core import points
from mcframe.core.errors import InputError
from mcframe.core.returned import NotRealError
from mcframe.core.types import Points

# These speak of the code, and say nothing of the point.
_ABOUT_CODE = DeprecationWarning, PendingDeprecationWarning, FutureWarning, ResourceWarning


class Manner(enum.IntEnum):
    """What counts as a failure at a point, beside an exception."""

    DEAF = 0  # for a function that warns everywhere: a result that is not real
    HEEDING = 1  # that, and a warning
    UNTRIED = 2  # a warning; until the function has worked once, a result that is not real is a bug


class _Thread(threading.local):
    probing = False
    manner = Manner.DEAF
    heard = False


class _Ear:
    """Hears each thread's warnings apart. `catch_warnings` alone is not safe among threads."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._listeners = 0
        self._restore = ExitStack()

    @contextmanager
    def listening(self) -> Iterator[None]:
        with self._lock:
            if not self._listeners:
                self._restore.enter_context(warnings.catch_warnings(action="always"))
                warnings.showwarning = self._hear
            self._listeners += 1
        try:
            yield
        finally:
            with self._lock:
                self._listeners -= 1
                if not self._listeners:
                    self._restore.close()

    def _hear(self, message: Any, category: type[Warning], *where: Any, **more: Any) -> None:
        if not issubclass(category, _ABOUT_CODE):
            _THREAD.heard = True


_THREAD, _EAR = _Thread(), _Ear()


def is_probing() -> bool:
    """Whether this thread is inside `in_pieces`, where a loop over points should `attempt` each."""
    return _THREAD.probing


def attempt(function: Callable[[Any], Any], argument: Any) -> Any:
    """`function(argument)`, or None if it raises or warns."""
    before, _THREAD.heard = _THREAD.heard, False
    try:
        result = function(argument)
    except InputError as error:  # A result of the wrong shape is wrong at any point.
        if isinstance(error, NotRealError) and _THREAD.manner != Manner.UNTRIED:
            return None
        raise
    except Exception:
        return None
    else:
        return None if _THREAD.heard and _THREAD.manner != Manner.DEAF else result
    finally:
        _THREAD.heard = before


def in_pieces(
    function: Callable[[Points], Any], x: Points, manner: Manner
) -> list[tuple[Points, Any]]:
    """`x` in pieces, each with `function` of it: None where it fails."""

    def visit(batch: Points) -> list[tuple[Points, Any]]:
        result, n = attempt(function, batch), points.count(batch)
        if result is not None or n == 1:
            return [(batch, result)]
        first, second = (points.take(batch, half) for half in (slice(n // 2), slice(n // 2, n)))
        return visit(first) + visit(second)

    before = _THREAD.probing, _THREAD.manner
    _THREAD.probing, _THREAD.manner = True, manner
    try:
        with _EAR.listening(), np.errstate(all="ignore"):
            return visit(points.read_only(x))
    finally:
        _THREAD.probing, _THREAD.manner = before
