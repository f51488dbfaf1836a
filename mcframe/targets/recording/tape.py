"""The list of operations that one call of a function carried out.

Every number that depends on the parameters has a *code*, which says of which operation's result it
is which element. A number that does not depend on them has the code 0. Indexing, reshaping and
joining only move codes about, and so are never on the tape.
"""

import bisect
import enum
import functools
import math
import sys
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from types import CodeType, FrameType
from typing import Any, NamedTuple

import numpy as np

from mcframe.core.types import Array
from mcframe.inputs.memory import total_memory

_MOST_OPERATIONS = 300_000  # which take a few seconds to record
_BYTES_PER_NUMBER = 256  # when compiled, with its derivative, for several points at once

# Where an operation was carried out: a code object and a place in it for each call on the stack.
Site = tuple[tuple[int, CodeType], ...]


class UnrecordableError(BaseException):
    """The function did something that a tape cannot hold.

    It is no `Exception`, so that a function which catches those and returns `-inf` cannot hide it.

    Attributes:
        site: Where that was, if it is not where this is raised.
    """

    def __init__(self, reason: str, site: Site = ()) -> None:
        super().__init__(reason)
        self.site = site
        if (tape := current_tape()) is not None:
            tape.failure = tape.failure or self


class Kind(enum.Enum):
    """How an operation's result depends on the shapes of its operands."""

    ELEMENTWISE = enum.auto()
    TOTAL = enum.auto()  # the sum of all the elements of an elementwise result
    GENERAL = enum.auto()


class Operation(NamedTuple):
    """A JAX function of arrays. Two with the same `key` compute the same."""

    key: Hashable
    function: Callable[..., Any]
    kind: Kind = Kind.GENERAL


class Operand(NamedTuple):
    """An array as an operation read it: its codes, and its values, which count where those are 0.

    Both are NumPy arrays or scalars of one shape.
    """

    codes: Any
    values: Any


class Node(NamedTuple):
    """One operation as it was carried out. Its result's elements have the codes from `first` on."""

    operation: Operation
    operands: tuple[Operand, ...]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    first: int
    site: Site


class Tape:
    """What has been recorded so far.

    Attributes:
        nodes: In the order in which they were carried out. The first ones are the parameters.
        conditions: The codes of truth values that the function acted on, each with its value.
        failure: The first thing that could not be recorded, even if the function caught the error.
    """

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.firsts: list[int] = []
        self.conditions: dict[int, bool] = {}
        self.failure: UnrecordableError | None = None
        self._next = 1
        self._most_numbers = total_memory() // _BYTES_PER_NUMBER
        self._kept: dict[Any, Array] = {}
        self._sites: dict[Any, Site] = {}
        self._root: FrameType | None = None

    def add(self, operation: Operation, operands: tuple[Operand, ...], result: Any) -> Any:
        """Note an operation, and give the codes of its `result`, a NumPy array or scalar."""
        first, self._next = self._next, self._next + result.size
        if len(self.nodes) >= _MOST_OPERATIONS:
            raise UnrecordableError(f"it carries out more than {_MOST_OPERATIONS:,} operations")
        if self._next > self._most_numbers:
            raise UnrecordableError("its intermediate results would not fit in memory")
        self.nodes.append(Node(operation, operands, result.shape, result.dtype, first, self.site()))
        self.firsts.append(first)
        if type(result) is not np.ndarray:
            return np.int64(first)
        # The same layout makes `reshape` give a view of the codes just when it does of the values.
        codes = np.empty_like(result, dtype=np.int64)
        codes[...] = np.arange(first, self._next).reshape(result.shape)
        return codes

    def operand(self, codes: Any, values: Any) -> Operand:
        """An array as it is now, safe from later writes. Equal ones share their memory."""
        if not values.ndim:
            return Operand(codes[()], values[()])
        zero = functools.partial(np.broadcast_to, shape=values.shape)
        varying = np.count_nonzero(codes)
        return Operand(
            self._keep(codes) if varying else zero(np.int64(0)),
            self._keep(values) if varying < values.size else zero(values.dtype.type(0)),
        )

    def _keep(self, array: Array) -> Array:
        key = array.shape, array.dtype, array.tobytes()
        if key not in self._kept:
            self._kept[key] = np.frombuffer(key[2], array.dtype).reshape(array.shape)
        return self._kept[key]

    def sources(self, operand: Operand) -> list[int]:
        """The indices of the nodes whose results make up an operand."""
        codes = operand.codes
        if not codes.ndim:
            return [bisect.bisect(self.firsts, codes) - 1] if codes else []
        if not len(codes := codes[codes > 0]):
            return []
        low, high = (bisect.bisect(self.firsts, each) - 1 for each in (codes.min(), codes.max()))
        if high - low < 2:
            return sorted({low, high})
        found = np.searchsorted(self.firsts[low : high + 1], codes, side="right")
        return (np.unique(found) + low - 1).tolist()  # type: ignore[no-any-return]

    def site(self) -> Site:
        """The calls that are under way. Sorted by their places, sites are in a loop's own order."""
        frame: Any = sys._getframe(1)  # noqa: SLF001
        frames, key = [], list[int]()
        while frame is not self._root and frame is not None:
            frames.append(frame)
            key += id(frame.f_code), frame.f_lasti
            frame = frame.f_back
        if (known := self._sites.get(hashable := tuple(key))) is None:
            known = tuple((_place(each.f_code, each.f_lasti), each.f_code) for each in frames[::-1])
            known = self._sites[hashable] = self._sites.setdefault(known, known)
        return known

    @contextmanager
    def running(self, root: FrameType | None) -> Iterator[None]:
        """Make this the tape of the present thread, for calls that are made from `root`."""
        before, _THREAD.tape, self._root = _THREAD.tape, self, root
        try:
            yield
        finally:
            _THREAD.tape, self._root = before, None


def size_of(node: Node) -> int:
    """The number of elements in its result."""
    return math.prod(node.shape)


def _place(code: CodeType, offset: int) -> int:
    """The first of the instructions about `offset` that stand for one piece of source.

    Which of them a call is made from depends on how often Python has run the code before.
    """
    positions, index = list(code.co_positions()), offset // 2
    while index and positions[index - 1] == positions[index]:
        index -= 1
    return index


def line_of(place: int, code: CodeType) -> int:
    """The line number of one entry of a `Site`."""
    return list(code.co_positions())[place][0] or code.co_firstlineno


class _Thread(threading.local):
    tape: Tape | None = None


_THREAD = _Thread()


def current_tape() -> Tape | None:
    """The tape on which this thread is recording, if it is."""
    return _THREAD.tape
