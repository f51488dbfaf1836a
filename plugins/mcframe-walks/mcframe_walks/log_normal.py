"""A multiplicative walk."""

import attrs
import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

import mcframe as mc
from mcframe_walks.sizes import above_zero

Array = NDArray[np.float64]


@attrs.frozen
class LogNormalWalk(mc.Proposal):
    """Multiply each coordinate by a log-normal factor: y = x exp(scale · z).

    The Hastings term is Σ log(y / x).

    Args:
        scale: The standard deviation of the factor's log.
    """

    scale: float = attrs.field(default=0.5, validator=above_zero)

    def propose(self, rng: Generator, x: Array) -> tuple[Array, Array]:
        if not isinstance(x, np.ndarray) or x.dtype.kind != "f" or np.any(x <= 0):
            raise mc.InputError(
                "LogNormalWalk moves one array of positive reals. Use it on mc.Positive, or on "
                "such a block of mc.Gibbs."
            )
        log_factor = self.scale * rng.standard_normal(x.shape)
        return x * np.exp(log_factor), log_factor.reshape(len(x), -1).sum(axis=1)
