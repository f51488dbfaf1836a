"""What a stored run remembers of its calls to the user's costly functions."""

import contextlib
import functools
import hashlib
import inspect
import math
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from mcframe.core import points
from mcframe.core.target import Target
from mcframe.core.types import Array, Points
from mcframe.evaluation.batching import may_cut_freely
from mcframe.evaluation.evaluator import Evaluator
from mcframe.evaluation.nested_arrays import arrays_in, join_pieces, map_arrays, rows_of
from mcframe.evaluation.return_values import Derived
from mcframe.runtime.deadline import Deadline, piece_size
from mcframe.runtime.store.derived_check import require_same_derived
from mcframe.runtime.store.identity import MismatchError
from mcframe.runtime.workers import Workers
from mcframe.spaces.variables import variables_of

_SAMPLE_ROWS, _SAMPLE_CALLS, _SAMPLE_BYTES = 32, 4, 2**16
_SAMPLE_SECONDS = 0.1  # between samples, and more often early in a run
_SLOW_CALL, _LONG_UNIT = 0.001, 0.1  # seconds, from which a call's result is worth keeping
_PIECE_SECONDS = 1.0  # the work that Ctrl-C may lose, where a batch can be cut
_JOURNAL_CALLS, _JOURNAL_BYTES = 20_000, 2**25
_FUNCTION = "function"  # the name of a score or a simulator; a target's methods have their own
_DERIVE = "derive"


