"""Every point of a nested run that still matters, weighted as one sample.

Stage j drew n_j points from the density q_j, so a point stands for the prior mass
prior / Σ n_j q_j (the balance heuristic of Veach and Guibas 1995). These weights are slightly
biased, as the points shaped later stages. They steer the run and never enter its result.
"""

import attrs
import numpy as np
from numpy.random import Generator
from scipy.special import logsumexp, softmax

from mcframe.core.types import Array
from mcframe.samplers.nested.model import Cloud
from mcframe.samplers.nested.proposal import Blend, Fit
from mcframe.statistics.mixtures.student import log_sum
from mcframe.statistics.mixtures.student_fit import flattened
from mcframe.statistics.resampling import kish

_FORGOTTEN = 1e-4  # the share of Z that the points which are dropped may hold together


@attrs.frozen
class Contour:
    """The prior where the log likelihood reaches `level`, and the log of its mass there.

    It stands for draws of the prior itself, and for points that Markov steps have spread.
    """

    level: float = -np.inf
    log_mass: float = 0.0

    def log_density_at(self, cloud: Cloud) -> Array:
        """The log density of z."""
        return np.where(cloud.likelihood >= self.level, cloud.prior - self.log_mass, -np.inf)


Source = Contour | Fit | Blend


@attrs.frozen(eq=False)
class EvaluatedPoints:
    """The points of all stages. Those at which the likelihood is 0 are counted and not kept.

    Attributes:
        log_drawn: log Σ n_j q_j at each point.
        origins: The stage that drew each.
        stages: The q_j and n_j, by j.
    """

    cloud: Cloud
    log_drawn: Array
    origins: Array
    stages: tuple[tuple[Source, int], ...]

    @classmethod
    def empty(cls, dimension: int) -> "EvaluatedPoints":
        """The pool before any draw."""
        none = np.empty(0)
        return cls(Cloud(np.empty((0, dimension)), none, none, none), none, none.astype(int), ())

    def added(self, source: Source, new: Cloud) -> "EvaluatedPoints":
        """The pool with the points `new`, which one more stage drew from `source`."""
        stages = (*self.stages, (source, len(new)))
        old = np.logaddexp(self.log_drawn, np.log(len(new)) + source.log_density_at(self.cloud))
        new = attrs.evolve(new, derived={}).take(new.posterior > -np.inf)
        own = log_sum(np.array([np.log(n) + each.log_density_at(new) for each, n in stages]))
        origins = np.append(self.origins, np.full(len(new), len(self.stages)))
        return EvaluatedPoints(
            Cloud.joined([self.cloud, new]), np.append(old, own), origins, stages
        )

    def pruned(self, level: float) -> "EvaluatedPoints":
        """The pool less its lightest points below `level`, and the stages that drew only those."""
        weights = softmax(self.log_weights)
        order = np.argsort(weights)
        kept = self.cloud.likelihood >= level
        kept[order[weights[order].cumsum() > _FORGOTTEN]] = True
        used, origins = np.unique(self.origins[kept], return_inverse=True)
        stages = tuple(self.stages[j] for j in used)
        return EvaluatedPoints(self.cloud.take(kept), self.log_drawn[kept], origins, stages)

    @property
    def log_masses(self) -> Array:
        """The log of the prior mass that each point stands for."""
        return np.asarray(self.cloud.prior - self.log_drawn)

    @property
    def log_weights(self) -> Array:
        """The log of each point's part of Z."""
        return np.asarray(self.log_masses + self.cloud.likelihood)

    @property
    def log_evidence(self) -> float:
        """A rough log Z."""
        return float(logsumexp(self.log_weights))

    def trimmed_log_evidence(self, heaviest: int) -> float:
        """log Z with so many of the heaviest weights lowered to the next one."""
        cap = np.sort(self.log_weights)[-1 - heaviest :].min()
        return float(logsumexp(np.minimum(self.log_weights, cap)))

    @property
    def fits(self) -> list[Fit]:
        """The mixtures that were drawn from, the oldest first."""
        sources = [source for source, _ in self.stages if not isinstance(source, Contour)]
        return [each.parts[0] if isinstance(each, Blend) else each for each in sources]

    def posterior_sample(self, rng: Generator, most: int, fewest: int) -> tuple[Cloud, Array]:
        """At most about `most` weighted points, worth `fewest` if they have to be evened out.

        Light points are kept by chance, in proportion to their weights (Liu, Chen and Wong 1998).
        """
        weights = evened(self.log_weights, fewest)
        bar = max(weights.sum() / most, 1e-3 * weights.sum() / kish(weights))
        kept = weights > bar * rng.random(len(weights))
        return self.cloud.take(kept), np.maximum(weights[kept], bar)


def evened(log_weights: Array, fewest: int) -> Array:
    """Weights that are worth `fewest` points, or half of all if that is less."""
    return flattened(log_weights, min(fewest, len(log_weights) / 2))
