"""The two constructions from which nested sampling, rare events and ABC build their proposals."""

from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core.types import Array
from mcframe.samplers.prior_coordinates import Coordinates
from mcframe.statistics.mixtures.student import StudentMixture, log_sum
from mcframe.transforms.inversion import invert
from mcframe.transforms.transform import Transform


@attrs.frozen(eq=False)
class TransformedMixture:
    """The distribution of `transform.forward(u)`, where u is a draw of `mixture`."""

    mixture: StudentMixture
    transform: Transform

    def draw(self, rng: Generator, n: int) -> Array:
        """`n` independent draws."""
        return np.asarray(self.transform.forward(self.mixture.draw(rng, n))[0])

    def log_density(self, z: Array) -> Array:
        """The normalised log density `(n,)`."""
        u, log_jacobian = invert(self.transform, z)
        return np.asarray(np.fmax(self.mixture.log_density(u) - log_jacobian, -np.inf))


@attrs.frozen(eq=False)
class DefensiveMixture:
    """A mixture q of fitted distributions and the prior (Hesterberg 1995).

    However poor the fits, the ratio prior / q is at most 1 over the prior's share. The prior is an
    argument of the methods, and no field, so that a store need not keep it.

    Attributes:
        parts: The fitted distributions. Each has `draw(rng, n)` and a normalised `log_density(z)`.
        shares: The probability of each part and, last, that of the prior.
    """

    parts: tuple[Any, ...]
    shares: Array

    def draw(self, rng: Generator, prior: Coordinates, n: int) -> Array:
        """`n` independent draws, in random order."""
        counts = zip((*self.parts, prior), rng.multinomial(n, self.shares), strict=True)
        return rng.permutation(np.vstack([each.draw(rng, k) for each, k in counts if k]))

    def log_density(self, z: Array, log_prior: Array) -> Array:
        """log q at the points `z`, where the prior has the log density `log_prior`."""
        terms = [*(part.log_density(z) for part in self.parts), log_prior]
        return log_sum(np.log(self.shares)[:, None] + terms)

    def log_weights(self, z: Array, log_prior: Array) -> Array:
        """log(prior / q) at the points `z`, which is `-inf` wherever the prior's density is 0."""
        return np.asarray(np.fmax(log_prior - self.log_density(z, log_prior), -np.inf))
