"""Exact draws of a distribution, from random or evenly spread uniform numbers."""

from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core.target import Distribution
from mcframe.core.trace import Trace
from mcframe.core.types import Points
from mcframe.distributions.coverage import checked_draws
from mcframe.distributions.from_uniform import map_uniforms
from mcframe.distributions.uniforms import open_uniforms
from mcframe.evaluation.capabilities import fixed_by
from mcframe.inputs.validation import counting_from, one_of
from mcframe.plugins.registry import resolve
from mcframe.runtime.recorder import Draws
from mcframe.samplers.independent.even_points import SCRAMBLES, AddedRows, SobolRows
from mcframe.samplers.independent.stream import Stream, in_own_dtypes, in_rows
from mcframe.samplers.loop.engine import Context, Engine
from mcframe.samplers.loop.pipeline import Pipeline
from mcframe.targets.conversion import as_distribution


def as_drawable(distribution: Any) -> Distribution:
    """A distribution from whatever stands for one, a registered name included."""
    named = isinstance(distribution, str)
    return as_distribution(resolve("target", distribution) if named else distribution)


@attrs.frozen(eq=False)
class DirectSampler(Pipeline):
    """Exact draws of a distribution.

    All but random points need the distribution's `from_uniform`. Their draws depend on each other,
    so the trace has a row for each independent replicate, and error bars come from the spread of
    the rows. The count is rounded up to fill the rows, or down where that would pass `max_draws`;
    `trace.shape` shows what was taken.

    `trace.evaluations` counts the draws at which `derive`, or an estimator, has called a function.

    Args:
        distribution: A `Distribution`, a SciPy distribution or a dict of them by name.
        points: `"random"`; `"antithetic"`, with a row for each pair U and 1 - U; `"latin"`
            hypercubes; or scrambled `"sobol"` or `"halton"` points. A row of Sobol points is a
            power of 2 long, which keeps their balance.
        replicates: The rows that the last three start with. Fewer and longer rows give a smaller
            error, and a rougher estimate of it. `until` doubles the length of Sobol rows, and
            for the others adds rows.
    """

    distribution: Distribution = attrs.field(converter=as_drawable)
    points: str = attrs.field(
        default="random",
        kw_only=True,
        validator=one_of("random", "antithetic", "latin", "sobol", "halton"),
    )
    replicates: int = attrs.field(default=16, kw_only=True, validator=counting_from(2))

    def make_engine(self, context: Context) -> Engine[Any]:
        if self.points == "random":
            return _Random(self.distribution, context)
        if self.points == "antithetic":
            return _Antithetic(self.distribution, context)
        # The rows that 0.1.0 and 0.2.0 stored cannot be lengthened.
        if self.points == "sobol" and (not context.earlier or SCRAMBLES in context.earlier.info):
            return SobolRows(self.distribution, self.replicates, context)
        return AddedRows(self.distribution, self.points, self.replicates, context)


class _Random(Engine[Stream]):
    """Independent draws, in one row."""

    kind = "random"
    streams = counts_estimators = True

    def __init__(self, distribution: Distribution, context: Context) -> None:
        self.distribution, self.space, self.context = distribution, distribution.space, context

    def begin(self, rng: Generator, init: Any) -> Stream:
        return Stream()

    def advance(self, rng: Generator, carry: Stream, goal: int) -> tuple[Stream, Draws]:
        most = self.context.block_size(carry.count, goal - carry.count)
        carry, x = carry.take(rng, self._draw, self.space, most)
        return carry, in_rows(Draws(x))

    def count(self, carry: Stream) -> int:
        return carry.count

    def trace(self, carry: Stream, recorded: Draws) -> Trace:
        fixed, info = fixed_by(self.distribution), {"points": self.kind}
        return attrs.evolve(super().trace(carry, recorded), fixed=fixed, info=info)

    def _draw(self, rng: Generator, n: int) -> Points:
        return in_own_dtypes(self.space, checked_draws(rng, self.distribution, n))


class _Antithetic(_Random):
    """A row for each pair of draws from U and 1 - U. Its stream counts pairs."""

    axis = 0
    kind = "antithetic"

    def exhausted(self, carry: Stream) -> bool:
        return self.context.at_limit(self.count(carry), 2)

    def advance(self, rng: Generator, carry: Stream, goal: int) -> tuple[Stream, Draws]:
        most = self.context.block_size(2 * carry.count, 2 * (self._pairs(goal) - carry.count))
        carry, pairs = carry.take(rng, self._draw, self.space, max(1, most // 2))
        return carry, Draws(pairs)

    def count(self, carry: Stream) -> int:
        return 2 * carry.count

    def _pairs(self, goal: int) -> int:
        return max(1, min(goal + 1, self.context.max_draws or goal + 1) // 2)

    def _draw(self, rng: Generator, n: int) -> Points:
        u = open_uniforms(rng, (n, self.distribution.uniforms))
        x = map_uniforms(self.distribution, np.stack([u, 1 - u], axis=1).reshape(2 * n, -1))
        return in_rows(Draws(in_own_dtypes(self.space, x)), n).draws
