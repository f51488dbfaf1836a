"""Metropolis-Hastings steps for many chains at once, shaped by a fitted mixture."""

from collections.abc import Callable
from functools import partial

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core.types import Array
from mcframe.kernels.metropolis_hastings import accept
from mcframe.proposals.pcn import moves
from mcframe.samplers.nested.model import Cloud, PosteriorInCoordinates
from mcframe.samplers.nested.proposal import Blend, Fit
from mcframe.transforms.inversion import invert

_ACCEPTANCE = 0.3
_SPREAD = 2.0  # of the log step sizes, as the best one differs from place to place


@attrs.frozen(eq=False)
class MarkovSteps:
    """Each chain picks a component by its share of the density there, and steps in its shape.

    Half are pCN steps, which are reversible for the mixture and stay long in many dimensions. Half
    are random walks, which go on into tails that the mixture lacks.

    Attributes:
        size: The longest steps, where 1 forgets the start.
    """

    fit: Fit
    size: float = 1.0

    def propose(self, rng: Generator, z: Array) -> tuple[Array, Array]:
        """New points, and the Hastings term for a density of z."""
        u, log_jacobian_here = invert(self.fit.transform, z)
        walks, sizes = rng.random(len(z)) < 0.5, self.size * np.exp(-_SPREAD * rng.random(len(z)))
        v, hastings = np.empty_like(u), np.empty(len(z))
        for move, rows, steps in (
            (moves.local_walk, walks, 3 * sizes / u.shape[1] ** 0.5),
            (moves.crank_nicolson, ~walks, np.sin(np.minimum(2 * sizes, np.pi / 2))),
        ):
            v[rows], hastings[rows] = move(rng, self.fit.mixture, u[rows], steps[rows])
        y, log_jacobian, _ = self.fit.transform.forward(v)
        return y, hastings + log_jacobian - log_jacobian_here

    def taken(
        self,
        rng: Generator,
        model: PosteriorInCoordinates,
        chains: Cloud,
        log_target: Callable[[Cloud], Array],
    ) -> tuple[Cloud, Array]:
        """The chains after a step, and which of them moved."""
        z, hastings = self.propose(rng, chains.z)
        proposed = model.at(z, self.fit.floor)
        moved = accept(rng, log_target(proposed) - log_target(chains) + hastings)
        return chains.replaced(moved, proposed), moved

    def tuned(self, moved: Array) -> "MarkovSteps":
        """These steps, with a size that brings the acceptance rate nearer to its aim."""
        factor = float(np.clip(moved.mean() / _ACCEPTANCE, 0.3, 1.5))
        return MarkovSteps(self.fit, min(self.size * factor, 2.0))


@attrs.frozen(eq=False)
class AnnealedProposal:
    """Draws of a blend q, which annealed importance sampling may carry on to the posterior p.

    A draw takes a step for each of `length` densities q^(1 - β) p^β, and gathers its weight on the
    way (Neal 2001). The draws stay independent, and their mean weight is unbiased for Z.
    """

    blend: Blend
    steps: MarkovSteps
    length: int = 0

    def draw(self, rng: Generator, model: PosteriorInCoordinates, n: int) -> tuple[Cloud, Array]:
        """`n` draws, and their log weights."""
        cloud = model.at(self.blend.draw(rng, model.coordinates, n), self.blend.parts[0].floor)
        possible = cloud.posterior > -np.inf
        log_weights = np.full(n, -np.inf)
        if possible.any():
            moved, log_weights[possible] = self._anneal(rng, model, cloud.take(possible), 1)
            cloud = cloud.replaced(possible, moved.take(possible.cumsum() - 1))
        return cloud, log_weights

    def log_weights(self, rng: Generator, model: PosteriorInCoordinates, cloud: Cloud) -> Array:
        """The log weights that draws would have had if they had ended at these points."""
        return self._anneal(rng, model, cloud, -1)[1]

    def _anneal(
        self, rng: Generator, model: PosteriorInCoordinates, cloud: Cloud, direction: int
    ) -> tuple[Cloud, Array]:
        total = self.blend.log_weights_at(cloud)
        for power in np.linspace(0, 1, self.length + 2)[1:-1][::direction]:
            cloud = self.steps.taken(rng, model, cloud, partial(self._between, power))[0]
            total = total + self.blend.log_weights_at(cloud)
        return cloud, total / (self.length + 1)

    def _between(self, power: float, cloud: Cloud) -> Array:
        return np.asarray(power * cloud.posterior + (1 - power) * self.blend.log_density_at(cloud))
