"""The proposal of an ABC-SMC generation, and how it is fitted to the one before.

It is a kernel density estimate of the last population, whose Student-t kernels are called bumps
here, because a kernel is elsewhere a Markov transition.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator
from scipy.spatial.distance import cdist
from scipy.special import softmax

from mcframe.core.errors import SamplingError
from mcframe.core.types import Array, Points
from mcframe.samplers.abc.box_cox import BoxCox
from mcframe.samplers.abc.coordinates import FlatPrior
from mcframe.samplers.abc.thin_tails import Stretches
from mcframe.samplers.importance_proposals import DefensiveMixture, TransformedMixture
from mcframe.statistics.mixtures.cluster_tree import gaussian
from mcframe.statistics.mixtures.student import StudentMixture, log_sum
from mcframe.statistics.mixtures.student_fit import flattened
from mcframe.transforms.inversion import invert
from mcframe.transforms.linear import Linear
from mcframe.transforms.transform import Composed

_FREEDOM = 5.0  # of each Student-t bump: heavier tails than a normal's keep the weights bounded
_PRIOR_SHARE = 0.05
_WIDE, _WIDE_SHARE = 2.5, 0.15  # of a bump that is always there, for what the fit has missed
_NEIGHBOUR = 10  # a particle's bump is as wide as a multiple of the distance to this neighbour
# A few of the particles' bumps are broad: the wide one is no guard at the edges of separate modes.
_BROAD_BUMPS, _BROAD_SHARE = 40, 0.2
_LOCAL_WIDTHS = (0.25, 0.5, 1.0, 2.0)
_GLOBAL_WIDTHS = (1.0, 1.3, 1.7)
_GLOBAL_SHARES = (0.0, 0.5, 1.0)
# From the mean, in units of the way to the median. By Pearson's rule, the mode is at 3.
_PIVOTS = (0, 3, 6)
_NEGLIGIBLE = 30.0  # log prior density, below that of every particle
_MOST_BUMPS = 400
_TRIES = 1000
_TRIAL_DRAWS = 200  # which show the share of a bump that is within the bounds, to 0.035 or better


@attrs.frozen(eq=False)
class Bumps:
    """A mixture of Student-t bumps and the prior, in the coordinates u of a `FlatPrior`.

    Attributes:
        mixture: Its two parts are the round bumps, and those that are each stretched along one
            axis, without which the generations would lose a long, thin tail.
        floor: The log prior density below which no point is proposed. No acceptance probability
            could make up for so little, and a simulator may fail or hang on such wild values.
        inside: About the share of the mixture that the prior allows. Points beyond a bound cost no
            simulation, so proposals are compared by their density within the bounds.
    """

    mixture: DefensiveMixture
    floor: float
    inside: float

    def draw(self, rng: Generator, prior: FlatPrior, n: int) -> tuple[Points, Array]:
        """`n` points that the prior allows, and their coordinates.

        Dropping the others, which need no simulation, scales all the weights alike.
        """
        found = np.empty((0, prior.dimension))
        for _ in range(_TRIES):
            u = self.mixture.draw(rng, prior, n + n // 2 + 8)
            found = np.concatenate([found, u[_allowed(prior, u, self.floor)]])[:n]
            if len(found) == n:
                return prior.points(found), found
        raise SamplingError(
            f"The prior's density was 0 at nearly all of {_TRIES * n:,} proposed points. Check "
            "that its log_density agrees with its draws, or use AbcRejection."
        )

    def log_weights(self, prior: FlatPrior, u: Array) -> Array:
        """log(prior / q) at `u`."""
        return self.mixture.log_weights(u, prior.log_density(u)) + math.log(self.inside)


def _allowed(prior: FlatPrior, u: Array, floor: float) -> Array:
    """Which of `u` lie within the Box-Cox map's bounds, at a log prior density above `floor`."""
    allowed = np.asarray(np.isfinite(u).all(axis=1))
    allowed[allowed] = prior.log_density(u[allowed]) > floor
    return allowed


