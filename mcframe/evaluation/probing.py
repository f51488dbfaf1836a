"""Calling a user's function at points that only a search or a probe chose.

The function may raise or warn there, and nobody should hear of it. A point at which it raises has
no value; one at which it only warns keeps its value. This runs where the function does, which may
be in a worker's process or thread.
"""

import threading
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any, cast

import numpy as np

from mcframe.core import points
from mcframe.core.errors import InputError
from mcframe.core.types import Points
from mcframe.evaluation.return_values import NotRealError


class _Thread(threading.local):
    quiet = False
    probing = False
    has_worked = False


class _WhileProbing(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return _THREAD.quiet


class _ProbeWarning(Warning, metaclass=_WhileProbing):
    """Stands for every warning of a thread that probes, and for none of any other thread.

    `warnings.catch_warnings` would silence them all.
    """


_THREAD = _Thread()
_IGNORE = "ignore", None, _ProbeWarning, None, 0  # an entry of `warnings.filters`


def is_probing() -> bool:
    """Whether this thread is inside `in_pieces`, where a failure at one point is no error."""
    return _THREAD.probing


def is_forgiven(error: Exception) -> bool:
    """Whether a probe's `error` only means that its point has no value."""
    if isinstance(error, InputError):  # A result of the wrong shape is wrong at any point.
        return isinstance(error, NotRealError) and _THREAD.has_worked
    return True


def in_pieces(
    function: Callable[[Points], Any], x: Points, *, has_worked: bool
) -> list[tuple[Points, Any]]:
    """`x` in pieces, each with `function` of it: None where it fails.

    Until the function `has_worked` at some point, a result that is not a real number is taken for
    a bug, such as a missing return statement, and not for a failure at that point.
    """

    def visit(batch: Points) -> list[tuple[Points, Any]]:
        try:
            return [(batch, function(batch))]
        except Exception as error:
            if not is_forgiven(error):
                raise
        if (n := points.count(batch)) == 1:
            return [(batch, None)]
        first, second = (points.take(batch, half) for half in (slice(n // 2), slice(n // 2, n)))
        return visit(first) + visit(second)

    with Unheard(probing=True, has_worked=has_worked):
        return visit(points.read_only(x))


class Unheard:
    """A context in which this thread's warnings are dropped. If `probing`, see `is_probing` too."""

    def __init__(self, *, probing: bool = False, has_worked: bool = False) -> None:
        self._inside, self._floats = (True, probing, has_worked), np.errstate(all="ignore")

    def __enter__(self) -> None:
        self._before = _THREAD.quiet, _THREAD.probing, _THREAD.has_worked
        _THREAD.quiet, _THREAD.probing, _THREAD.has_worked = self._inside
        self._filters = cast("list[Any]", warnings.filters)
        self._filters.insert(0, _IGNORE)
        self._floats.__enter__()

    def __exit__(self, *raised: Any) -> None:
        self._floats.__exit__(*raised)
        _THREAD.quiet, _THREAD.probing, _THREAD.has_worked = self._before
        with suppress(ValueError):  # The function may have reset the filters.
            self._filters.remove(_IGNORE)