class Calls:
    """Calls the functions on the workers, and keeps two records.

    The samples are some of each function's latest points and values, by which a resumed run knows
    that the function is the same. The journal holds the results of slow calls in the unit of work
    under way, so that a long unit, such as a search for the mode, is not paid for twice. A slow
    function of one point gets a long batch in pieces, and the journal then holds its first rows.
    """

    def __init__(
        self, workers: Workers, after_call: Callable[[], None], deadline: Deadline
    ) -> None:
        self._watcher: Callable[[Any], None] | None = None
        self._workers, self._deadline = workers, deadline
        self._after_call = after_call
        self._functions: dict[str, Callable[..., Any]] = {}
        self._samples: dict[str, deque[tuple[Any, Any]]] = {}
        self._journal: dict[str, Any] = {}
        self._journal_bytes = 0
        self._resumed: dict[str, Any] = {}
        self._unit_began = time.monotonic()

    def spread(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """`function` on the workers, with its calls recorded."""
        stem = function.__name__ if inspect.ismethod(function) else _FUNCTION
        name = f"{stem} {sum(each.startswith(f'{stem} ') for each in self._functions)}"
        inner = self._functions[name] = self._workers.spread(function)
        samples = self._samples[name] = deque(maxlen=_SAMPLE_CALLS)
        free_cut = may_cut_freely(function)
        calls, sampled, seconds_per_row = 0, 0.0, math.inf

        def call(*batches: Any) -> Any:
            nonlocal calls, sampled, seconds_per_row
            if self._watcher:
                self._watcher(batches)
            rows, pieces = points.count(batches[0]), self._recalled(name, batches)
            done = len(arrays_in(pieces)[0]) if pieces else 0
            while done < rows or not pieces:
                self._deadline.check()
                size = self._piece_size(seconds_per_row, rows - done) if free_cut else rows
                piece = batches if size == rows else rows_of(batches, done, done + size)
                began = time.monotonic()
                pieces += (inner(*piece),)
                now, calls, done = time.monotonic(), calls + 1, done + size
                seconds_per_row = (now - began) / max(1, size)
                worth_keeping = now - began > _SLOW_CALL and now - self._unit_began > _LONG_UNIT
                if worth_keeping or now - sampled > _SAMPLE_SECONDS or calls.bit_count() == 1:
                    pieces = (join_pieces(list(pieces)),)
                    try:
                        samples.append(_sample(rows_of(batches, 0, done), pieces[0]))
                    except (ValueError, TypeError):
                        return pieces[0]  # It is malformed, which the caller is about to say.
                    sampled = now
                    if worth_keeping:
                        self._note(_digest(name, batches), pieces[0])
                    self._after_call()
            return join_pieces(list(pieces))

        return call

    @contextlib.contextmanager
    def watching(self, watcher: Callable[[Any], None]) -> Iterator[None]:
        """Show `watcher` the arguments of each call, before it is made."""
        self._watcher = watcher
        try:
            yield
        finally:
            self._watcher = None

    def forget_functions(self) -> None:
        """Drop the functions and their samples, before the engine is built again."""
        self._functions, self._samples = {}, {}

    def forget_unit(self) -> None:
        """Drop the journal, once the unit of work that it belongs to is done."""
        self._unit_began = time.monotonic()
        if self._journal or self._resumed:
            self.replay({})

    def save(self) -> dict[str, Any]:
        """The samples and the journal, as plain data."""
        samples = {name: _latest(each) for name, each in self._samples.items()}
        return {"samples": samples, "journal": self.journal()}

    def journal(self) -> dict[str, Any]:
        """The results of this unit's slow calls."""
        return {**self._resumed, **self._journal}

    def replay(self, journal: dict[str, Any]) -> None:
        """Answer the calls that `journal` holds from it, until the unit is done."""
        self._journal, self._journal_bytes, self._resumed = {}, 0, journal

    def restore(self, saved: dict[str, Any]) -> None:
        """Resume from the samples and the journal that `save` gave."""
        self.replay(saved["journal"])
        for name, samples in self._samples.items():
            samples.clear()
            samples.extend(saved["samples"].get(name, ()))

    def verify(self, saved: dict[str, Any]) -> None:
        """Raise a `MismatchError` if a function now differs from its saved samples."""
        for name, function in self._functions.items():
            for batches, before in saved["samples"].get(name, ()):
                result = function(*map_arrays(points.read_only, batches))
                now = map_arrays(np.atleast_1d, _values(result))
                _require_same(name, batches[0], arrays_in(_values(before)), arrays_in(now))
                if stored := _derived(before):
                    again = functools.partial(_derived_at, function, batches[1:])
                    require_same_derived(batches[0], stored, _derived(result), again)

    def verify_across_releases(self, saved: dict[str, Any], target: Target | None) -> str:
        """Check the functions against samples saved by another release, or raise a `MismatchError`.

        That release may have reached the density through other methods. The result says what could
        be compared: "density", "function", or "" for nothing.
        """
        samples = {name: each for name, each in saved["samples"].items() if each}
        derived = {name: samples.pop(name) for name in list(samples) if name.startswith(_DERIVE)}
        self.verify({"samples": derived})
        if functions := {k: each for k, each in samples.items() if k.startswith(_FUNCTION)}:
            self.verify({"samples": functions})
            return _FUNCTION
        if target is None or not samples:
            return ""
        for name, each in samples.items():
            for (x, *_), result in () if "gradient" in name else each:
                if set(points.by_name(x)) != set(variables_of(target.space)):
                    continue  # It is of a density made from the target, on other variables.
                # The log density comes first, whole or in parts.
                before = points.sum_per_point(arrays_in(result)[0].astype(float))
                if (known := before < np.inf).any():
                    x = points.take(x, known)
                    _require_same(name, x, [before[known]], [Evaluator(target).log_density(x)])
        return "density"

    def _piece_size(self, seconds_per_row: float, most: int) -> int:
        """Rows for about `_PIECE_SECONDS`, or fewer as the run's time comes to an end."""
        seconds = min(_PIECE_SECONDS, self._deadline.piece_seconds())
        return piece_size(self._workers, seconds, seconds_per_row, most)

    def _recalled(self, name: str, batches: Any) -> tuple[Any, ...]:
        """The result for the first rows of these batches, or all, if an earlier run left it."""
        known = self._resumed.get(_digest(name, batches)) if self._resumed else None
        return () if known is None else (map_arrays(np.array, known),)

    def _note(self, key: str, result: Any) -> None:
        size = _nbytes(result) - _nbytes(self._journal.get(key, ()))
        if len(self._journal) < _JOURNAL_CALLS and self._journal_bytes + size < _JOURNAL_BYTES:
            self._journal[key] = map_arrays(np.array, result)
            self._journal_bytes += size


def sample_of(nest: Any) -> Any:
    """A copy of the first few rows of some arrays of numbers."""
    found = arrays_in(nest)
    if any(array.dtype.kind not in "biufc" for array in found):
        raise TypeError("A sample holds only numbers.")
    row_bytes = sum(array[:1].nbytes for array in found if array.ndim)
    rows = max(1, min(_SAMPLE_ROWS, _SAMPLE_BYTES // max(1, row_bytes)))
    return map_arrays(lambda array: (array[:rows] if array.ndim else array[None]).copy("K"), nest)


def _sample(batches: Any, result: Any) -> Any:
    """The first rows of a call, with those derived values that leave room for several."""
    small = {
        k: v for k, v in _derived(result).items() if v[:1].nbytes * _SAMPLE_ROWS < _SAMPLE_BYTES
    }
    return sample_of((batches, (_values(result), small) if small else _values(result)))


def _has_derived(result: Any) -> bool:
    return isinstance(result, tuple) and isinstance(result[-1], Mapping)


def _values(result: Any) -> Any:
    """A result without its derived values."""
    return result[0] if _has_derived(result) else result


def _derived(result: Any) -> Derived:
    return result[-1] if _has_derived(result) else {}


def _derived_at(function: Callable[..., Any], others: Any, x: Points) -> Derived:
    return _derived(function(points.read_only(x), *rows_of(others, 0, points.count(x))))


def _nbytes(nest: Any) -> int:
    return sum(array.nbytes for array in arrays_in(nest))


def _latest(samples: deque[tuple[Any, Any]]) -> list[tuple[Any, Any]]:
    """The last calls, back to where they cover a batch of points."""
    kept: list[tuple[Any, Any]] = []
    for sample in reversed(samples):
        rows = sum(len(arrays_in(each)[0]) for each in kept)
        if rows < _SAMPLE_ROWS and _nbytes(tuple(kept)) < _SAMPLE_BYTES:
            kept.insert(0, sample)
    return kept


def _digest(name: str, batches: Any) -> str:
    digest = hashlib.sha256(name.encode())
    for array in arrays_in(batches):
        digest.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    return digest.hexdigest()[:32]


def _require_same(name: str, x: Any, before: list[Array], now: list[Array]) -> None:
    what = "density's gradient" if "gradient" in name else "density"
    what = "density, score or simulator" if name.startswith(_FUNCTION) else what
    if (shapes := [each.shape for each in before]) != (others := [each.shape for each in now]):
        raise MismatchError(f"the {what} gave the shapes {shapes} there and {others} here")
    for old, new in zip(before, now, strict=True):
        # Another machine, or another cut of the batch, may round differently.
        single = old.dtype.kind == "f" and np.array_equal(old, old.astype("f4"), equal_nan=True)
        tolerance = 1e-5 if single else 1e-8
        # A point at which the function failed may have been mended since.
        same = points.all_per_point(np.isclose(new, old, tolerance, tolerance) | np.isnan(old))
        if not same.all():
            row = int(np.argmin(same))
            raise MismatchError(
                f"the {what} at {points.describe(x, row)} is {old[row]} there and {new[row]} here"
            )
