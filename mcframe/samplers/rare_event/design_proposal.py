"""A proposal with a Gaussian at each design point, improved by a few draws of its own.

A design point gives a region's direction, but only roughly its mass and its shape. The draws
correct those, each only as far as it stands out from their noise: in many dimensions a plain fit
would do far more harm than good.
"""

import math

import attrs
import numpy as np
from numpy.random import Generator
from scipy.special import log_ndtr, logsumexp, softmax

from mcframe.core.types import Array
from mcframe.samplers.importance_proposals import DefensiveMixture
from mcframe.samplers.prior_coordinates import Coordinates
from mcframe.samplers.rare_event.cross_entropy import defensive, fitted_shares, weighted_draws
from mcframe.samplers.rare_event.design_points import DesignPoint
from mcframe.samplers.rare_event.gaussians import centred, floored, gaussians, growth, shrunk
from mcframe.samplers.rare_event.limit_surface import length
from mcframe.samplers.rare_event.score import ScoreFunction
from mcframe.statistics.mixtures.student import StudentMixture
from mcframe.statistics.mixtures.student_fit import memberships
from mcframe.statistics.resampling import kish

_LEAST_MASS = 1e-6  # the share of the half-spaces' probability, below which one gets no Gaussian
_PRIOR_DRAWS = 5  # that the half-space's own mass and shape are worth
_NARROWEST = 0.5  # standard deviation
_NARROWING = 0.6  # of the variance along the normal, where a half-space's mass is in a thin layer
_DENSE_NUMBERS = 2**22  # in the Gaussians' matrices; beyond it they stay round
# For the parts: as fitted; no narrower than the standard normal; a wider guard, which stays at the
# design points whatever the draws say; and one Gaussian about the origin.
_FIRST_SHARES = np.array([0.3, 0.42, 0.23, 0.05])
_LEAST_SHARES = np.array([0.05, 0.15, 0.18, 0.05])


@attrs.frozen(eq=False)
class DesignProposal:
    """The proposal, and the failing draws that have shaped it.

    Attributes:
        anchors: The design points that have a Gaussian.
        masses: The share of the probability that lies about each.
        hits: With their `log_weights`, from `draws` in all, which took so many `stages`.
        yields: The effective hits for each draw of the latest stage.
    """

    anchors: tuple[DesignPoint, ...]
    masses: Array
    proposal: DefensiveMixture
    hits: Array
    log_weights: Array
    draws: int = 0
    stages: int = 0
    yields: float = 0.0

    @property
    def log_probability(self) -> float:
        """A rough estimate, from the draws if there are any."""
        if not len(self.hits):
            return float(logsumexp([each.log_probability for each in self.anchors]))
        return float(logsumexp(self.log_weights)) - math.log(self.draws)


def first_proposal(found: tuple[DesignPoint, ...]) -> DesignProposal:
    """From design points alone."""
    masses = softmax([each.log_probability for each in found])
    anchors = tuple(each for each, mass in zip(found, masses, strict=True) if mass > _LEAST_MASS)
    masses, dimension = masses[masses > _LEAST_MASS], len(found[0].z)
    none = np.empty((0, dimension)), np.empty(0)
    # The half-space may be far off a curved region's mass, so the small ones get more.
    fit = _fitted(anchors, np.sqrt(masses), *none, np.empty((len(anchors), 0)))
    radius = masses @ [length(each.z) for each in anchors]
    guard = floored(fit).widened(math.sqrt(growth(dimension)))
    parts = _parts(fit, guard, 1 + radius**2 / dimension)
    return DesignProposal(anchors, masses, defensive(parts, _FIRST_SHARES), *none)


