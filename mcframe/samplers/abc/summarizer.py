"""The user's summary, as a function from data sets to checked rows of numbers."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.core.errors import InputError
from mcframe.core.types import Array
from mcframe.evaluation.batching import InBatches
from mcframe.samplers.abc import data_sets
from mcframe.samplers.abc.matching import aligned_with, all_labels
from mcframe.samplers.abc.row_mixing import mixes_rows

BATCH_ADVICE = (
    "summary(data) is given n data sets at once, and must return (n,) or (n, k): reduce with "
    "axis=1, and join with np.column_stack. For a summary of one data set, pass "
    "summary_vectorized=False. observed is one raw data set, with no batch axis."
)


@attrs.frozen(eq=False)
class Convention:
    """How a summary is called.

    Attributes:
        function: The user's summary, or None for the data themselves.
        batched: Whether it takes a batch, and not one data set.
        takes_pandas: Whether it is given pandas objects as they are, and not their arrays.
    """

    function: Callable[[Any], Any] | None
    batched: bool
    takes_pandas: bool

    def __call__(self, data: Any) -> Any:
        """The summaries of one data set or of a batch, with any labels that they have."""
        if self.function is None:
            return data
        data = data if self.takes_pandas else data_sets.without_pandas(data)
        return data_sets.as_data(self.function(data_sets.own_copy(data)), "The summaries")

    def numbers(self, summaries: Any) -> Array:
        """`summaries` as a new array of floats, with a first axis for the data sets."""
        arrays = list(data_sets.parts_of(data_sets.without_pandas(summaries)))
        if not arrays or any(array.dtype.kind not in "biuf" for array in arrays):
            raise InputError(
                f"The summaries must be real numbers, not {summaries!r:.200}. Check that simulate "
                "returns its data, and pass a summary that turns them into numbers. A column that "
                "names the rows belongs in the index."
            )
        arrays = [array if self.batched else array[None] for array in arrays]
        if not isinstance(summaries, Mapping):
            return np.array(arrays[0], dtype=float)
        if len({array.shape[:1] for array in arrays}) > 1 or not arrays[0].ndim:
            shapes = data_sets.shapes_of(summaries)
            raise InputError(f"summary returned shapes {shapes}. {BATCH_ADVICE}")
        return np.hstack([array.reshape(len(array), -1) for array in arrays], dtype=float)


@attrs.frozen(eq=False)
class Summarizer:
    """Summarises simulated data as the observed data were, and matches the two by label.

    Attributes:
        convention: How the summary is called.
        model: What it returned for the observed data, which for a batched summary is a batch.
        observed: The numbers of that, with no batch axis.
        gaps: Whether the observed data hold NaN, which then marks a missing value, not a failure.
    """

    convention: Convention
    model: Any
    observed: Array
    gaps: bool

    @property
    def labelled(self) -> Any:
        """The observed summaries with their labels, and no batch axis."""
        return data_sets.take(self.model, 0) if self.convention.batched else self.model

    def of_sets(self, sets: Sequence[Any]) -> Array:
        """The summaries `(n, k)` of data sets, each on its own, so that none can sway another."""
        given = (data_sets.stack([each]) for each in sets) if self.convention.batched else sets
        return np.concatenate([self._rows(each, 1) for each in given])

    def of_batch(self, batch: Any, n: int, *, check: bool) -> Array:
        """The summaries `(n, k)` of a batch, after a `check` that each is of its own row alone."""
        if not self.convention.batched:
            return self.of_sets([data_sets.take(batch, row) for row in range(n)])

        def piece(numbers: Array) -> Array:
            return self._rows(
                data_sets.take(batch, slice(numbers[0], numbers[-1] + 1)), len(numbers)
            )

        rows: Array = InBatches(piece)(np.arange(n))
        check = check and self.convention.function is not None
        if check and mixes_rows(lambda one: self._rows(data_sets.take(batch, one), 1), rows):
            raise InputError(
                "The summary of a data set depends on the others in its batch. The batch form of "
                f"x / x.sum() is x / x.sum(axis=1, keepdims=True). {BATCH_ADVICE}"
            )
        return rows

    def _rows(self, data: Any, n: int) -> Array:
        convention, size = self.convention, self.observed.size
        summaries = aligned_with(
            self.model,
            convention(data),
            "the simulated summaries",
            all_labels,
            None if convention.batched else all_labels,
        )
        numbers = convention.numbers(summaries)
        fits = numbers.shape == (n, *self.observed.shape) or (size == 1 and numbers.size == n)
        if isinstance(summaries, Mapping) or isinstance(self.model, Mapping):
            fits = fits and self._sizes(summaries, n) == self._sizes(self.model, 1)
        if not fits:
            if numbers.size and np.isnan(numbers).all():
                return np.full((n, size), np.nan)
            raise InputError(
                f"The summaries of {n} simulated data sets have shape "
                f"{data_sets.shapes_of(summaries)}, but the observed ones have shape "
                f"{data_sets.shapes_of(self.labelled)}. Give observed as one raw data set with no "
                "batch axis, laid out like a simulated one."
            )
        rows = numbers.reshape(n, size)
        if convention.function is not None and not self.gaps:
            # A summary such as a count would hide the NaN.
            rows[data_sets.has_nan(data, n)] = np.nan
        return rows

    @staticmethod
    def _sizes(summaries: Any, n: int) -> Any:
        return data_sets.map_parts(lambda part: part.size / n, summaries)
