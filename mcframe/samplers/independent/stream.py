"""Independent draws, made in batches whose sizes do not depend on how many are wanted.

So a longer run begins with a shorter one, and a run can be extended with the same bits.
"""

from collections.abc import Callable

import attrs
from numpy.random import Generator

from mcframe.core import points
from mcframe.core.target import Distribution, Target
from mcframe.core.types import Points
from mcframe.distributions.accepting import entries
from mcframe.runtime.recorder import Draws
from mcframe.spaces import Space
from mcframe.spaces.variables import cast

_FIRST_BATCH, _LARGEST_BATCH, _MOST_NUMBERS = 64, 2**17, 2**18


@attrs.frozen(eq=False)
class Stream:
    """How many draws have been taken, and those that were made but not yet taken."""

    count: int = 0
    spare: Points | None = None

    def take(
        self, rng: Generator, draw: Callable[[Generator, int], Points], space: Space, most: int
    ) -> tuple["Stream", Points]:
        """At least one draw and at most `most`, with the stream after them."""
        x = self.spare
        if x is None:
            x = draw(rng, min(max(self.count, _FIRST_BATCH), largest_batch(space)))
        if (n := points.count(x)) <= most:
            return Stream(self.count + n), x
        rest = points.take(x, slice(most, None))
        return Stream(self.count + most, rest), points.take(x, slice(most))


def largest_batch(space: Space) -> int:
    """The most draws that are made at once."""
    fit = _MOST_NUMBERS / entries(space)
    return int(max(1, min(_FIRST_BATCH, _FIRST_BATCH * fit), min(_LARGEST_BATCH, fit)))


def in_own_dtypes(space: Space, x: Points) -> Points:
    """`x` in the space's dtypes, so that a first batch of whole numbers does not round the rest."""
    return cast(space, x) if space.continuous else x


def batch_for(target: Target) -> int:
    """How many points to evaluate at once: a likelihood may hold its data once for each."""
    if isinstance(target, Distribution):
        return 2**15
    return 4096 if getattr(target, "vectorized", True) else 256


def in_rows(batch: Draws, rows: int = 1) -> Draws:
    """Draws whose arrays are `(n, ...)`, as the `rows` of equal length that a trace holds."""
    arrays = {
        key: array.reshape(rows, len(array) // rows, *array.shape[1:])
        for key, array in batch.arrays().items()
    }
    return Draws.from_arrays(arrays, named=points.is_named(batch.draws))
