"""The user's score, as a function of a distribution's coordinates."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from mcframe.core import points
from mcframe.core.errors import InputError
from mcframe.core.types import Array, Points
from mcframe.evaluation.batching import InBatches
from mcframe.evaluation.calling import call_on_batch
from mcframe.evaluation.probing import Unheard
from mcframe.evaluation.return_values import as_array
from mcframe.evaluation.tally import Tally
from mcframe.samplers.prior_coordinates import Coordinates
from mcframe.targets.one_point import for_each_point

_ADVICE = (
    "It must return a number for each, (n,), or a column for each way to fail, (n, k), as "
    "np.column_stack gives: write x[:, 0] for x[0], and sum with axis=1. For a function of one "
    "point, pass vectorized=False."
)
_SMALLEST_RETRY = 8  # points of a probe, below which a batch that raises is not halved


@attrs.frozen(eq=False)
class PlainScore:
    """The user's function, with a checked array for its result. This is what workers are sent."""

    function: Callable[[Any], Any]
    vectorized: bool

    @property
    def independent_rows(self) -> bool:
        """Whether no way of cutting a batch can change a bit of the results."""
        return not self.vectorized

    def __call__(self, x: Points, blank: Array | None = None) -> Array:
        """The scores, `(n,)` or `(n, k)`.

        A probe passes `blank`, which is NaN in that shape. It then hears no warning, and gets NaN
        where a function of one point raises.
        """
        if blank is None:
            return self._scores(x, None)
        with Unheard(probing=True, has_worked=True):
            return self._scores(x, blank[0])

    def _scores(self, x: Points, blank: Array | None) -> Array:
        n = points.count(x)
        if self.vectorized:
            values = as_array(call_on_batch(self.function, x, batch_advice=_ADVICE), "The score")
            values = values[None] if n == 1 and not values.ndim else values
        else:
            rows = for_each_point(self.function, x, read=_of_one_point)
            rows = [blank if each is None else each for each in rows]
            if len(set(map(np.shape, rows))) > 1:
                raise InputError("The score must return as many numbers at every point.")
            values = np.array(rows)
        if values.shape[:1] != (n,) or values.ndim > 2 or not _are_numbers(values):
            raise InputError(
                f"The score returned {values.dtype} of shape {values.shape} for a batch of {n} "
                f"points. {_ADVICE}"
            )
        return values.astype(float)


def _are_numbers(values: Array) -> bool:
    return values.dtype.kind in "biuf" and values.size > 0


def _of_one_point(result: Any) -> Array:
    values = as_array(result, "The score")
    if values.ndim > 1 or not _are_numbers(values):
        raise InputError(
            f"The score returned {result!r:.80} for one point. It must return a number, or one for "
            "each way to fail."
        )
    return np.array(values, dtype=float)


@attrs.frozen(eq=False)
class Ways:
    """The ways to fail, as the first draws showed them.

    Attributes:
        shape: That of one point's scores: `()` or `(k,)`.
        scales: The spread of each, `(k,)`, by which they are made comparable.
    """

    shape: tuple[int, ...]
    scales: Array

    @classmethod
    def of(cls, scores: Array) -> "Ways":
        """From the scores of plain draws."""
        columns = [each[np.isfinite(each)] for each in points.rows(scores).T]
        return cls(scores.shape[1:], np.array(list(map(_spread, columns))))


def _spread(values: Array) -> float:
    if not len(values):
        return 1.0
    low, high = np.quantile(values, [0.25, 0.75])
    return float(high - low or values.std() or np.abs(values).max() or 1)


class ScoreFunction:
    """The user's score, counted. NaN is a counted `-inf`.

    Where a search needs one number that rises toward the event, that is the score itself; or, of
    several ways to fail, the largest of their scaled excesses over their levels.

    Attributes:
        level: The value of that one number at which the event begins.
    """

    def __init__(
        self, function: InBatches, tally: Tally, levels: Array, ways: Ways | None = None
    ) -> None:
        self._function, self._levels, self._ways, self.tally = function, levels, ways, tally
        self.count = 1 if ways is None else len(ways.scales)
        self.level = 0.0 if self.count > 1 else float(levels[0])

    def __call__(self, x: Points) -> Array:
        """The scores as the function gives them."""
        self.tally.spend(points.count(x))
        values = self._as_before(self._function(x))
        self.tally.count_nans(~points.all_per_point(~np.isnan(values)), x)
        result: Array = np.fmax(values, -np.inf)
        return result

    def columns(self, inputs: Coordinates, z: Array, possible: Array, x: Points = None) -> Array:
        """The scores `(n, k)` where z is `possible`, or else `-inf`. `x` are any known points."""
        scores = np.full((len(z), self.count), -np.inf)
        if possible.any():
            chosen = inputs.points(z[possible]) if x is None else points.take(x, possible)
            scores[possible] = points.rows(self(chosen))
        return scores

    def at(self, inputs: Coordinates, z: Array, possible: Array) -> Array:
        """The one number, `(n,)`."""
        return self.combined(self.columns(inputs, z, possible))

    def combined(self, columns: Array) -> Array:
        """The one number, from `columns`."""
        if self._ways is None or self.count == 1:
            return columns[:, 0]
        return np.asarray((self.excesses(columns) / self._ways.scales).max(axis=1))

    def excesses(self, columns: Array) -> Array:
        """How far each score is above its level."""
        return np.asarray(columns - self._levels)

    def probe(self, x: Points) -> Array:
        """The `excesses` at points that a search chose: `-inf`, in silence, where it fails."""
        assert self._ways is not None
        n = points.count(x)
        self.tally.spend(n)
        values = np.full((n, *self._ways.shape), np.nan)
        try:
            values = self._as_before(self._function(x, values))
        except Exception:
            if n >= 2 * _SMALLEST_RETRY:
                halves = (points.take(x, each) for each in (slice(n // 2), slice(n // 2, n)))
                return np.concatenate(list(map(self.probe, halves)))
        self.tally.failed_probes += int(np.count_nonzero(np.isnan(points.rows(values)).any(axis=1)))
        return self.excesses(np.fmax(points.rows(values), -np.inf))

    def _as_before(self, values: Array) -> Array:
        count = points.rows(values).shape[1]
        if len(self._levels) not in (1, count):
            raise InputError(
                f"There are {len(self._levels)} levels, and the score gives {count} ways to fail. "
                "Give one level, or one for each."
            )
        if self._ways is not None and values.shape[1:] != self._ways.shape:
            raise InputError(
                f"The score returned shape {values.shape} for {len(values)} points, and before "
                f"that {self._ways.shape} for each point. {_ADVICE}"
            )
        return values
