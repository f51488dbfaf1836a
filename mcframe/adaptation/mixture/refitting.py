"""A better mixture, and a marginal map to fit it in, from a window of the chains."""

from typing import NamedTuple

import numpy as np

from mcframe.adaptation import equilibrium
from mcframe.adaptation.mixture.move_shares import FAIR
from mcframe.adaptation.mixture.tail_checks import STICKY
from mcframe.core.points import merge_chains
from mcframe.core.types import Array
from mcframe.statistics import covariance_factors as roots
from mcframe.statistics.mixtures import student_fit
from mcframe.statistics.mixtures.student import StudentMixture
from mcframe.transforms.marginal import Marginal, fit_marginal

LOW_DIMENSIONS = 24  # beyond which a window cannot pay for the covariances of more components
_FIT_POINTS = 4096  # beyond which a fit takes longer than the steps that it would save
_MOST_COEFFICIENTS = 600  # of a quadratic, in 33 dimensions; the time goes as their square
_DRAWS_TO_LEAN = 2048  # with fewer, the highest weights are a handful of points
_NEARLY_GAUSSIAN = 150  # degrees of freedom
_RIDGE = 3  # a coordinate's sd over its sd given the others


class WindowDraws(NamedTuple):
    """Points `(chains, steps, d)`, their log densities, and their effective number."""

    x: Array
    log_density: Array
    effective: float

    @classmethod
    def of(cls, position: Array, log_density: Array) -> "WindowDraws":
        """As many of a window's as a fit needs."""
        x, heights = (equilibrium.spread_out(a, _FIT_POINTS) for a in (position, log_density))
        # The lag-1 estimate overlooks long runs of rejections, so it is discounted.
        each = 1 + 0.7 * float(equilibrium.efficiency(x).mean()) * (x.shape[1] - 1)
        return cls(x, heights, len(x) * each)

    @property
    def flat(self) -> Array:
        """The points as `(n, d)`."""
        return np.asarray(merge_chains(self.x))

    def through(self, marginal: Marginal | None) -> "WindowDraws":
        """These draws in the map's working coordinates."""
        if marginal is None:
            return self
        z, log_jacobian = marginal.inverse_and_jacobian(self.flat)
        heights = self.log_density + log_jacobian.reshape(self.log_density.shape)
        return WindowDraws(z.reshape(self.x.shape), heights, self.effective)

    def log_weights(self, fit: StudentMixture) -> Array:
        """The log of the target over the fit. A chain's stay at a point goes by its weight."""
        return self.log_density - fit.log_density(self.flat).reshape(self.log_density.shape)


def marginal_for(fit: StudentMixture, draws: WindowDraws) -> Marginal | None:
    """The map for a fit of one component, if any coordinate needs one."""
    # Bending a coordinate that others follow closely would bend the ridge that they lie on.
    loose = roots.marginal_sd(fit.roots[0]) * roots.marginal_sd(fit.inverses[0]) < _RIDGE
    return fit_marginal(draws.flat, draws.effective, loose)


def lightest_tails(rate: float, dimension: int, *, mapped: bool) -> float:
    """The most degrees of freedom that a fit has earned.

    Tails that are too light trap chains, and those that are too heavy only waste a share of the
    draws, which goes by d/ν. A map's tails are guessed from the bulk, so keep a margin.
    """
    if rate <= FAIR:
        return max(10, 2 * dimension)
    return max(20, 8 * dimension) if mapped else _NEARLY_GAUSSIAN


def most_even(old: StudentMixture, new: StudentMixture, draws: WindowDraws) -> StudentMixture:
    """Of two fair fits and two changes to the old, the one under which the weights are most even.

    A fit from the curvature at a mode can be better than any from where a few hundred draws lie.
    Their likelihood is too noisy to show that, but their known log densities are not.
    """

    def unevenness(candidate: StudentMixture) -> float:
        log_weights = draws.log_weights(candidate)
        return float(np.exp(log_weights - log_weights.mean()).mean())

    light = old.changed(freedom=max(_NEARLY_GAUSSIAN, 25 * old.dimension))
    return min((new, old, light, _by_regression(light, draws)), key=unevenness)


def _by_regression(fit: StudentMixture, draws: WindowDraws) -> StudentMixture:
    """The Gaussian whose log density is the least-squares quadratic; exact for a Gaussian target.

    The change is shrunk as far as noise explains it, by James and Stein's rule.
    """
    size = (fit.dimension + 1) * (fit.dimension + 2) // 2
    heights, rows = np.unique(draws.log_density, return_index=True)
    if fit.size > 1 or size > _MOST_COEFFICIENTS or len(rows) < 1.5 * size:
        return fit
    z, upper = fit.whiten(draws.flat[rows])[0], np.triu_indices(fit.dimension)
    excess = heights + np.vecdot(z, z) / 2
    excess -= excess.mean()
    terms = np.hstack([np.ones((len(z), 1)), z, z[:, upper[0]] * z[:, upper[1]]])
    try:
        change = np.linalg.solve(terms.T @ terms, excess @ terms)
        explained = terms @ change
        noise = np.sum((excess - explained) ** 2) * size / (len(z) - size)
        change *= 1 - noise / max(explained @ explained, noise, np.finfo(float).tiny)
        bend = np.zeros((fit.dimension, fit.dimension))
        bend[upper] = change[1 + fit.dimension :]
        inner = np.linalg.inv(np.linalg.cholesky(np.eye(fit.dimension) - bend - bend.T)).T
    except np.linalg.LinAlgError:
        return fit
    root = roots.compose(fit.roots[0], inner)
    shift = root @ (change[1 : 1 + fit.dimension] @ inner)
    return fit.changed(centres=fit.centres + shift, scales=[root])


def leaning_into_tails(fit: StudentMixture, draws: WindowDraws) -> StudentMixture:
    """The fit moved toward the draws at which it is too low.

    Those hold little mass, so the likelihood neglects them, but they are where chains stick.
    """
    if (
        draws.log_density.size < _DRAWS_TO_LEAN
        or len(draws.x) < 2
        or fit.dimension > LOW_DIMENSIONS
    ):
        return fit
    log_weights = draws.log_weights(fit)
    # Weighting by w would minimise the χ² divergence. The longest stays count for more still.
    weights = np.exp(1.5 * np.clip(log_weights - np.median(log_weights), 0, STICKY))
    effective = weights.size / 4
    if fit.size == 1:
        fit = student_fit.enriched(fit, draws.x, effective, 50, weights=weights)
    return student_fit.refit(fit, draws.flat, effective, 50, weights=weights.ravel())
