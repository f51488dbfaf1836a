"""Flat real coordinates for a space that holds integers: k is spread evenly over k ± 1/2.

That changes no density, and lets integers be moved along with reals that they are correlated with.
"""

from collections.abc import Mapping

import numpy as np
from numpy.random import Generator

from mcframe.core import points
from mcframe.core.types import Array
from mcframe.spaces.space import Space

_FARTHEST = 2.0**61  # offsets stop here, short of overflow


def spread(
    rng: Generator,
    variables: Mapping[str, Space],
    arrays: Mapping[str, Array],
    origin: Mapping[str, Array],
) -> Array:
    """A uniform draw from the coordinates that `rounded` takes to `arrays`.

    An integer variable is measured from its `origin`, if it has one, which keeps large ones exact.
    """
    columns = []
    for name, part in variables.items():
        if part.continuous:
            columns.append(part.unconstrain(arrays[name]))
        else:
            offset = points.rows(arrays[name] - origin.get(name, 0))
            columns.append(offset + rng.uniform(-0.5, 0.5, offset.shape))
    return np.concatenate(columns, axis=1)


def rounded(
    variables: Mapping[str, Space], u: Array, origin: Mapping[str, Array]
) -> tuple[dict[str, Array], Array]:
    """The arrays at coordinates `(n, d)`, with integers as int64, and the log Jacobian."""
    arrays, total, first = {}, np.zeros(len(u)), 0
    for name, part in variables.items():
        own, first = u[:, first : first + part.dimension], first + part.dimension
        if part.continuous:
            arrays[name], log_jacobian = part.constrain(own)
            total += log_jacobian
        else:
            offset = np.rint(own).clip(-_FARTHEST, _FARTHEST).astype(np.int64)
            arrays[name] = origin.get(name, 0) + offset.reshape(len(u), *part.shape)
    return arrays, total