def fit_bumps(
    prior: FlatPrior, u: Array, log_weights: Array, stretches: Stretches
) -> tuple[Bumps, Array]:
    """A proposal for a weighted population, and log(prior / q) at its first particles.

    It blends one bump on the whole population, which suits many dimensions, with a bump on each
    particle, which suits separate modes and curved ridges. The simulations that one effective draw
    costs are proportional to the posterior mean of prior / q. Its mean cube also shows the rare,
    large weights that spoil an error bar. That is estimated for each of a few blends and widths,
    with each particle's own bump left out, and the least is taken. Where the population leans on a
    bound, all that is done in Box-Cox coordinates.
    """
    box_cox = BoxCox.flattening(prior, u, log_weights)
    stretches = box_cox.carried(stretches)
    y = box_cox.inverse(u)
    # Neither a few outliers nor a few heavy weights may sway the shape.
    tempered = flattened(log_weights, min(len(u) / 2, 20 * u.shape[1]))
    linear = Linear.of(*gaussian(np.clip(y, *np.quantile(y, [0.01, 0.99], axis=0)), tempered))
    transform = Composed((box_cox, linear))
    white, log_jacobian = invert(transform, u)
    median = np.quantile(white, [0.5], axis=0, weights=tempered, method="inverted_cdf")
    white, log_weights = white[:_MOST_BUMPS], log_weights[:_MOST_BUMPS]
    log_prior = prior.log_density(u[:_MOST_BUMPS])
    floor = float(log_prior.min()) - _NEGLIGIBLE
    log_prior += log_jacobian[:_MOST_BUMPS]

    # A skewed population, such as one that is piled against a bound, needs the extra width on its
    # long side. So the bump on the whole of it may be widened about a pivot on the short side.
    widths = np.tile([*_GLOBAL_WIDTHS, _WIDE], len(_PIVOTS))
    pivots = np.repeat(_PIVOTS, len(_GLOBAL_WIDTHS) + 1)[:, None] * median
    whole = _round(np.ones(len(widths)), (1 - widths[:, None]) * pivots, widths)
    distances = cdist(whole.centres, white, "sqeuclidean") / widths[:, None] ** 2
    local, at_particles = zip(*_on_each_particle(white, log_weights), strict=True)
    log_densities = np.vstack([*at_particles, whole.log_terms(distances) + math.log(len(widths))])
    stretched = _stretched(stretches, attrs.evolve(linear, centre=0 * linear.centre))

    rng = np.random.default_rng(0)
    trials = [each.draw(rng, _TRIAL_DRAWS) for each in (stretched, *local)]
    noise = _round([1], 0 * median, [1]).draw(rng, _TRIAL_DRAWS)
    trials += list(whole.centres[:, None] + widths[:, None, None] * noise)
    allowed = _allowed(prior, transform.forward(np.vstack(trials))[0], floor)
    within = allowed.reshape(len(trials), -1).mean(axis=1).clip(1 / _TRIAL_DRAWS)

    # With a prior that is not normalised in it, the mixture's density would be unknown.
    plain, along = _PRIOR_SHARE * prior.normalized, stretches.shares.sum()
    shares = np.array([(1 - plain) * (1 - along), (1 - plain) * along, plain])
    blends, top = _blends(), log_densities.max(axis=0)
    round_ = top + np.log(blends @ np.exp(log_densities - top))
    inside = shares[0] * blends @ within[1:] + shares[1] * within[0] + shares[2]
    log_shares = np.log(shares)
    others = np.logaddexp(log_shares[1] + stretched.log_density(white), log_shares[2] + log_prior)
    log_ratios = log_prior - np.logaddexp(log_shares[0] + round_, others) + np.log(inside)[:, None]
    # The error of a mean comes mostly from the outer particles, so they count for more.
    importance = softmax(log_weights) * (1 + np.vecdot(white, white) / white.shape[1])
    best = np.argmin(log_sum((np.log(importance) + 3 * log_ratios).T))
    mixtures = _blended(blends[best], local, whole), stretched
    parts = tuple(TransformedMixture(each, transform) for each in mixtures)
    return Bumps(DefensiveMixture(parts, shares), floor, float(inside[best])), log_ratios[best]


def _on_each_particle(white: Array, log_weights: Array) -> Iterator[tuple[StudentMixture, Array]]:
    """For each width, a bump on every particle, and the log density at each without its own."""
    m, d = white.shape
    between = cdist(white, white, "sqeuclidean")
    ranks = [min(_NEIGHBOUR, m // 2), m // 4]
    reach, broad = np.sqrt(np.partition(between, ranks, axis=1)[:, ranks].T / d).clip(1e-6)
    np.fill_diagonal(between, np.inf)
    # There is one bump on each particle, and then come the broad ones.
    owners = np.append(np.arange(m), np.arange(min(m, _BROAD_BUMPS)))
    few = _BROAD_SHARE * softmax(log_weights[owners[m:]])
    weights = np.append((1 - _BROAD_SHARE) * softmax(log_weights), few)
    for h in _LOCAL_WIDTHS:
        widths = np.append(h * reach, broad[:_BROAD_BUMPS])
        mixture = _round(weights, white[owners], widths)
        yield mixture, log_sum(mixture.log_terms(between[owners] / widths[:, None] ** 2))


@functools.cache
def _blends() -> Array:
    """The blends to choose from, as rows of shares.

    There is a column for each local width, and then for each pivot one for each global width and
    one for the wide bump.
    """
    step = len(_GLOBAL_WIDTHS) + 1
    local, whole = np.split(np.eye(len(_LOCAL_WIDTHS) + step * len(_PIVOTS)), [len(_LOCAL_WIDTHS)])
    rows = [
        (1 - _WIDE_SHARE) * ((1 - share) * near + share * far) + _WIDE_SHARE * wide
        for *others, wide in np.split(whole, len(_PIVOTS))
        for near, far, share in itertools.product(local, others, _GLOBAL_SHARES)
    ]
    return np.unique(rows, axis=0)


def _blended(
    blend: Array, local: Sequence[StudentMixture], whole: StudentMixture
) -> StudentMixture:
    """The round bumps that have a share in `blend`, as one mixture."""
    own = [share * each.weights for share, each in zip(blend, local, strict=False)]
    weights = np.concatenate([*own, blend[len(local) :]])
    centres = np.vstack([each.centres for each in (*local, whole)])
    widths = np.concatenate([each.roots[:, 0] for each in (*local, whole)])
    return _round(weights[weights > 0], centres[weights > 0], widths[weights > 0])


def _round(weights: Any, centres: Array, widths: Any) -> StudentMixture:
    scales = np.outer(widths, np.ones(centres.shape[1]))
    return StudentMixture.of(weights, centres, scales, _FREEDOM, twins=False)


def _stretched(stretches: Stretches, linear: Linear) -> StudentMixture:
    """In standard coordinates, a stretch v adds vvᵀ to the scale matrix h²I of a round bump."""
    identity, h = np.eye(len(linear.scales)), stretches.widths[:, None, None]
    v = linear.inverse(identity[stretches.axes] * stretches.lengths[:, None])[..., None]
    scales = h * identity + v * v.mT / (h + np.sqrt(h**2 + v.mT @ v))
    centres = linear.inverse(stretches.shifts)
    return StudentMixture.of(stretches.shares, centres, scales, _FREEDOM, twins=False)
