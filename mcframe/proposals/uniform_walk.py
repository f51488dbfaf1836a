"""The uniform random walk."""

from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core.kernel import Proposal
from mcframe.core.types import Array
from mcframe.proposals.scale import as_scale, require_dimension

_NAME = "UniformWalk's width"


def _as_width(value: Any) -> Any:
    return as_scale(value, _NAME)


@attrs.frozen(eq=False)
class UniformWalk(Proposal):
    """Add noise uniform on (-width / 2, width / 2) in unconstrained coordinates (Hastings 1970).

    Args:
        width: A number, or one for each coordinate.
    """

    width: Any = attrs.field(converter=_as_width)

    unconstrained = True

    def propose(self, rng: Generator, x: Array) -> tuple[Array, Array]:
        if type(self.width) is not float:
            require_dimension(self.width, x, _NAME)
        return x + self.width * (rng.random(x.shape) - 0.5), np.zeros(len(x))
