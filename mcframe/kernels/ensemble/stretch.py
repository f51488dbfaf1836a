"""The affine-invariant stretch move."""

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core.errors import InputError
from mcframe.core.types import Array
from mcframe.inputs.validation import positive
from mcframe.kernels.ensemble.ensemble import Ensemble


@attrs.frozen
class Stretch(Ensemble):
    """Move each chain along the line to another: y = c + z (x - c) (Goodman and Weare 2010).

    z has density proportional to 1/√z on (1/a, a), and the Hastings term is (d - 1) log z. Linear
    changes of the coordinates make no difference to it. It needs at least 2d chains, not all in
    one subspace, and slows down beyond some tens of dimensions.

    Args:
        scale: a, the most that the distance may stretch or shrink by.
    """

    scale: float = attrs.field(default=2.0, kw_only=True, validator=positive)

    def __attrs_post_init__(self) -> None:
        if self.scale <= 1:
            raise InputError(f"Stretch's scale must be above 1, not {self.scale}. Try 2.")

    def _propose(self, rng: Generator, x: Array, others: Array) -> tuple[Array, Array]:
        n, dimension = x.shape
        uniform = rng.random((2, n))
        centre = others[(uniform[0] * len(others)).astype(int)]
        z = ((self.scale - 1) * uniform[1] + 1) ** 2 / self.scale
        return centre + z[:, None] * (x - centre), (dimension - 1) * np.log(z)

    def _shortest_burn_in(self, dimension: int) -> int:
        return 200 * dimension
