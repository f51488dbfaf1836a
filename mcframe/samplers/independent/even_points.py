"""Replicates of evenly spread points: Sobol, Halton and Latin hypercube."""

import math
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core.errors import InputError
from mcframe.core.target import Distribution
from mcframe.core.trace import Trace
from mcframe.core.types import Array
from mcframe.distributions.from_uniform import map_uniforms
from mcframe.evaluation.capabilities import fixed_by
from mcframe.inputs.memory import require_memory
from mcframe.runtime.recorder import Draws
from mcframe.samplers.independent.stream import in_own_dtypes, in_rows, largest_batch
from mcframe.samplers.loop.engine import Context, Engine
from mcframe.spaces.flat_tables import width_of

_SOBOL_DIMENSIONS = 21201  # as many as SciPy has direction numbers for
_CHECKS = 16  # evaluations, that are kept back for the checks of the user's function
SCRAMBLES = "scrambles"  # in the info of a trace whose rows can be lengthened


def _require_possible(distribution: Distribution, kind: str, replicates: int) -> None:
    if kind == "sobol" and distribution.uniforms > _SOBOL_DIMENSIONS:
        raise InputError(
            f"Sobol points have at most {_SOBOL_DIMENSIONS:,} dimensions, and a draw takes "
            f'{distribution.uniforms:,}. Use points="latin".'
        )
    size = replicates * (8 * width_of(distribution.space) + Engine.extra_bytes)
    require_memory(size, f"{replicates:,} replicates", "Use fewer; 16 are enough.")


def _sequence(kind: str, dimension: int, seed: int) -> Any:
    # SciPy would spawn from a generator, which a saved run could not repeat. So it gets a seed.
    from scipy.stats import qmc

    if kind == "sobol":
        return qmc.Sobol(dimension, bits=52, rng=seed)
    return (qmc.Halton if kind == "halton" else qmc.LatinHypercube)(dimension, rng=seed)


def _next_points(kind: str, sequence: Any, n: int) -> Array:
    # Sobol points lie on a grid that starts at 0. Half a step centres each in its cell.
    return np.asarray(sequence.random(n) + (2.0**-53 if kind == "sobol" else 0))


def _power_of_two(most: float) -> int:
    """The largest that is at most `most`, or 1."""
    return 1 << max(1, int(most)).bit_length() - 1


def _most(context: Context) -> int:
    """The draws that the run's limits allow."""
    tally, most = context.tally, context.max_draws or 2**62
    return max(1, int(min(most, tally.left - _CHECKS))) if tally.per_draw else most


@attrs.frozen
class _Rows:
    """How many replicates there are, and their length, which the first goal sets."""

    count: int = 0
    length: int = 0


