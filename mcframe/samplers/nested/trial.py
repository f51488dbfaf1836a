"""The trial of a proposal for the posterior: its first draws, and a check by Markov steps.

Weights cannot show mass that no draw came near, however even they are. Chains that start from the
weighted draws can walk into it, and are then found where a draw would have had a huge weight.
"""

import attrs
import numpy as np
from numpy.random import Generator
from scipy.special import logsumexp, softmax

from mcframe.core.types import Array
from mcframe.estimators.tails import ruling_shape
from mcframe.estimators.weights import kish
from mcframe.samplers.nested.markov_steps import Proposal, Steps
from mcframe.samplers.nested.model import Cloud, Model
from mcframe.samplers.nested.pool import Contour, Pool
from mcframe.samplers.nested.proposal import Blend, Fit
from mcframe.statistics.resampling import systematic

WANTED = 4000  # effective draws, for which the effort is planned
_FITTED_PER_LIVE = 8  # points that a fit to the posterior uses
_GUARDS = 12  # earlier fits that a blend draws on
_CHAINS = 400
_FEWEST_STEPS, _MOST_STEPS = 3, 100
_HEAVY = 0.01  # the share of Z from which one draw's weight would outdo the planned error
_MISSED = 0.007  # the share of the chains that may lie where draws would be so heavy


@attrs.frozen(eq=False)
class Trial:
    """A proposal, and the draws of it that have not been handed over.

    Attributes:
        missed: The share of the posterior that the check found it to miss, once that has run.
    """

    proposal: Proposal
    cloud: Cloud
    log_weights: Array
    missed: float | None = None

    @classmethod
    def begun(
        cls,
        rng: Generator,
        model: Model,
        pool: Pool,
        modes: list[Fit],
        live: int,
        like: Proposal | None,
        length: int,
    ) -> "Trial":
        """With a new fit to the pool."""
        cloud, weights = pool.posterior_sample(rng, _FITTED_PER_LIVE * live, live // 4)
        fits = Fit.both(rng, model, cloud, weights)
        earlier = [each for each in pool.fits if each not in modes]
        earlier = earlier[:: -max(1, -(-len(earlier) // _GUARDS))]
        blend = Blend.of([*fits, *modes, *earlier], cloud, weights)
        proposal = Proposal(blend, Steps(fits[0], like.steps.size if like else 1.0), length)
        return cls(proposal, *proposal.draw(rng, model, 2 * live))

    def extended(self, rng: Generator, model: Model, n: int) -> "Trial":
        """With `n` more draws."""
        cloud, log_weights = self.proposal.draw(rng, model, n)
        return attrs.evolve(
            self,
            cloud=Cloud.joined([self.cloud, cloud]) if len(self.cloud) else cloud,
            log_weights=np.append(self.log_weights, log_weights),
        )

    @property
    def effective(self) -> float:
        """The ESS of the draws."""
        return kish(np.exp(self.log_weights - self.log_weights.max()))

    @property
    def heavy_tailed(self) -> bool:
        """Whether a few weights rule their variance."""
        return ruling_shape(softmax(self.log_weights)) > 0.5

    @property
    def efficiency(self) -> float:
        """That, for each draw."""
        return max(self.effective, 1) / len(self.cloud)

    @property
    def log_evidence(self) -> float:
        """The log of their mean weight."""
        return float(logsumexp(self.log_weights) - np.log(len(self.cloud)))

    @property
    def posterior(self) -> Contour:
        """The target, normalised by that."""
        return Contour(power=1, log_mass=self.log_evidence)

    def resampled(self, rng: Generator, n: int) -> Array:
        """The rows of `n` equally weighted draws."""
        return systematic(rng, softmax(self.log_weights), n)

    def checked(self, rng: Generator, model: Model, budget: float) -> tuple["Trial", Cloud, Steps]:
        """With the verdict of a check of about `budget` evaluations; its chains; and their steps."""
        chains, steps = self.cloud.take(self.resampled(rng, _CHAINS)), self.proposal.steps
        for _ in range(int(np.clip(budget / _CHAINS, _FEWEST_STEPS, _MOST_STEPS))):
            chains, moved = steps.taken(rng, model, chains, self.posterior.log_density)
            steps = steps.tuned(moved)
        log_weights = self.proposal.log_weights(rng, model, chains)
        heavy = self.log_evidence + np.log(_HEAVY * WANTED / self.efficiency)
        missed = float(np.mean(log_weights > heavy))
        return attrs.evolve(self, missed=missed if missed > _MISSED else 0.0), chains, steps
