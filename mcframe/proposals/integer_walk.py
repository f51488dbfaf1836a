"""A random walk on the integers."""

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core import points
from mcframe.core.errors import InputError
from mcframe.core.kernel import Proposal
from mcframe.core.types import Array, Points
from mcframe.inputs.validation import counting_from


@attrs.frozen
class IntegerWalk(Proposal):
    """Move one coordinate, chosen at random, up or down.

    One move in ten stays put. Without that, a flat target on a periodic lattice would alternate
    between odd and even points for ever.

    Args:
        reach: The longest step. Lengths from 1 to `reach` are equally likely.
    """

    reach: int = attrs.field(default=1, kw_only=True, validator=counting_from(1))

    def propose(self, rng: Generator, x: Points) -> tuple[Points, Array]:
        n = points.count(x)
        arrays = {name: points.rows(array) for name, array in points.by_name(x).items()}
        for name, array in arrays.items():
            if array.dtype.kind not in "iu":
                raise InputError(
                    f"IntegerWalk moves integers, but {name!r} holds {array.dtype}. Use RandomWalk "
                    "for reals, or Gibbs with a block for each kind of variable."
                )
        flat = np.concatenate(list(arrays.values()), axis=1, dtype=np.int64)
        step = rng.integers(-self.reach, self.reach, n)
        step += step >= 0
        flat[np.arange(n), rng.integers(flat.shape[1], size=n)] += step * (rng.random(n) < 0.9)
        ends = np.cumsum([array.shape[1] for array in arrays.values()])
        moved = dict(zip(arrays, np.split(flat, ends[:-1], axis=1), strict=True))
        y = moved if points.is_named(x) else moved[points.UNNAMED]
        return points.map_points(lambda new, old: new.reshape(old.shape), y, x), np.zeros(n)
