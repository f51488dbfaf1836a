"""The functions that a run's estimators and rules hold, each called once for a draw.

`Trace.evaluate` is answered from here while the run judges its own trace. No store keeps these
values, since a resumed run may have other estimators.
"""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from mcframe.core import points
from mcframe.core.errors import InputError
from mcframe.core.results import Diagnostic, Estimator
from mcframe.core.trace import Trace, knowing_values, sources_of
from mcframe.core.types import Array, Points
from mcframe.evaluation.batch_check import (
    MIXED,
    ONE_POINT_WARNING,
    RANDOM,
    checked_values,
    dependence_of_rows,
)
from mcframe.evaluation.batching import LARGEST_BATCH, InBatches
from mcframe.evaluation.tally import Tally
from mcframe.runtime.recorder import span
from mcframe.runtime.store.records import fields_of, is_built_in
from mcframe.runtime.workers import Workers

# The fields in which a built-in estimator holds a name, or a function of the draws.
_QUANTITIES = "f", "event", "conditional_mean", "controls", "quantities"
_CHECK_GROWTH = 4  # a function is checked again on a batch this many times the last


def quantities_in(component: Any, *, guess: bool = False) -> Iterator[Any]:
    """The names and functions that built-in estimators hold, also inside other components.

    With `guess`, any function that a user's component holds is taken for one too.
    """
    if isinstance(component, tuple | list):
        for each in component:
            yield from quantities_in(each, guess=guess)
    elif isinstance(component, Estimator | Diagnostic):
        is_ours = is_built_in(type(component))
        for field, value in fields_of(component).items() if is_ours or guess else ():
            for each in value if isinstance(value, tuple | list) else [value]:
                if isinstance(each, Estimator | Diagnostic):
                    yield from quantities_in(each, guess=guess)
                elif (field in _QUANTITIES and each is not None) if is_ours else callable(each):
                    yield each


def _identity(function: Any) -> Any:
    # Each mention of a method makes a new object.
    is_method = inspect.ismethod(function)
    return (id(function.__self__), id(function.__func__)) if is_method else id(function)


class SharedFunctions:
    """The values of the components' functions on the draws so far.

    Attributes:
        is_counted: Whether calls beyond the one for each draw go into the tally.
    """

    def __init__(self, components: tuple[Any, ...], workers: Workers, tally: Tally) -> None:
        held = filter(callable, quantities_in(components, guess=True))
        self._memos = {_identity(each): _Memo(each, workers, self._count) for each in held}
        self._certain = {_identity(each) for each in quantities_in(components) if callable(each)}
        self._tally, self.is_counted = tally, False

    def __bool__(self) -> bool:
        return bool(self._memos)

    def add(self, draws: Points, start: int, axis: int) -> None:
        """Evaluate new draws at once, so that a limit or Ctrl-C finds little work outstanding."""
        for key, memo in self._memos.items():
            if key in self._certain and memo.length == start and not memo.sees_all:
                # A fault recurs when the values are asked for, and the draws are then safe.
                with contextlib.suppress(Exception):
                    memo.extend(draws, axis)

    def forget(self) -> None:
        """Drop the values, as the draws have been replaced."""
        for memo in self._memos.values():
            memo.pieces, memo.length = [], 0

    def answering(
        self, trace: Trace, axis: int, *, is_block: bool = False
    ) -> contextlib.AbstractContextManager[None]:
        """Inside, `trace.evaluate` is answered from here. A block is one of a streamed run."""

        def values_of(function: Any) -> Array | None:
            memo, length = self._memos.get(_identity(function)), trace.shape[axis]
            if memo is None or 0 in trace.shape:
                return None
            if memo.length < length and not memo.sees_all:
                tail = span(axis, memo.length, None)
                draws = sources_of(trace).draws
                memo.extend(points.map_points(lambda a: np.asarray(a[tail]), draws), axis)
            if memo.sees_all and is_block:
                checked_values(function, trace.points())
                raise InputError(f"{ONE_POINT_WARNING} A stream never has all the points at once.")
            return None if memo.sees_all else memo.values(axis)[span(axis, 0, length)]

        return knowing_values(trace, values_of)

    def _count(self, n: int) -> None:
        self._tally.spend(n * self.is_counted)


class _Memo:
    """One function's values, in pieces along the axis on which the trace grows.

    Attributes:
        sees_all: Whether it must be given all the draws at once, as `x - x.mean()` must.
    """

    def __init__(
        self, function: Callable[[Points], Any], workers: Workers, count: Callable[[int], None]
    ) -> None:
        self.pieces: list[Array] = []
        self.length = self._checked = 0
        self.sees_all = False
        self._here = functools.partial(checked_values, function)
        self._workers, self._count = workers, count
        self._call = InBatches(workers.spread(self._here))
        self._is_away = workers.are_used()

    def values(self, axis: int) -> Array:
        if len(self.pieces) > 1:
            self.pieces = [np.concatenate(self.pieces, axis)]
        return points.read_only(self.pieces[0])  # type: ignore[no-any-return]

    def extend(self, draws: Points, axis: int) -> None:
        shape = next(iter(points.by_name(draws).values())).shape[:2]
        try:
            values = self._evaluate(points.read_only(points.merge_chains(draws)))
        except (IndexError, TypeError, ValueError):
            if self._checked:
                raise
            self.sees_all = True  # If it fails on all the draws too, that is the error to show.
            return
        self.pieces.append(values.reshape(*shape, *values.shape[1:]))
        self.length += shape[axis]

    def _evaluate(self, x: Points) -> Array:
        try:
            values: Array = self._call(x)
        except Exception:
            if self._checked or not self._is_away:
                raise
            return self._evaluate_here(x)  # It cannot be sent, or does not work there.
        n = points.count(x)
        if self._checked < LARGEST_BATCH and n >= min(_CHECK_GROWTH * self._checked, LARGEST_BATCH):
            dependence, self._checked = dependence_of_rows(self._again, x, values), n
            self.sees_all = dependence == MIXED
            if (
                dependence == RANDOM
                and self._is_away
                and self._workers.copies_generator(self._here)
            ):
                return self._evaluate_here(x)  # Each worker would repeat the same noise.
        return values

    def _evaluate_here(self, x: Points) -> Array:
        self._call, self._is_away = InBatches(self._here), False
        return self._evaluate(x)

    def _again(self, x: Points) -> Array:
        self._count(points.count(x))
        return self._call(points.read_only(x))  # type: ignore[no-any-return]
