"""Gibbs updates of integers, one coordinate at a time, from the density alone."""

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.adaptation.adaptive import AdaptiveKernel, Plan
from mcframe.core import points
from mcframe.core.state import State
from mcframe.core.target import Target
from mcframe.core.types import Array, Points
from mcframe.evaluation.views import View, as_view
from mcframe.kernels.metropolis_hastings import accept
from mcframe.spaces import Space
from mcframe.spaces.integer import ranges
from mcframe.spaces.variables import batch_of, variables_of

ENUMERATED = 16  # a coordinate with at most this many values has them all tried
_TRIED = 8  # the values tried of any other, its present one included
_LONGEST_STRIDE = 1000  # where a coordinate has no bound
_BURN_IN = 300  # sweeps


@attrs.frozen(eq=False)
class IntegerSweep(AdaptiveKernel):
    """Draw each coordinate in turn from a set of its values, in proportion to the density.

    The set is the whole range if that is small. Otherwise it is evenly spaced, with a stride of
    random scale, and the present value at a random place in it; so every member would have drawn
    the same set with the same probability. Long strides cross between modes and over gaps.

    Then pairs of entries are swapped, or trade a unit, which moves the chains where a constraint
    (a permutation, a fixed sum) forbids changing one entry alone.
    """

    def step(self, rng: Generator, target: Target, state: State) -> State:
        view, like = as_view(target), points.by_name(state.position)
        arrays = [points.rows(like[name]) for name in variables_of(view.space)]
        x, log_density = np.concatenate(arrays, axis=1, dtype=np.int64), state.log_density
        low, count = ranges(view.space)
        for column in np.flatnonzero(count != 1).tolist():
            values = others_of(rng, x[:, column], int(low[column]), int(count[column]))
            x[:, column], log_density = _choose(rng, view, x, log_density, column, values)
        first = 0
        for size in (array.shape[1] for array in arrays):
            for _ in range((size + 2) // 4):
                y = _paired(rng, x, first, size)
                proposed = view.log_density(_as_points(view.space, y))
                accepted = accept(rng, proposed - log_density)
                x = points.select(accepted, y, x)
                log_density = np.where(accepted, proposed, log_density)
            first += size
        return State(_as_points(view.space, x), log_density)

    def plan_burn_in(self, view: View, elapsed: int) -> Plan:
        return Plan(burn_in=_BURN_IN, tunes=False)


def _as_points(space: Space, x: Array) -> Points:
    arrays, first = {}, 0
    for name, part in variables_of(space).items():
        arrays[name] = x[:, first : first + part.dimension].reshape(len(x), *part.shape)
        first += part.dimension
    return batch_of(space, arrays)


def others_of(rng: Generator, x: Array, low: int, count: int) -> Array:
    """The other members `(n, k)` of each chain's set of values."""
    if 0 < count <= ENUMERATED:
        offsets = np.arange(1, count)
    else:
        longest = count / 2 if count else _LONGEST_STRIDE
        # Half the chains take a stride near the longest, or of 1, since ranges span many scales.
        exponent = np.clip(2 * rng.random((len(x), 1)) - 0.5, 0, 1)
        stride = np.ceil(longest**exponent * rng.uniform(0.1, 1, (len(x), 1))).astype(np.int64)
        place, others = rng.integers(_TRIED, size=(len(x), 1)), np.arange(_TRIED - 1)
        offsets = np.minimum(stride, 2**59) * (others + (others >= place) - place)
    values: Array = x[:, None] + offsets
    return (values - low) % count + low if count else values


def _choose(
    rng: Generator, view: View, x: Array, log_density: Array, column: int, others: Array
) -> tuple[Array, Array]:
    """A column's next values, from among the present ones and `others`, with the log density."""
    chains = np.arange(len(x))
    rows = chains.repeat(others.shape[1])
    y = x[rows]
    y[:, column] = others.ravel()
    tried = view.select(rows).log_density(_as_points(view.space, y)).reshape(others.shape)
    every = np.column_stack([log_density, tried])
    # Measured from the best, so that the noise is not lost in rounding at a low temperature.
    relative = every - np.maximum(every.max(axis=1, keepdims=True), -np.finfo(float).max)
    chosen = (relative + rng.gumbel(size=every.shape)).argmax(axis=1)
    return np.column_stack([x[:, column], others])[chains, chosen], every[chains, chosen]


def _paired(rng: Generator, x: Array, first: int, size: int) -> Array:
    """`x` with two of `size` columns swapped, or with a unit moved from one to the other."""
    chains, offset = np.arange(len(x)), rng.integers(size, size=len(x))
    i, j = first + offset, first + (offset + rng.integers(1, size, len(x))) % size
    change = np.where(rng.random(len(x)) < 0.5, x[chains, j] - x[chains, i], 1)
    y = x.copy()
    y[chains, i] += change
    y[chains, j] -= change
    return y
