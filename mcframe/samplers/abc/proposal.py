"""The proposal of an ABC-SMC generation, and how it is fitted to the one before."""

import itertools
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator
from scipy.spatial.distance import cdist
from scipy.special import softmax

from mcframe.core.errors import SamplingError
from mcframe.core.types import Array, Points
from mcframe.samplers.abc.coordinates import FlatPrior
from mcframe.samplers.abc.thin_tails import Stretches
from mcframe.statistics import covariance_factors as roots
from mcframe.statistics.mixtures.cluster_tree import gaussian
from mcframe.statistics.mixtures.student import StudentMixture, log_sum
from mcframe.statistics.mixtures.student_fit import flattened

_FREEDOM = 5.0  # of each Student-t bump: heavier tails than a normal's keep the weights bounded
_PRIOR_SHARE = 0.05
_WIDE, _WIDE_SHARE = 2.5, 0.15  # of a bump that is always there, for what the fit has missed
_NEIGHBOUR = 10  # a particle's bump is as wide as a multiple of the distance to this neighbour
# A few of the particles' bumps are broad: the wide one is no guard at the edges of separate modes.
_BROAD_BUMPS, _BROAD_SHARE = 40, 0.2
_LOCAL_WIDTHS = (0.25, 0.5, 1.0, 2.0)
_GLOBAL_WIDTHS = (1.0, 1.3, 1.7)
_GLOBAL_SHARES = (0.0, 0.5, 1.0)
_NEGLIGIBLE = 30.0  # log prior density, below that of every particle
_MOST_BUMPS = 400
_TRIES = 1000


