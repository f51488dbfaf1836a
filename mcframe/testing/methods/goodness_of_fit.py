"""Experiments on whether a distribution's draws agree with its density and with each other."""

import attrs
import numpy as np
from numpy.random import Generator
from scipy import stats
from scipy.special import expit, softmax

from mcframe.core import points
from mcframe.core.kernel import Proposal
from mcframe.core.target import Distribution
from mcframe.core.types import Array, Points
from mcframe.evaluation.mapped_view import unconstrained
from mcframe.evaluation.views import as_view
from mcframe.spaces import Integer
from mcframe.spaces.variables import batch_of, variables_of
from mcframe.testing.fixtures.exact_draws import exact_draws
from mcframe.testing.methods.chain_independence import pair_products
from mcframe.testing.methods.evidence import Experiment, Score, binomial_z, scores
from mcframe.testing.methods.features import Features, flatten

DENSITY, NORMALIZATION = "density", "normalization"
INDEPENDENCE, UNIFORMS = "independent draws", "from_uniform"

_STATES = 32  # the commonest points, whose counts are compared


@attrs.frozen(eq=False)
class Jump(Proposal):
    """Add a multiple of the difference of two draws, to one coordinate or to all.

    That is symmetric for any distribution, has the draws' scale, and crosses between their modes.
    So if Metropolis-Hastings with it shifts the draws, they are not the density's.

    Attributes:
        mapped: Whether to add in unconstrained coordinates. In the space's own, an entry that all
            draws share stays as it is.
    """

    distribution: Distribution
    mapped: bool

    def propose(self, rng: Generator, x: Points) -> tuple[Points, Array]:
        n, space = points.count(x), self.distribution.space
        first, second = (points.by_name(exact_draws(rng, self.distribution, n)) for _ in range(2))
        y, hastings, kind = dict(points.by_name(x)), np.zeros(n), rng.integers(4, size=(n, 1))
        for name, part in variables_of(space).items():
            if self.mapped and part.continuous:
                u, a, b = (part.unconstrain(each[name]) for each in (y, first, second))
                y[name], log_jacobian = part.constrain(u + _part_of(rng, a - b, kind))
                hastings += log_jacobian - part.constrain(u)[1]
            elif part.continuous or isinstance(part, Integer):
                step = _part_of(rng, points.rows(first[name].astype(float) - second[name]), kind)
                step = step if part.continuous else np.rint(step).astype(np.int64)
                y[name] = y[name] + step.reshape(y[name].shape)
        return batch_of(space, y), hastings


def _part_of(rng: Generator, difference: Array, kind: Array) -> Array:
    """By `kind`: all of it, a little of it, or (2 and 3) one coordinate, and sometimes none."""
    differs = difference != 0
    draw = rng.random(difference.shape) * differs
    one = (draw == draw.max(axis=1, keepdims=True)) & (rng.random(kind.shape) < 0.7)
    little = 0.5 / np.sqrt(np.maximum(1, differs.sum(axis=1, keepdims=True)))
    result: Array = difference * np.where(kind > 1, one, np.where(kind, little, 1))
    return result


def frequencies(rng: Generator, distribution: Distribution, draws: int) -> Experiment | None:
    """Count the commonest points of a discrete distribution, if any point comes often."""
    x = exact_draws(rng, distribution, min(draws, 20_000))
    weights = rng.random(flatten(x).shape[1])

    def keys(batch: Points) -> Array:
        return np.asarray((np.ascontiguousarray(flatten(batch)) * weights).sum(axis=1))

    known, rows, seen = np.unique(keys(x), return_index=True, return_counts=True)
    common = np.sort(np.argsort(-seen)[: min(_STATES, np.count_nonzero(seen >= 5))])
    if not len(common):
        return None
    known, rows = known[common], rows[common]
    log_density = as_view(distribution).log_density(points.take(x, rows))
    labels = [f"the frequency of {points.describe(x, row)}" for row in rows]

    def run(scale: int) -> list[Score]:
        drawn = np.sort(keys(exact_draws(rng, distribution, draws * scale)))
        counts = np.searchsorted(drawn, known, "right") - np.searchsorted(drawn, known)
        found = [
            Score(_z_at(count, counts.sum(), share), DENSITY, label)
            for count, share, label in zip(counts, softmax(log_density), labels, strict=True)
        ]
        if distribution.normalized:
            z = _z_at(counts.sum(), len(drawn), np.exp(log_density).sum())
            found.append(Score(-z, NORMALIZATION, "the sum of the density"))
        return found

    return run


def _z_at(count: int, trials: int, chance: float) -> float:
    if chance > 1 + 1e-6:
        return -np.inf
    return binomial_z(count, trials, chance * (1 - 1e-6), min(1, chance * (1 + 1e-6)))


def normalization(rng: Generator, distribution: Distribution, draws: int) -> Experiment:
    """If p and a normal g both integrate to 1, then E_p[g / (p + g)] = E_g[p / (p + g)]."""
    view = unconstrained(as_view(distribution))
    sample = view.inward(exact_draws(rng, distribution, 4096))
    low, centre, high = np.quantile(sample, [0.16, 0.5, 0.84], axis=0)
    size, spread = len(centre), (high - low) / 2
    white = np.clip((sample - centre) / spread, -4, 4)
    factor = spread[:, None] * np.linalg.cholesky(white.T @ white / 4096 + 1e-6 * np.eye(size))
    normal = stats.multivariate_normal(centre, stats.Covariance.from_cholesky(factor))

    def log_ratio(u: Array) -> Array:
        return np.asarray(view.log_density(u) - normal.logpdf(u))

    def run(scale: int) -> list[Score]:
        n = draws * scale
        from_p = view.inward(exact_draws(rng, distribution, n))
        from_g = centre + rng.standard_normal((n, size)) @ factor.T
        terms = expit(log_ratio(from_g)) - expit(-log_ratio(from_p))
        return scores(terms[:, None], NORMALIZATION, ["the integral of the density"], floor=16)

    return run


def independence(rng: Generator, distribution: Distribution, features: Features) -> Experiment:
    """Two batches must differ row by row alike, with no tie between the rows."""
    labels = features.labels[: features.coordinates]

    def run(scale: int) -> list[Score]:
        found, n = [], 4096 * scale
        for _ in range(4):
            first, second = (features(exact_draws(rng, distribution, n)) for _ in range(2))
            difference = (first - second)[: len(labels)].T
            found += scores(difference, INDEPENDENCE, labels)
            found += scores(pair_products(difference), INDEPENDENCE, 2 * labels)
        return found

    return run


def uniforms(rng: Generator, source: Distribution, features: Features, draws: int) -> Experiment:
    """`from_uniform` must give the distribution that `draw` gives."""

    def run(scale: int) -> list[Score]:
        n = draws * scale
        mapped = source.from_uniform(points.read_only(rng.random((n, source.uniforms))))
        difference = features(mapped) - features(exact_draws(rng, source, n))
        return scores(difference.T, UNIFORMS, features.labels)

    return run
