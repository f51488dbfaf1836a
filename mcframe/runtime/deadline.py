"""Stopping a run by the clock, which decides only where it ends and never what it draws."""

import math
from collections.abc import Callable
from time import monotonic
from typing import Any

from mcframe.core import points
from mcframe.evaluation.batching import may_cut_freely
from mcframe.evaluation.nested_arrays import join_pieces, rows_of
from mcframe.evaluation.tally import LimitReached
from mcframe.runtime.workers import Workers

_ROWS_PER_WORKER = 4  # in a piece, so that few wait for the slowest point
_SHORTEST_PIECE = 0.05  # seconds, beside which the cost of cutting a batch is small


class OutOfTime(LimitReached):
    """The run has had its `max_seconds`."""


class Deadline:
    """The time at which a run stops. There is none until `start`, nor if `seconds` is None."""

    def __init__(self, seconds: float | None = None) -> None:
        self.seconds = seconds
        self._at = math.inf

    def start(self) -> None:
        """Count the seconds from now."""
        self._at = math.inf if self.seconds is None else monotonic() + self.seconds

    def lift(self) -> None:
        """Let whatever follows finish."""
        self._at = math.inf

    def check(self) -> None:
        """Raise `OutOfTime` if the time has come."""
        if self._at < math.inf and monotonic() >= self._at:
            raise OutOfTime

    def piece_seconds(self) -> float:
        """How long the next piece of a batch may take: half the time left, as its cost may vary."""
        return max(_SHORTEST_PIECE, (self._at - monotonic()) / 2)

    def spread(self, workers: Workers, function: Callable[..., Any]) -> Callable[..., Any]:
        """`function` on the workers, with a look at the clock before each call.

        A slow function of one point is given a long batch in pieces, with a look before each.
        """
        inner = workers.spread(function)
        if self.seconds is None:
            return inner
        free_cut, seconds_per_row = may_cut_freely(function), math.inf

        def call(*batches: Any) -> Any:
            nonlocal seconds_per_row
            rows, done = points.count(batches[0]), 0
            pieces: list[Any] = []
            while done < rows or not pieces:
                self.check()
                size = rows - done
                if free_cut:
                    size = piece_size(workers, self.piece_seconds(), seconds_per_row, size)
                began = monotonic()
                piece = batches if size == rows else rows_of(batches, done, done + size)
                pieces.append(inner(*piece))
                seconds_per_row, done = (monotonic() - began) / max(1, size), done + size
            return join_pieces(pieces)

        return call


def piece_size(workers: Workers, seconds: float, seconds_per_row: float, most: int) -> int:
    """Up to `most` rows that take about `seconds`, but enough to keep every worker busy."""
    if seconds == math.inf or seconds_per_row * most < seconds or not most:
        return most
    count = workers.size()
    fewest = 1 if count == 1 else _ROWS_PER_WORKER * count
    return min(most, max(fewest, int(seconds / seconds_per_row)))
