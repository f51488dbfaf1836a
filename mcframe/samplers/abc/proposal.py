"""The proposal of an ABC-SMC generation, and how it is fitted to the one before."""

import math

import attrs
import numpy as np
from numpy.random import Generator
from scipy.linalg import solve_triangular
from scipy.special import softmax

from mcframe.core.errors import SamplingError
from mcframe.core.types import Array, Points
from mcframe.samplers.abc.coordinates import FlatPrior

_FREEDOM = 8.0  # of each Student-t bump: heavier tails than a normal's keep the weights bounded
_PRIOR_SHARE = 0.05
_MOST_BUMPS = 400
_PAIRS = 2**16  # of points and bumps, worked on at once
_ONE_BUMP_WIDTHS = (1.0, 1.15, 1.3)
_MANY_BUMP_WIDTHS = tuple(0.9 * 0.6**power for power in range(10))
_TRIES = 1000


@attrs.frozen(eq=False)
class Bumps:
    """q = s prior + (1 - s) Σⱼ wⱼ t(centreⱼ, L Lᵀ), in the coordinates of a `FlatPrior`.

    Attributes:
        centres: `(m, d)`.
        weights: The w, which sum to 1.
        factor: L, lower triangular.
        prior_share: s. It is 0 for a prior that is not normalised, as q would be unknown.
    """

    centres: Array
    weights: Array
    factor: Array
    prior_share: float

    def draw(self, rng: Generator, prior: FlatPrior, n: int) -> tuple[Points, Array]:
        """`n` points that the prior allows, and their coordinates.

        Dropping the others, which need no simulation, scales all the weights alike.
        """
        found = np.empty((0, len(self.factor)))
        for _ in range(_TRIES):
            u = self._draw(rng, prior, n + n // 8 + 8)
            found = np.concatenate([found, u[prior.log_density(u) > -np.inf]])[:n]
            if len(found) == n:
                return prior.outward(found)[0], found
        raise SamplingError(
            f"The prior's density was 0 at nearly all of {_TRIES * n:,} proposed points. Check "
            "that its log_density agrees with its draws, or use AbcRejection."
        )

    def _draw(self, rng: Generator, prior: FlatPrior, n: int) -> Array:
        steps = rng.standard_normal((n, len(self.factor))) @ self.factor.T
        steps *= np.sqrt(_FREEDOM / rng.chisquare(_FREEDOM, (n, 1)))
        u: Array = self.centres[rng.choice(len(self.weights), n, p=self.weights)] + steps
        from_prior = rng.random(n) < self.prior_share
        if from_prior.any():
            u[from_prior] = prior.draw(rng, int(from_prior.sum()))
        return u

    def log_weights(self, u: Array, log_prior: Array, *, own: bool = False) -> Array:
        """log(prior / q) at `u`. With `own`, `u` is the centres, and each skips its own bump."""
        d = len(self.factor)
        here, centres = (
            solve_triangular(
                self.factor, (each - self.centres[0]).T, lower=True, check_finite=False
            ).T
            for each in (u, self.centres)
        )
        sums, step = np.empty(len(u)), max(1, _PAIRS // len(centres))
        for start in range(0, len(u), step):
            block = here[start : start + step]
            squares = (block**2).sum(axis=1)[:, None] + (centres**2).sum(axis=1)
            squares -= 2 * block @ centres.T
            heights = np.exp(-0.5 * (_FREEDOM + d) * np.log(1 + np.abs(squares) / _FREEDOM))
            if own:
                np.fill_diagonal(heights[:, start:], 0)
            sums[start : start + step] = heights @ self.weights
        constant = (
            math.lgamma((_FREEDOM + d) / 2)
            - math.lgamma(_FREEDOM / 2)
            - d / 2 * math.log(_FREEDOM * math.pi)
            - np.log(np.diag(self.factor)).sum()
        )
        share = self.prior_share
        log_bumps = np.log((1 - share) * sums) + constant
        return np.asarray(-np.logaddexp(np.log(share), log_bumps - log_prior))


def fit_bumps(prior: FlatPrior, u: Array, log_weights: Array) -> tuple[Bumps, Array]:
    """A proposal for a weighted population, and log(prior / q) at its first particles.

    The simulations that one effective draw costs are proportional to the posterior mean of
    prior / q (Alsing, Wandelt and Feeney 2018). That is estimated, leaving one out, for a single
    bump and for a bump of several widths at each particle; the cheapest is taken. So separate
    modes and curved ridges get narrow bumps, and many dimensions get one.
    """
    weights = softmax(log_weights)
    centre, factor = _moments(u, weights)
    u, weights = u[:_MOST_BUMPS], softmax(log_weights[:_MOST_BUMPS])
    log_prior = prior.log_density(u)
    share = _PRIOR_SHARE if prior.prior.normalized else 0.0
    scored = []
    for width in _ONE_BUMP_WIDTHS:
        bumps = Bumps(centre[None], np.ones(1), width * factor, share)
        scored.append((bumps, bumps.log_weights(u, log_prior)))

    def cost(candidate: tuple[Bumps, Array]) -> float:
        return float(np.logaddexp.reduce(np.log(weights) + candidate[1]))

    for index, width in enumerate(_MANY_BUMP_WIDTHS):
        bumps = Bumps(u, weights, width * factor, share)
        scored.append((bumps, bumps.log_weights(u, log_prior, own=True)))
        if index and cost(scored[-1]) > cost(scored[-2]):
            break
    return min(scored, key=cost)


def _moments(u: Array, weights: Array) -> tuple[Array, Array]:
    """The mean and a factor of the covariance, neither swayed by a few outliers."""
    u = np.clip(u, *np.quantile(u, [0.01, 0.99], axis=0))
    # Where a few particles hold all the weight, the others still say how wide the population is.
    even = min(1.0, (u.shape[1] + 1) * float(weights @ weights))
    weights = (1 - even) * weights + even / len(u)
    centre = weights @ u
    covariance = (weights * (u - centre).T) @ (u - centre)
    floor = 1e-10 * np.diag(covariance) + (1e-14 * centre) ** 2 + 1e-300
    return centre, np.linalg.cholesky(covariance + np.diag(floor))