@attrs.frozen(eq=False)
class Bumps:
    """A mixture of Student-t bumps and the prior, in the coordinates u of a `FlatPrior`.

    Attributes:
        centre: The population's.
        root: Of its covariance. The mixtures are in the coordinates that the two standardise.
        parts: The round bumps; and those that are each stretched along one axis, without which the
            generations would lose a long, thin tail.
        shares: Of those two and of the prior.
        floor: The log prior density below which no point is proposed. No acceptance probability
            could make up for so little, and a simulator may fail or hang on such wild values.
    """

    centre: Array
    root: Array
    parts: tuple[StudentMixture, StudentMixture]
    shares: Array
    floor: float

    def draw(self, rng: Generator, prior: FlatPrior, n: int) -> tuple[Points, Array]:
        """`n` points that the prior allows, and their coordinates.

        Dropping the others, which need no simulation, scales all the weights alike.
        """
        found = np.empty((0, len(self.centre)))
        for _ in range(_TRIES):
            u = self._draw(rng, prior, n + n // 2 + 8)
            found = np.concatenate([found, u[prior.log_density(u) > self.floor]])[:n]
            if len(found) == n:
                return prior.outward(found)[0], found
        raise SamplingError(
            f"The prior's density was 0 at nearly all of {_TRIES * n:,} proposed points. Check "
            "that its log_density agrees with its draws, or use AbcRejection."
        )

    def _draw(self, rng: Generator, prior: FlatPrior, n: int) -> Array:
        *counts, plain = rng.multinomial(n, self.shares)
        white = np.vstack([part.draw(rng, k) for part, k in zip(self.parts, counts, strict=True)])
        u = self.centre + roots.stretch(self.root, white)
        return rng.permutation(np.vstack([u, prior.draw(rng, plain)]) if plain else u)

    def log_weights(self, prior: FlatPrior, u: Array) -> Array:
        """log(prior / q) at `u`."""
        white = roots.stretch(roots.invert(self.root), u - self.centre)
        log_prior = prior.log_density(u) + roots.log_det(self.root)
        round_, stretched = (part.log_density(white) for part in self.parts)
        return _log_ratio(self.shares, round_, stretched, log_prior)


def fit_bumps(
    prior: FlatPrior, u: Array, log_weights: Array, stretches: Stretches
) -> tuple[Bumps, Array]:
    """A proposal for a weighted population, and log(prior / q) at its first particles.

    It blends one bump on the whole population, which suits many dimensions, with a bump on each
    particle, which suits separate modes and curved ridges. The simulations that one effective draw
    costs are proportional to the posterior mean of prior / q. Its mean square also shows the rare,
    large weights that spoil an error bar. That is estimated for each of a few blends and widths,
    with each particle's own bump left out, and the least is taken.
    """
    # Neither a few outliers nor a few heavy weights may sway the shape.
    centre, root = gaussian(
        np.clip(u, *np.quantile(u, [0.01, 0.99], axis=0)),
        flattened(log_weights, min(len(u) / 2, 20 * u.shape[1])),
    )
    u, weights, inverse = u[:_MOST_BUMPS], softmax(log_weights[:_MOST_BUMPS]), roots.invert(root)
    (m, d), log_prior = u.shape, prior.log_density(u)
    white, origin = roots.stretch(inverse, u - centre), np.zeros((1, d))
    between = cdist(white, white, "sqeuclidean")
    ranks = [min(_NEIGHBOUR, m // 2), m // 4]
    reach, broad = np.sqrt(np.partition(between, ranks, axis=1)[:, ranks].T / d).clip(1e-6)
    np.fill_diagonal(between, np.inf)
    # The particles' bumps: one on each, and then the broad ones.
    owners = np.append(np.arange(m), np.arange(min(m, _BROAD_BUMPS)))
    few = _BROAD_SHARE * softmax(log_weights[owners[m:]])
    own_weights = np.append((1 - _BROAD_SHARE) * weights, few)
    own_widths = {h: np.append(h * reach, broad[:_BROAD_BUMPS]) for h in _LOCAL_WIDTHS}
    local = {
        h: log_sum(
            _round(own_weights, white[owners], w).log_terms(between[owners] / w[:, None] ** 2)
        )
        for h, w in own_widths.items()
    }
    whole = {h: _round([1], origin, [h]).log_density(white) for h in (*_GLOBAL_WIDTHS, _WIDE)}
    stretched = _stretched(stretches, inverse)
    # With a prior that is not normalised in it, the mixture's density would be unknown.
    plain, along = _PRIOR_SHARE * prior.prior.normalized, stretches.shares.sum()
    shares = np.array([(1 - plain) * (1 - along), (1 - plain) * along, plain])
    others = stretched.log_density(white), log_prior + roots.log_det(root)

    def blend(share: float) -> Array:
        return np.array([(1 - _WIDE_SHARE) * (1 - share), (1 - _WIDE_SHARE) * share, _WIDE_SHARE])

    def log_ratio(near: float, far: float, share: float) -> Array:
        terms = np.log(blend(share))[:, None] + [local[near], whole[far], whole[_WIDE]]
        return _log_ratio(shares, log_sum(terms), *others)

    # The error of a mean comes mostly from the outer particles, so they count for more.
    log_importance = np.log(weights * (1 + np.vecdot(white, white) / d))
    near, far, share = min(
        itertools.product(_LOCAL_WIDTHS, _GLOBAL_WIDTHS, _GLOBAL_SHARES),
        key=lambda choice: np.logaddexp.reduce(log_importance + 2 * log_ratio(*choice)),
    )
    all_weights = np.append(blend(share)[0] * own_weights, blend(share)[1:])
    centres = np.vstack([white[owners], origin, origin])
    widths, used = np.append(own_widths[near], [far, _WIDE]), all_weights > 0
    parts = _round(all_weights[used], centres[used], widths[used]), stretched
    bumps = Bumps(centre, root, parts, shares, float(log_prior.min()) - _NEGLIGIBLE)
    return bumps, log_ratio(near, far, share)


def _round(weights: Any, centres: Array, widths: Any) -> StudentMixture:
    scales = np.outer(widths, np.ones(centres.shape[1]))
    return StudentMixture.of(weights, centres, scales, _FREEDOM, twins=False)


def _stretched(stretches: Stretches, inverse: Array) -> StudentMixture:
    """In standard coordinates, a stretch v adds vvᵀ to the scale matrix h²I of a round bump."""
    identity, h = np.eye(len(inverse)), stretches.widths[:, None, None]
    v = roots.stretch(inverse, identity[stretches.axes] * stretches.lengths[:, None])[..., None]
    scales = h * identity + v * v.mT / (h + np.sqrt(h**2 + v.mT @ v))
    centres = roots.stretch(inverse, stretches.shifts)
    return StudentMixture.of(stretches.shares, centres, scales, _FREEDOM, twins=False)


def _log_ratio(shares: Array, round_: Array, stretched: Array, log_prior: Array) -> Array:
    """log(prior / q), from the log densities of the three parts of q."""
    return np.asarray(log_prior - log_sum(np.log(shares)[:, None] + [round_, stretched, log_prior]))