def refined(
    rng: Generator, now: DesignProposal, inputs: Coordinates, score: ScoreFunction, n: int
) -> DesignProposal:
    """One stage: `n` draws, and a proposal that is fitted to all the hits so far."""
    z, log_weights = weighted_draws(rng, now.proposal, inputs, n)
    hit = (score.probe(inputs.points(z)) >= 0).any(axis=1)
    now = attrs.evolve(
        now,
        hits=np.vstack([now.hits, z[hit]]),
        log_weights=np.append(now.log_weights, log_weights[hit]),
        draws=now.draws + n,
        stages=now.stages + 1,
        yields=kish(softmax(log_weights[hit])) / n if hit.any() else 0.0,
    )
    if len(z := now.hits) < _PRIOR_DRAWS:
        return now
    weights = softmax(now.log_weights)
    # Capping the few largest weights steadies the fit, and a proposal can add no bias.
    weights = np.minimum(weights, np.sort(weights)[-1 - math.isqrt(len(z)) // 4])
    weights /= weights.sum()
    round_ones = gaussians(now.masses, centres := now.proposal.parts[0].centres, centres * 0 + 1)
    members = memberships(round_ones, round_ones.squares(z))
    prior, effective = softmax([each.log_probability for each in now.anchors]), kish(weights)
    doubt = _PRIOR_DRAWS * len(now.anchors)
    masses = (effective * members @ weights + doubt * prior) / (effective + doubt)
    fit = _fitted(now.anchors, masses**0.8, z, weights, members)
    parts = _parts(fit, now.proposal.parts[2], float(weights @ np.vecdot(z, z)) / z.shape[1])
    shares = _LEAST_SHARES + (1 - _LEAST_SHARES.sum()) * fitted_shares(parts, z, weights)
    return attrs.evolve(now, masses=masses, proposal=defensive(parts, shares))


def _parts(
    fit: StudentMixture, guard: StudentMixture, mean_square: float
) -> tuple[StudentMixture, ...]:
    return fit, floored(fit), guard, centred(np.full(fit.dimension, max(1, mean_square)))


def _fitted(
    anchors: tuple[DesignPoint, ...], shares: Array, z: Array, weights: Array, members: Array
) -> StudentMixture:
    is_dense = len(anchors) * z.shape[1] ** 2 <= _DENSE_NUMBERS
    pairs = zip(anchors, members, strict=True)
    centres, roots = zip(
        *(_gaussian(each.z, z, weights * own, is_dense=is_dense) for each, own in pairs),
        strict=True,
    )
    return gaussians(shares, np.array(centres), np.array(roots))


def _gaussian(anchor: Array, z: Array, weights: Array, *, is_dense: bool) -> tuple[Array, Array]:
    """The centre and the root for one region: those of its half-space, moved by its hits."""
    dimension, distance = len(anchor), length(anchor)
    normal = anchor / distance
    depth = math.exp(-(distance**2 + math.log(2 * math.pi)) / 2 - log_ndtr(-distance))
    # Hits that mostly belong to other regions say little, however even their weights.
    effective = min(kish(weights), weights.sum() / weights.max() * 2) if weights.any() else 0
    if effective < _PRIOR_DRAWS or weights.sum() < 1e-3:
        if not is_dense:
            return depth * normal, np.ones(dimension)
        variances, axes = np.linalg.eigh(np.eye(dimension) - _NARROWING * np.outer(normal, normal))
        return depth * normal, axes * np.sqrt(variances)
    weights, trust = weights / weights.sum(), effective / (effective + _PRIOR_DRAWS)
    along = z @ normal
    across = z - along[:, None] * normal
    shift = shrunk(weights @ across, dimension - 1, effective)
    centre = (trust * (weights @ along) + (1 - trust) * depth) * normal + shift
    if not is_dense:
        return centre, np.ones(dimension)
    across -= shift
    variances, axes = np.linalg.eigh(across.T * weights @ across - np.outer(normal, normal))
    if dimension > 1:
        variances[1:] = _beyond_noise(variances[1:], effective)
    variances[0] = trust * weights @ (along - centre @ normal) ** 2 + (1 - trust) * (1 - _NARROWING)
    return centre, axes * np.maximum(np.sqrt(np.maximum(variances, 0)), _NARROWEST)


def _beyond_noise(variances: Array, effective: float) -> Array:
    """The variances that stand out, and for the rest their mean, drawn toward 1."""
    # Noise alone spreads them by the factors (1 ± √(d / n))² (Marchenko and Pastur 1967).
    mean, noise = variances.mean(), 1.2 * math.sqrt((len(variances) + 1) / effective)
    usual = (variances < mean * (1 + noise) ** 2) & (
        variances >= mean * max(0, 1 - noise) ** 2 - 1e-9
    )
    if not usual.any():
        return variances
    excess = variances[usual].mean() - 1
    trust = max(0, 1 - 2 / (effective * usual.sum() * excess**2 + 1e-300))
    return np.where(usual, 1 + trust * excess, variances)
