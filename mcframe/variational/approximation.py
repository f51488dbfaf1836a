"""The result of a variational fit."""

import attrs
import numpy as np
from numpy.random import Generator
from scipy.special import ndtri

from mcframe.core import points
from mcframe.core.capabilities import Capabilities
from mcframe.core.results import Estimate
from mcframe.core.target import Distribution
from mcframe.core.types import Array, Points
from mcframe.distributions.accepting import draw_count
from mcframe.inputs.validation import as_generator
from mcframe.spaces import Space
from mcframe.statistics import covariance_factors as roots
from mcframe.variational.gaussian import Gaussian


@attrs.frozen(eq=False)
class Approximation(Distribution):
    """A Gaussian in unconstrained coordinates, as a normalised distribution on a target's space.

    `fit` makes it. It serves as an importance or independence proposal, or as `init` for chains.

    Attributes:
        space: The target's.
        family: `"full-rank"` or `"mean-field"`.
        elbo: The evidence lower bound, E_q[log p - log q] ≤ log Z, from draws that the fit never
            saw. Its `warnings` are all the reasons found not to trust the fit.
        pareto_k: The shape of the upper tail of p / q. Up to 0.5 is good; over 0.7, the target has
            mass that this distribution all but misses.
        converged: Whether the optimiser reached a maximum.
        evaluations: The points at which the target's density was computed.
    """

    space: Space
    _gaussian: Gaussian = attrs.field(repr=False)
    family: str = attrs.field(kw_only=True)
    elbo: Estimate = attrs.field(kw_only=True)
    pareto_k: float = attrs.field(kw_only=True)
    converged: bool = attrs.field(kw_only=True)
    evaluations: int = attrs.field(kw_only=True)

    normalized = True

    @property
    def mean(self) -> Array:
        """The Gaussian's mean `(d,)`, in unconstrained coordinates."""
        return self._gaussian.centre.copy()

    @property
    def covariance(self) -> Array:
        """The Gaussian's covariance `(d, d)`, in unconstrained coordinates."""
        root = roots.dense(self._gaussian.root)
        return np.asarray(root @ root.T)

    def draw(self, rng: Generator, n: int) -> Points:
        shape = draw_count(n, self.space), self.space.dimension
        return self._from_normal(as_generator(rng).standard_normal(shape))

    def from_uniform(self, u: Array) -> Points:
        return self._from_normal(ndtri(np.reshape(u, (len(u), self.space.dimension))))

    def log_density(self, x: Points) -> Array:
        x = points.map_points(np.asarray, x)
        inside = self.space.contains(x)
        u = self.space.unconstrain(points.take(x, inside))
        result = np.full(len(inside), -np.inf)
        if len(u):
            flat = self._gaussian.log_density_at(self._gaussian.standardise(u))
            result[inside] = flat - self.space.constrain(u)[1]
        return result

    def __mcframe_capabilities__(self) -> Capabilities:
        return Capabilities(independent_rows=True)

    def _from_normal(self, z: Array) -> Points:
        return self.space.constrain(self._gaussian.place(z))[0]
