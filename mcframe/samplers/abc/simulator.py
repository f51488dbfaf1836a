"""The user's simulator and summary, as one function from points to checked summaries."""

from collections.abc import Callable
from typing import Any, ClassVar

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core import points
from mcframe.core.errors import InputError
from mcframe.core.types import Array, Points
from mcframe.evaluation.batching import InBatches
from mcframe.evaluation.calling import call_on_batch
from mcframe.samplers.abc import data_sets
from mcframe.samplers.abc.matching import Rule, aligned_with, any_labels
from mcframe.samplers.abc.summarizer import Summarizer
from mcframe.targets.one_point import for_each_point

_NUMBERS_PER_CALL = 2**18  # of simulated data: this bounds the memory, and stays in the cache
_RESULT = "simulate's result"
_BATCH_ADVICE = (
    "simulate(rng, p) is given a batch of n points and must return n data sets, (n, ...). For a "
    "simulator of one point, pass vectorized=False."
)


@attrs.frozen(eq=False)
class SimulatorModel:
    """The user's simulator, and whether it takes a batch of points."""

    simulate: Callable[[Generator, Any], Any]
    vectorized: bool

    def __call__(self, rng: Generator, x: Points) -> Any:
        """The data sets at `x`: a batch, or a list of them if they were made one by one."""
        if not self.vectorized:
            return for_each_point(lambda point: _kept(self.simulate(rng, point)), x)
        n = points.count(x)
        try:
            data = call_on_batch(lambda batch: self.simulate(rng, batch), x)
        except (ValueError, TypeError, IndexError) as error:
            error.add_note(f"mcframe: {_BATCH_ADVICE}")
            raise
        if isinstance(data, list) and len(data) == n and data_sets.is_labelled(data[0]):
            return list(map(_kept, data))
        data = data_sets.as_data(data, _RESULT)
        if any(part.shape[:1] != (n,) for part in data_sets.parts_of(data)):
            shape = data_sets.shapes_of(data)
            raise InputError(f"simulate returned shape {shape} for {n} points. {_BATCH_ADVICE}")
        return data


def _has_drawn(rng: Generator, seed: int) -> bool:
    """Whether `rng` has moved along the stream that `seed` began, or has spawned generators."""
    now, start = (each.bit_generator.state["state"] for each in (rng, np.random.default_rng(seed)))
    spawned = getattr(rng.bit_generator.seed_seq, "n_children_spawned", 0)
    # A generator whose state was overwritten has another stream's increment.
    return bool(spawned or (now["state"] != start["state"] and now["inc"] == start["inc"]))


def _kept(result: Any) -> Any:
    """A copy of one data set, as a simulator may fill the same array every time."""
    return data_sets.map_parts(lambda part: part.copy(), data_sets.as_data(result, _RESULT))


@attrs.frozen(eq=False)
class Simulator:
    """Simulates groups of points. Each group has its own seed, so any worker may take it.

    Attributes:
        model: The user's simulator.
        summarizer: The user's summary.
        data_size: The numbers in the observed data.
        example: A result of the simulator, whose order of labels is given to all, or None.
        rows: How the rows of a data set are matched to the example's, if they are.
    """

    # A group's results do not depend on the others, so a stored run may save them a few at a time.
    independent_rows: ClassVar[bool] = True

    model: SimulatorModel
    summarizer: Summarizer
    data_size: int
    example: Any = None
    rows: Rule | None = None

    def __call__(
        self, groups: Points, seeds: Array, checks: Array | None = None
    ) -> tuple[Array, dict[str, Array]]:
        """From points `(groups, m, ...)` to summaries `(groups, m, k)`: NaN for a failure.

        In a group that `checks` marks, the summary must keep its rows apart, and the derived value
        `"used_rng"` is 1 if the simulator drew from its generator.
        """
        summaries, used = [], np.zeros(len(seeds))
        # A worker does not inherit the run's error state.
        with np.errstate(all="ignore"):
            for row, seed in enumerate(seeds):
                rng, x = np.random.default_rng(seed), points.read_only(points.take(groups, row))
                check = checks is not None and bool(checks[row])
                summaries.append(self._group(rng, x, check=check))
                used[row] = check and _has_drawn(rng, seed)
        return np.stack(summaries), {"used_rng": used}

    def layout(self, wanted: int, most: int, done: int = 0) -> tuple[int, int]:
        """The groups, and the points in each, for about `wanted` simulations and at most `most`.

        Ctrl-C loses the group under way, and a resumed run repeats a few dozen to recognise the
        simulator. So where points are simulated one by one, a group is a small share of the
        simulations that are `done`, and holds several only to lessen the overhead.
        """
        fits = max(1, _NUMBERS_PER_CALL // max(1, self.data_size))
        if not self.model.vectorized:
            total = min(max(wanted, 32), 1024, most)
            size = max(1, min(done // 1024, total // 64, fits))
            return total // size, size
        smallest, largest, few, many = min(128, fits), min(2048, fits), 4, 16
        total = min(max(wanted, few * smallest), many * largest, most)
        groups = min(max(1, total // smallest), many)
        return groups, total // groups

    def _group(self, rng: Generator, x: Points, *, check: bool) -> Array:
        """The summaries of one group, which is simulated in pieces if it exhausts the memory.

        A call that fails leaves the generator as it was. So a simulator that takes its random
        numbers point by point gives the same data, however the group is cut.
        """
        if not self.model.vectorized:
            return self._summaries(rng, x, check=check)

        def piece(x: Points) -> Array:
            before = rng.bit_generator.state
            try:
                return self._summaries(rng, x, check=check)
            except Exception:
                rng.bit_generator.state = before
                raise

        # Each group begins whole again, so that its cuts do not depend on which worker took it.
        return np.asarray(InBatches(piece)(x))

    def _summaries(self, rng: Generator, x: Points, *, check: bool) -> Array:
        data = self.model(rng, x)
        if isinstance(data, list):
            return self.summarizer.of_sets(list(map(self._ordered, data)))
        return self.summarizer.of_batch(self._ordered(data), points.count(x), check=check)

    def _ordered(self, data: Any) -> Any:
        if self.example is None:
            return data
        return aligned_with(self.example, data, _RESULT, any_labels, self.rows)
