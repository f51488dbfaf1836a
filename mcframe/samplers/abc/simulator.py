"""The user's simulator and summary, as one function from points to checked summaries."""

import math
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core import points
from mcframe.core.calling import call_on_batch
from mcframe.core.errors import InputError
from mcframe.core.returned import as_array
from mcframe.core.types import Array, Points
from mcframe.targets.one_point import for_each_point

_NUMBERS_PER_CALL = 2**18  # of simulated data: this bounds the memory, and stays in the cache
_BATCH_ADVICE = (
    "simulate(rng, p) is given a batch of n points and must return n data sets, (n, ...). For a "
    "simulator of one point, pass vectorized=False."
)


@attrs.frozen(eq=False)
class Simulator:
    """Simulates groups of points. Each group has its own seed, so any worker may take it.

    Attributes:
        simulate: The user's simulator.
        summary: The user's summary, or None for the data themselves.
        vectorized: Whether `simulate` takes a batch.
        summary_vectorized: Whether `summary` does.
        observed: The observed summaries, in the shape that `summary` gives them.
        data_size: The numbers in the observed data.
        gaps: Whether those hold NaN, which then marks a missing value and not a failure.
    """

    simulate: Callable[[Generator, Any], Any]
    summary: Callable[[Any], Any] | None
    vectorized: bool
    summary_vectorized: bool
    observed: Array
    data_size: int
    gaps: bool

    def __call__(self, groups: Points, seeds: Array) -> Array:
        """From points `(groups, m, ...)` to summaries `(groups, m, k)`: NaN for a failure."""
        run = self._together if self.vectorized else self._in_turn
        # A worker does not inherit the run's error state.
        with np.errstate(all="ignore"):
            return np.stack(
                [
                    run(np.random.default_rng(seed), points.read_only(points.take(groups, row)))
                    for row, seed in enumerate(seeds)
                ]
            )

    def layout(self, wanted: int, most: int) -> tuple[int, int]:
        """The groups, and the points in each, for about `wanted` simulations and at most `most`."""
        fits = max(1, _NUMBERS_PER_CALL // max(1, self.data_size))
        if self.vectorized:
            smallest, largest, few, many = min(128, fits), min(2048, fits), 4, 16
        else:
            smallest, largest, few, many = 1, min(16, fits), 32, 64
        total = min(max(wanted, few * smallest), many * largest, most)
        groups = min(max(1, total // smallest), many)
        return groups, total // groups

    def _together(self, rng: Generator, x: Points) -> Array:
        try:
            data = call_on_batch(lambda batch: self.simulate(rng, batch), x)
        except (ValueError, TypeError, IndexError) as error:
            error.add_note(f"mcframe: {_BATCH_ADVICE}")
            raise
        data, n = _as_arrays(data, "simulate's result"), points.count(x)
        if any(array.shape[:1] != (n,) for array in points.by_name(data).values()):
            raise InputError(
                f"simulate returned shape {points.layout(data)} for {n} points. {_BATCH_ADVICE}"
            )
        return self._summarise(data, n)

    def _in_turn(self, rng: Generator, x: Points) -> Array:
        sets = for_each_point(
            # A simulator may fill the same array every time, so the result is copied.
            lambda point: points.map_points(
                np.array, _as_arrays(self.simulate(rng, point), "simulate's result")
            ),
            x,
        )
        if self.summary is not None and not self.summary_vectorized:
            rows = [_as_numbers(self.summary(each))[None] for each in map(_plain, sets)]
            return np.concatenate(
                [
                    self._checked(row, _copies(each, 1), 1)
                    for row, each in zip(rows, sets, strict=True)
                ]
            )
        if all(points.layout(each) == points.layout(sets[0]) for each in sets):
            return self._summarise(points.map_points(lambda *a: np.stack(a), *sets), len(sets))
        return np.concatenate([self._summarise(_copies(each, 1), 1) for each in sets])

    def _summarise(self, data: Any, n: int) -> Array:
        summaries = data if self.summary is None else self.summary(data)
        return self._checked(_as_numbers(summaries), data, n)

    def _checked(self, summaries: Array, data: Any, n: int) -> Array:
        shape = self.observed.shape
        lone = self.observed.size == 1 and summaries.size == n
        if summaries.shape != (n, *shape) and not lone:
            if np.isnan(summaries).all() and summaries.size:
                return np.full((n, self.observed.size), np.nan)
            raise InputError(
                f"The summaries of {n} simulated data sets have shape {summaries.shape}, but the "
                f"observed ones have shape {shape}, so {(n, *shape)} was expected. Give observed "
                "as one raw data set with no batch axis, laid out like a simulated one."
            )
        result = summaries.reshape(n, -1)
        if self.summary is not None and not self.gaps:
            # A summary such as a count would hide the NaN.
            result[_has_nan(data, n)] = np.nan
        return result


def build_simulator(
    simulate: Callable[[Generator, Any], Any],
    summary: Callable[[Any], Any] | None,
    observed: Any,
    *,
    vectorized: bool,
) -> Simulator:
    """The simulator, once the observed data and their summaries are found usable."""
    data = _as_arrays(observed, "observed")
    batched = summary is None or _takes_batches(summary, data, must=vectorized)
    if summary is None:
        summaries = _as_numbers(data)
    else:
        summaries = _as_numbers(summary(_copies(data, 1) if batched else _plain(data)))
        summaries = summaries[0, ...] if batched else summaries
    if not summaries.size or not np.isfinite(summaries).all():
        raise InputError(
            f"The observed summaries must be finite numbers, not {summaries!r:.200}. Drop or fill "
            "missing values, or pass a summary that allows for them."
        )
    size = sum(math.prod(array.shape) for array in points.by_name(data).values())
    gaps = bool(_has_nan(_copies(data, 1), 1)[0])
    return Simulator(simulate, summary, vectorized, batched, summaries, size, gaps)


def _takes_batches(summary: Callable[[Any], Any], data: Any, *, must: bool) -> bool:
    """Whether `summary` gives a row for each data set. Beside a one-point simulator it need not."""
    advice = (
        "summary(data) is given n data sets at once, and must return (n,) or (n, k): reduce with "
        "axis=1, and join with np.column_stack. observed is one raw data set, with no batch axis."
    )
    for n in (7, 1):
        batch = _copies(data, n)
        try:
            result = summary(batch)
        except Exception as error:
            if not must:
                return False
            error.add_note(f"mcframe: raised on data of shape {points.layout(batch)}. {advice}")
            raise
        shape = _as_numbers(result).shape
        if shape[:1] != (n,):
            if not must:
                return False
            raise InputError(
                f"summary returned shape {shape} for {n} copies of the observed data. {advice}"
            )
    return True


def _as_arrays(data: Any, what: str) -> Any:
    try:
        return points.map_points(lambda each: as_array(each, what), data)
    except InputError:
        raise
    except ValueError as error:
        raise InputError(
            f"{what} must be an array, or a dict of arrays by name, not {data!r:.200}. For data "
            "sets whose length varies, pass vectorized=False and a summary."
        ) from error


def _as_numbers(summaries: Any) -> Array:
    """A new float array. Summaries by name are not taken, as their order could differ."""
    array = None if points.is_named(summaries) else _as_arrays(summaries, "The summaries")
    if array is None or array.dtype.kind not in "biuf":
        raise InputError(
            f"The summaries must be an array of real numbers, not {summaries!r:.200}. Check that "
            "simulate returns its data, and pass a summary that turns them into numbers."
        )
    return np.array(array, dtype=float)


def _plain(data: Any) -> Any:
    """A data set as its maker gave it: an object that is no array is unwrapped again."""
    return points.map_points(lambda array: array.copy() if array.ndim else array[()], data)


def _copies(data: Any, n: int) -> Any:
    return points.map_points(lambda array: np.repeat(array[None], n, axis=0), data)


def _has_nan(data: Any, n: int) -> Array:
    found = np.zeros(n, dtype=bool)
    for array in points.by_name(data).values():
        if array.dtype.kind == "f":
            found |= np.isnan(array).reshape(n, array.size // n).any(axis=1)
    return found