class AddedRows(Engine[_Rows]):
    """A row for each independently scrambled set of points. More draws are more rows."""

    axis = 0
    first_goal = 2**15  # even points pay only in long rows
    streams = counts_estimators = True

    def __init__(
        self, distribution: Distribution, kind: str, replicates: int, context: Context
    ) -> None:
        self.distribution, self.space = distribution, distribution.space
        self.kind, self.replicates, self.context = kind, replicates, context
        self.stored, self.stored_length = context.earlier.shape if context.earlier else (0, 0)

    def begin(self, rng: Generator, init: Any) -> _Rows:
        _require_possible(self.distribution, self.kind, self.replicates)
        return _Rows()

    def advance(self, rng: Generator, carry: _Rows, goal: int) -> tuple[_Rows, Draws]:
        length = carry.length or self.stored_length or self._row_length(goal)
        sequence = _sequence(self.kind, self.distribution.uniforms, int(rng.integers(2**63)))
        x = map_uniforms(self.distribution, _next_points(self.kind, sequence, length))
        return _Rows(carry.count + 1, length), in_rows(Draws(in_own_dtypes(self.space, x)))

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
        longest = max(1, _most(self.context) // self.replicates)
        if self.context.is_streamed:
            longest = min(longest, largest_batch(self.space))
        return min(math.ceil(goal / self.replicates), longest)


@attrs.frozen
class _Sequences:
    """The seed of each row's scramble, and the points taken from it."""

    seeds: tuple[int, ...]
    length: int = 0


class SobolRows(Engine[_Sequences]):
    """A row for each scramble of Sobol's sequence. More draws double the length of every row.

    The error of a smooth function then falls almost as n^(-3/2) (Owen 1997), and not as the
    n^(-1/2) of further rows.
    """

    streams = counts_estimators = True
    most_growth = 2  # A forecast by the usual rate would be far too long.

    def __init__(self, distribution: Distribution, replicates: int, context: Context) -> None:
        self.distribution, self.space, self.context = distribution, distribution.space, context
        self.replicates, self.stored = (
            replicates,
            context.earlier.shape[1] if context.earlier else 0,
        )
        self._sequences: list[Any] = []  # a cache, since skipping ahead takes as long as drawing

    def begin(self, rng: Generator, init: Any) -> _Sequences:
        _require_possible(self.distribution, "sobol", self.replicates)
        earlier = self.context.earlier
        return _Sequences(tuple(map(int, earlier.info[SCRAMBLES])) if earlier else (), self.stored)

    def advance(self, rng: Generator, carry: _Sequences, goal: int) -> tuple[_Sequences, Draws]:
        context, length = self.context, carry.length
        if length:
            rows, end = len(carry.seeds), 2 * _power_of_two(length)
            # Part of a doubling would spoil the balance of the points.
            context.tally.require((end - length) * rows * context.tally.per_draw)
        else:
            rows, end = self._first_shape(goal)
            carry = _Sequences(tuple(int(rng.integers(2**63)) for _ in range(rows)))
        most = context.block_size(length * rows, largest_batch(self.space))
        n = min(end - length, _power_of_two(most / rows))
        u = np.concatenate([_next_points("sobol", each, n) for each in self._at(carry)])
        x = in_own_dtypes(self.space, map_uniforms(self.distribution, u))
        return _Sequences(carry.seeds, length + n), in_rows(Draws(x), rows)

    def count(self, carry: _Sequences) -> int:
        balanced = _power_of_two(carry.length) if carry.length else 0
        return len(carry.seeds) * max(0, balanced - self.stored)

    def exhausted(self, carry: _Sequences) -> bool:
        is_balanced, size = carry.length.bit_count() == 1, len(carry.seeds) * carry.length
        return is_balanced and self.context.at_limit(self.count(carry), size)

    def status(self, carry: _Sequences, goal: int) -> tuple[str, int, int]:
        return "sampling", min(len(carry.seeds) * (carry.length - self.stored), goal), goal

    def trace(self, carry: _Sequences, recorded: Draws) -> Trace:
        rows = len(carry.seeds)
        info = {"points": "sobol", "replicates": rows, "draws": rows * carry.length}
        return recorded.to_trace(
            dependence="replicates",
            fixed=fixed_by(self.distribution),
            info=info | {SCRAMBLES: np.array(carry.seeds)},
        )

    def _first_shape(self, goal: int) -> tuple[int, int]:
        """The rows and their length: more and shorter ones, where a limit forbids rounding up."""
        length, most = _power_of_two(2 * math.ceil(goal / self.replicates) - 1), _most(self.context)
        if self.replicates * length <= most:
            return self.replicates, length
        length = _power_of_two(most / self.replicates)
        return max(self.replicates, min(math.ceil(goal / length), most // length)), length

    def _at(self, carry: _Sequences) -> list[Any]:
        """The sequences, each about to give its next point."""
        if {each.num_generated for each in self._sequences} != {carry.length}:
            dimension = self.distribution.uniforms
            self._sequences = [_sequence("sobol", dimension, seed) for seed in carry.seeds]
            step = largest_batch(self.space)
            for sequence in self._sequences:
                # SciPy's fast_forward fails for more than 32 bits.
                for done in range(0, carry.length, step):
                    sequence.random(min(_power_of_two(step), carry.length - done))
        return self._sequences
