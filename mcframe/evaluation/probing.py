"""Calling a user's function at points that only a search or a probe chose.

The function may raise or warn there, and nobody should hear of it. A point at which it raises has
no value; one at which it only warns keeps its value. This runs where the function does, which may
be in a worker's process or thread.
"""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from mcframe.core import points
from mcframe.core.errors import InputError
from mcframe.core.types import Points
from mcframe.evaluation.return_values import NotRealError


class _Thread(threading.local):
    probing = False
    has_worked = False


class _WarningFilter:
    """Ignores warnings while any thread probes, as `catch_warnings` alone is not thread-safe."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._threads = 0
        self._restore = ExitStack()

    @contextmanager
    def ignoring(self) -> Iterator[None]:
        with self._lock:
            if not self._threads:
                self._restore.enter_context(warnings.catch_warnings(action="ignore"))
            self._threads += 1
        try:
            yield
        finally:
            with self._lock:
                self._threads -= 1
                if not self._threads:
                    self._restore.close()


_THREAD, _WARNINGS = _Thread(), _WarningFilter()


def is_probing() -> bool:
    """Whether this thread is inside `in_pieces`, where a loop over points should `attempt` each."""
    return _THREAD.probing


def attempt(function: Callable[[Any], Any], argument: Any) -> Any:
    """`function(argument)`, or None if it raises."""
    try:
        return function(argument)
    except InputError as error:  # A result of the wrong shape is wrong at any point.
        if isinstance(error, NotRealError) and _THREAD.has_worked:
            return None
        raise
    except Exception:
        return None


def in_pieces(
    function: Callable[[Points], Any], x: Points, *, has_worked: bool
) -> list[tuple[Points, Any]]:
    """`x` in pieces, each with `function` of it: None where it fails.

    Until the function `has_worked` at some point, a result that is not a real number is taken for
    a bug, such as a missing return statement, and not for a failure at that point.
    """

    def visit(batch: Points) -> list[tuple[Points, Any]]:
        result, n = attempt(function, batch), points.count(batch)
        if result is not None or n == 1:
            return [(batch, result)]
        first, second = (points.take(batch, half) for half in (slice(n // 2), slice(n // 2, n)))
        return visit(first) + visit(second)

    before = _THREAD.probing, _THREAD.has_worked
    _THREAD.probing, _THREAD.has_worked = True, has_worked
    try:
        with _WARNINGS.ignoring(), np.errstate(all="ignore"):
            return visit(points.read_only(x))
    finally:
        _THREAD.probing, _THREAD.has_worked = before
