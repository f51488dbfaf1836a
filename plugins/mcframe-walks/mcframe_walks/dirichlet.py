"""A walk on the simplex."""

import attrs
import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.special import gammaln

import mcframe as mc
from mcframe_walks.sizes import above_zero

Array = NDArray[np.float64]


@attrs.frozen
class DirichletWalk(mc.Proposal):
    """Draw y from the Dirichlet distribution whose mode is x: α = 1 + concentration · x.

    The 1 lets a chain leave an edge, where α near 0 would give entries that round to 0.

    Args:
        concentration: The larger it is, the shorter the steps.
    """

    concentration: float = attrs.field(default=30.0, validator=above_zero)

    def propose(self, rng: Generator, x: Array) -> tuple[Array, Array]:
        if not (isinstance(x, np.ndarray) and x.ndim == 2 and np.allclose(x.sum(axis=1), 1)):
            raise mc.InputError(
                "DirichletWalk moves one vector that sums to 1. Use it on mc.Simplex, or on such "
                "a block of mc.Gibbs."
            )
        gammas = rng.standard_gamma(1 + self.concentration * x)
        y = gammas / gammas.sum(axis=1, keepdims=True)
        return y, self._log_q(x, given=y) - self._log_q(y, given=x)

    def _log_q(self, y: Array, *, given: Array) -> Array:
        """log q(y | given), less log Γ(Σα), which is the same for every point."""
        exponents = self.concentration * given
        log_q: Array = (exponents * np.log(y) - gammaln(1 + exponents)).sum(axis=1)
        return log_q
