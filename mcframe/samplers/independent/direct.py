"""Exact draws of a distribution, from random or evenly spread uniform numbers."""

import math
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core.errors import InputError
from mcframe.core.target import Distribution
from mcframe.core.trace import Trace
from mcframe.core.types import Array, Points
from mcframe.distributions.coverage import checked_draws
from mcframe.distributions.from_uniform import map_uniforms
from mcframe.distributions.uniforms import open_uniforms
from mcframe.evaluation.capabilities import fixed_by
from mcframe.inputs.memory import require_memory
from mcframe.inputs.validation import counting_from, one_of
from mcframe.plugins.registry import resolve
from mcframe.runtime.recorder import Draws
from mcframe.samplers.independent.stream import Stream, in_rows
from mcframe.samplers.loop.engine import Context, Engine
from mcframe.samplers.loop.pipeline import Pipeline
from mcframe.spaces.flat_tables import width_of
from mcframe.spaces.variables import cast
from mcframe.targets.conversion import as_distribution

_SOBOL_DIMENSIONS = 21201  # as many as SciPy has direction numbers for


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

    Args:
        distribution: A `Distribution`, a SciPy distribution or a dict of them by name.
        points: `"random"`; `"antithetic"`, with a row for each pair U and 1 - U; `"latin"`
            hypercubes; or scrambled `"sobol"` or `"halton"` points. A row of Sobol points is a
            power of 2 long, which keeps their balance.
        replicates: The rows that the last three start with. Fewer and longer rows give a smaller
            error, and a rougher estimate of it. `until` adds rows of the same length.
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
            return _Random(self.distribution)
        if self.points == "antithetic":
            return _Antithetic(self.distribution, context)
        return _Even(self.distribution, self.points, self.replicates, context)


class _Random(Engine[Stream]):
    """Independent draws, in one row."""

    kind = "random"

    def __init__(self, distribution: Distribution) -> None:
        self.distribution, self.space = distribution, distribution.space

    def begin(self, rng: Generator, init: Any) -> Stream:
        return Stream()

    def advance(self, rng: Generator, carry: Stream, goal: int) -> tuple[Stream, Draws]:
        carry, x = carry.take(rng, self._draw, self.space, goal - carry.count)
        return carry, in_rows(Draws(x))

    def count(self, carry: Stream) -> int:
        return carry.count

    def trace(self, carry: Stream, recorded: Draws) -> Trace:
        fixed, info = fixed_by(self.distribution), {"points": self.kind}
        return attrs.evolve(super().trace(carry, recorded), fixed=fixed, info=info)

    def _draw(self, rng: Generator, n: int) -> Points:
        return _kept(self.distribution, checked_draws(rng, self.distribution, n))


class _Antithetic(_Random):
    """A row for each pair of draws from U and 1 - U. Its stream counts pairs."""

    axis = 0
    kind = "antithetic"

    def __init__(self, distribution: Distribution, context: Context) -> None:
        super().__init__(distribution)
        self.context = context

    def exhausted(self, carry: Stream) -> bool:
        return self.context.at_limit(self.count(carry), 2)

    def advance(self, rng: Generator, carry: Stream, goal: int) -> tuple[Stream, Draws]:
        carry, pairs = carry.take(rng, self._draw, self.space, self._pairs(goal) - carry.count)
        return carry, Draws(pairs)

    def count(self, carry: Stream) -> int:
        return 2 * carry.count

    def _pairs(self, goal: int) -> int:
        return max(1, min(goal + 1, self.context.max_draws or goal + 1) // 2)

    def _draw(self, rng: Generator, n: int) -> Points:
        u = open_uniforms(rng, (n, self.distribution.uniforms))
        x = map_uniforms(self.distribution, np.stack([u, 1 - u], axis=1).reshape(2 * n, -1))
        return in_rows(Draws(_kept(self.distribution, x)), n).draws


@attrs.frozen
class _Rows:
    """How many replicates there are, and their length, which the first goal sets."""

    count: int = 0
    length: int = 0


class _Even(Engine[_Rows]):
    """A row for each independently scrambled set of Sobol, Halton or Latin hypercube points."""

    axis = 0
    first_goal = 2**15  # even points pay only in long rows

    def __init__(
        self, distribution: Distribution, kind: str, replicates: int, context: Context
    ) -> None:
        self.distribution, self.space = distribution, distribution.space
        self.kind, self.replicates, self.context = kind, replicates, context
        self.stored, self.stored_length = context.earlier.shape if context.earlier else (0, 0)

    def begin(self, rng: Generator, init: Any) -> _Rows:
        if self.kind == "sobol" and self.distribution.uniforms > _SOBOL_DIMENSIONS:
            raise InputError(
                f"Sobol points have at most {_SOBOL_DIMENSIONS:,} dimensions, and a draw takes "
                f'{self.distribution.uniforms:,}. Use points="latin".'
            )
        size = self.replicates * (8 * width_of(self.space) + self.extra_bytes)
        require_memory(size, f"{self.replicates:,} replicates", "Use fewer; 16 are enough.")
        return _Rows()

    def advance(self, rng: Generator, carry: _Rows, goal: int) -> tuple[_Rows, Draws]:
        length = carry.length or self.stored_length or self._row_length(goal)
        # SciPy would spawn from a generator, which a saved run could not repeat.
        seed = int(rng.integers(2**63))
        u = _even_uniforms(self.kind, self.distribution.uniforms, length, seed)
        x = _kept(self.distribution, map_uniforms(self.distribution, u))
        return _Rows(carry.count + 1, length), in_rows(Draws(x))

    def count(self, carry: _Rows) -> int:
        # A run is not done before it has all of its first replicates.
        return carry.count * carry.length if self.stored + carry.count >= self.replicates else 0

    def exhausted(self, carry: _Rows) -> bool:
        return self.context.at_limit(self.count(carry), carry.length)

    def status(self, carry: _Rows, goal: int) -> tuple[str, int, int]:
        return "sampling", min(carry.count * carry.length, goal), goal

    def trace(self, carry: _Rows, recorded: Draws) -> Trace:
        rows = self.stored + carry.count
        info = {"points": self.kind, "replicates": rows, "draws": rows * carry.length}
        fixed = fixed_by(self.distribution)
        return recorded.to_trace(dependence="replicates", fixed=fixed, info=info)

    def _row_length(self, goal: int) -> int:
        length = math.ceil(goal / self.replicates)
        longest = max(1, (self.context.max_draws or 2**62) // self.replicates)
        if self.kind == "sobol":
            return 1 << min((length - 1).bit_length(), longest.bit_length() - 1)
        return min(length, longest)


def _kept(distribution: Distribution, x: Points) -> Points:
    """`x` in the space's dtypes, so that a first batch of whole numbers does not round the rest."""
    return cast(distribution.space, x) if distribution.space.continuous else x


def _even_uniforms(kind: str, dimension: int, n: int, seed: int) -> Array:
    """`n` evenly spread points of the unit cube."""
    from scipy.stats import qmc

    if kind == "sobol":
        # The points lie on a grid that starts at 0. Half a step centres each in its cell.
        return np.asarray(qmc.Sobol(dimension, bits=52, rng=seed).random(n) + 2.0**-53)
    engine = qmc.Halton if kind == "halton" else qmc.LatinHypercube
    return np.asarray(engine(dimension, rng=seed).random(n))
