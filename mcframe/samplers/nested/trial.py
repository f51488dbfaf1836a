"""The trial of a proposal for the posterior: its first draws, held back until it is trusted."""

import attrs
import numpy as np
from numpy.random import Generator
from scipy.special import logsumexp, softmax

from mcframe.core.types import Array
from mcframe.estimators.tails import ruling_shape
from mcframe.samplers.nested.markov_steps import AnnealedProposal
from mcframe.samplers.nested.model import Cloud, PosteriorInCoordinates
from mcframe.samplers.nested.pool import EvaluatedPoints
from mcframe.samplers.nested.proposal import Blend, Fit
from mcframe.statistics.resampling import kish

WANTED = 4000  # effective draws, for which the effort is planned
_FITTED_PER_LIVE = 8  # points that a fit to the posterior uses
_GUARDS = 12  # earlier fits that a blend draws on


def blend_for(
    rng: Generator,
    model: PosteriorInCoordinates,
    pool: EvaluatedPoints,
    modes: tuple[Fit, ...],
    live: int,
) -> Blend:
    """New fits to the pool's posterior weights, with those to the modes and some earlier ones."""
    cloud, weights = pool.posterior_sample(rng, _FITTED_PER_LIVE * live, live // 4)
    earlier = [each for each in pool.fits if each.home is not None][::-1]  # not the searches'
    older = earlier[_GUARDS // 2 :]
    guards = earlier[: _GUARDS // 2] + older[:: 1 + 2 * len(older) // _GUARDS]
    return Blend.of([*Fit.both(rng, model, cloud, weights), *modes, *guards], cloud, weights)


@attrs.frozen(eq=False)
class ProposalTrial:
    """A proposal, and the draws of it that have not been handed over.

    Attributes:
        missed: The share of Z that its check found it to miss, once that has run.
    """

    proposal: AnnealedProposal
    cloud: Cloud
    log_weights: Array
    missed: float | None = None

    def extended(self, rng: Generator, model: PosteriorInCoordinates, n: int) -> "ProposalTrial":
        """The trial with `n` more draws."""
        cloud, log_weights = self.proposal.draw(rng, model, n)
        return attrs.evolve(
            self,
            cloud=Cloud.joined([self.cloud, cloud]),
            log_weights=np.append(self.log_weights, log_weights),
        )

    def part(self, rows: slice) -> "ProposalTrial":
        """The trial with only some of its draws."""
        return attrs.evolve(self, cloud=self.cloud.take(rows), log_weights=self.log_weights[rows])

    @property
    def effective(self) -> float:
        """The ESS of the draws."""
        return kish(softmax(self.log_weights))

    @property
    def planned(self) -> float:
        """The draws that the wanted ESS would take."""
        return WANTED * len(self.cloud) / max(self.effective, 1)

    @property
    def heavy_tailed(self) -> bool:
        """Whether a few weights rule their variance."""
        return ruling_shape(softmax(self.log_weights)) > 0.5

    @property
    def log_evidence(self) -> float:
        """The log of their mean weight."""
        return float(logsumexp(self.log_weights) - np.log(len(self.cloud)))
