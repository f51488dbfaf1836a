"""The check of a proposal by Markov steps.

Weights cannot show mass that no draw came near, however even they are. So chains start from the
weighted draws, and aim at p × min(w, H): the posterior, tilted toward the places where a draw would
have a heavy weight w. That drives them into any tail which the proposal lacks. If they get there, a
mixture is fitted to them, and its draws measure the mass that they found.
"""

import attrs
import numpy as np
from numpy.random import Generator
from scipy.special import softmax

from mcframe.core.types import Array
from mcframe.samplers.nested.markov_steps import MarkovSteps
from mcframe.samplers.nested.model import Cloud, PosteriorInCoordinates
from mcframe.samplers.nested.proposal import Fit
from mcframe.samplers.nested.trial import ProposalTrial
from mcframe.statistics.resampling import systematic

# A share of Z that is about half of the planned error. A weight is heavy if it alone would be as
# much, and a proposal fails if as much lies where its weights are heavy.
_SLIGHT = 0.004
_FEWEST_STEPS, _MOST_STEPS = 5, 100
_STRAYED = 0.03  # the share of the chains that must reach heavy weights for those to be measured


@attrs.frozen(eq=False)
class Check:
    """What a check found.

    Attributes:
        steps: The Markov steps, as they were tuned on the way.
        tail_fit: The fit to the chains, if enough of them reached heavy weights.
        cloud: The draws of that fit.
        missed: The share of Z that those found under heavy weights, if it matters; else 0.
    """

    steps: MarkovSteps
    tail_fit: Fit | None = None
    cloud: Cloud | None = None
    missed: float = 0.0


def check(
    rng: Generator, model: PosteriorInCoordinates, trial: ProposalTrial, live: int, budget: float
) -> Check:
    """A check whose steps take about `budget` evaluations."""
    proposal, steps, n = trial.proposal, trial.proposal.steps, live // 2
    blend, heavy = proposal.blend, trial.log_evidence + np.log(_SLIGHT * trial.planned)

    def tilted(cloud: Cloud) -> Array:
        # H is a little past what is heavy, so that the chains go in and do not wait at the edge.
        return np.asarray(cloud.posterior + np.minimum(blend.log_weights_at(cloud), heavy + 1))

    starts = trial.log_weights + np.minimum(trial.log_weights, heavy + 1)
    chains, visited = trial.cloud.take(systematic(rng, softmax(starts), n)), []
    for _ in range(int(np.clip(budget / n, _FEWEST_STEPS, _MOST_STEPS))):
        chains, moved = steps.taken(rng, model, chains, tilted)
        steps = steps.tuned(moved)
        visited.append(chains.take(moved))
    if np.mean(blend.log_weights_at(chains) > heavy) < _STRAYED:
        return Check(steps)
    reached = Cloud.joined([chains, *visited[len(visited) // 2 :]])
    reached = reached.take(slice(None, None, 1 + len(reached) // (4 * live)))
    tail_fit = Fit.both(rng, model, reached, np.ones(len(reached)))[0]
    cloud = model.at(tail_fit.draw(rng, 2 * live), tail_fit.floor)
    found = cloud.take(blend.log_weights_at(cloud) > heavy)
    if len(found):
        found = found.take(proposal.log_weights(rng, model, found) > heavy)
    missed = np.exp(
        found.posterior - tail_fit.log_density(found.z) - trial.log_evidence
    ).sum() / len(cloud)
    return Check(steps, tail_fit, cloud, float(missed) if missed > _SLIGHT else 0.0)
