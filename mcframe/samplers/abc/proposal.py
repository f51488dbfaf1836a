"""The proposal of an ABC-SMC generation, and how it is fitted to the one before."""

import itertools
import math

import attrs
import numpy as np
from numpy.random import Generator
from scipy.linalg import solve_triangular
from scipy.special import softmax

from mcframe.core.errors import SamplingError
from mcframe.core.types import Array, Points
from mcframe.samplers.abc.coordinates import FlatPrior
from mcframe.samplers.abc.thin_tails import Stretches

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
_PAIRS = 2**16  # of points and bumps, worked on at once
_TRIES = 1000


@attrs.frozen(eq=False)
class Bumps:
    """A mixture of Student-t bumps and the prior, in the coordinates of a `FlatPrior`.

    Most of it is Σⱼ wⱼ t(centreⱼ, hⱼ² L Lᵀ). The rest are bumps that are each stretched along one
    axis, without which the generations would lose a long, thin tail.

    Attributes:
        centres: `(m, d)`.
        weights: The w, which sum to 1.
        widths: The h.
        factor: L, lower triangular.
        floor: The log prior density below which no point is proposed. No acceptance probability
            could make up for so little, and a simulator may fail or hang on such wild values.
        stretches: Those bumps, whose shifts are from the last centre.
    """

    centres: Array
    weights: Array
    widths: Array
    factor: Array
    floor: float
    stretches: Stretches

    def draw(self, rng: Generator, prior: FlatPrior, n: int) -> tuple[Points, Array]:
        """`n` points that the prior allows, and their coordinates.

        Dropping the others, which need no simulation, scales all the weights alike.
        """
        found = np.empty((0, len(self.factor)))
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
        d, stretches = len(self.factor), self.stretches
        chosen = rng.choice(len(self.weights), n, p=self.weights)
        rows = np.flatnonzero(rng.random(n) < stretches.shares.sum())
        centres, widths = self.centres[chosen], self.widths[chosen]
        picks = rng.choice(len(stretches.axes), len(rows), p=softmax(np.log(stretches.shares)))
        centres[rows] = self.centres[-1] + stretches.shifts[picks]
        widths[rows] = stretches.widths[picks]
        steps = widths[:, None] * (rng.standard_normal((n, d)) @ self.factor.T)
        along = stretches.lengths[picks] * rng.standard_normal(len(rows))
        steps[rows, stretches.axes[picks]] += along
        u: Array = centres + steps * np.sqrt(_FREEDOM / rng.chisquare(_FREEDOM, (n, 1)))
        from_prior = rng.random(n) < _prior_share(prior)
        if from_prior.any():
            u[from_prior] = prior.draw(rng, int(from_prior.sum()))
        return u

    def log_weights(self, prior: FlatPrior, u: Array) -> Array:
        """log(prior / q) at `u`."""
        step, d = max(1, _PAIRS // len(self.centres)), len(self.factor)
        blocks = (u[start : start + step] for start in range(0, len(u), step))
        sums = [
            _heights(_squares(block, self.centres, self.factor), self.widths, d) @ self.weights
            for block in blocks
        ]
        along_axes = _along_axes(self.stretches, u - self.centres[-1], self.factor)
        heights = (1 - self.stretches.shares.sum()) * np.concatenate(sums) + along_axes
        return _log_ratio(prior, prior.log_density(u), heights, self.factor)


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
    centre, factor = _moments(u, log_weights)
    u, weights = u[:_MOST_BUMPS], softmax(log_weights[:_MOST_BUMPS])
    (m, d), log_prior = u.shape, prior.log_density(u)
    between, to_centre = _squares(u, u, factor), _squares(u, centre[None], factor)[:, 0]
    ranks = [min(_NEIGHBOUR, m // 2), m // 4]
    reach, broad = np.sqrt(np.partition(between, ranks, axis=1)[:, ranks].T / d).clip(1e-6)
    few = slice(_BROAD_BUMPS)
    narrow_weights = (1 - _BROAD_SHARE) * weights
    broad_weights = _BROAD_SHARE * softmax(log_weights[:m][few])
    np.fill_diagonal(between, np.inf)
    guard = _heights(between[:, few], broad[few], d) @ broad_weights
    local = {h: guard + _heights(between, h * reach, d) @ narrow_weights for h in _LOCAL_WIDTHS}
    whole = {width: _heights(to_centre, width, d) for width in (*_GLOBAL_WIDTHS, _WIDE)}
    along_axes, rest = _along_axes(stretches, u - centre, factor), 1 - stretches.shares.sum()

    def shares(share: float) -> tuple[float, float, float]:
        return (1 - _WIDE_SHARE) * (1 - share), (1 - _WIDE_SHARE) * share, _WIDE_SHARE

    def log_ratio(near: float, far: float, share: float) -> Array:
        sums = np.array(shares(share)) @ np.array([local[near], whole[far], whole[_WIDE]])
        return _log_ratio(prior, log_prior, rest * sums + along_axes, factor)

    # The error of a mean comes mostly from the outer particles, so they count for more.
    log_importance = np.log(weights * (1 + to_centre / d))
    near, far, share = min(
        itertools.product(_LOCAL_WIDTHS, _GLOBAL_WIDTHS, _GLOBAL_SHARES),
        key=lambda choice: np.logaddexp.reduce(log_importance + 2 * log_ratio(*choice)),
    )
    local_share, *others = shares(share)
    all_weights = np.append(local_share * np.append(narrow_weights, broad_weights), others)
    centres = np.vstack([u, u[few], centre, centre])
    widths = np.concatenate([near * reach, broad[few], [far, _WIDE]])
    used = all_weights > 0
    floor = float(log_prior.min()) - _NEGLIGIBLE
    bumps = Bumps(centres[used], all_weights[used], widths[used], factor, floor, stretches)
    return bumps, log_ratio(near, far, share)


def _prior_share(prior: FlatPrior) -> float:
    # With a prior that is not normalised in it, the mixture's density would be unknown.
    return _PRIOR_SHARE if prior.prior.normalized else 0.0


def _whiten(offsets: Array, factor: Array) -> Array:
    """L⁻¹ times each row of `offsets`, as columns `(d, n)`."""
    return np.asarray(solve_triangular(factor, offsets.T, lower=True, check_finite=False))


def _squares(u: Array, centres: Array, factor: Array) -> Array:
    """The squared Mahalanobis distance `(n, m)` of each point from each centre."""
    a, b = _whiten(u - centres[0], factor), _whiten(centres - centres[0], factor)
    return np.asarray(np.abs((a * a).sum(axis=0)[:, None] + (b * b).sum(axis=0) - 2 * a.T @ b))


def _heights(squares: Array, widths: Array | float, d: int) -> Array:
    """The density of each bump, up to the factor that they all share."""
    log_base = np.log(1 + squares / (_FREEDOM * widths**2))
    return np.asarray(np.exp(-0.5 * (_FREEDOM + d) * log_base - d * np.log(widths)))


def _along_axes(stretches: Stretches, offsets: Array, factor: Array) -> Array:
    """The stretched bumps' heights times their shares, summed, by the Sherman-Morrison formula."""
    d = len(factor)
    units = _whiten(np.eye(d)[stretches.axes], factor)
    v = units * stretches.lengths / stretches.widths
    along = _whiten(offsets, factor).T @ v - (_whiten(stretches.shifts, factor) * v).sum(axis=0)
    stretch = 1 + (v * v).sum(axis=0)
    squares = np.abs(_squares(offsets, stretches.shifts, factor) - along**2 / stretch)
    return np.asarray(_heights(squares, stretches.widths, d) @ (stretches.shares / stretch**0.5))


def _log_ratio(prior: FlatPrior, log_prior: Array, heights: Array, factor: Array) -> Array:
    """log(prior / q), from the mean height of the bumps."""
    d, share = len(factor), _prior_share(prior)
    constant = (
        math.lgamma((_FREEDOM + d) / 2)
        - math.lgamma(_FREEDOM / 2)
        - d / 2 * math.log(_FREEDOM * math.pi)
        - np.log(np.diag(factor)).sum()
    )
    log_bumps = np.log((1 - share) * heights)
    return np.asarray(-np.logaddexp(np.log(share), log_bumps + constant - log_prior))


def _moments(u: Array, log_weights: Array) -> tuple[Array, Array]:
    """The mean and a factor of the covariance, neither swayed by a few outliers."""
    u = np.clip(u, *np.quantile(u, [0.01, 0.99], axis=0))
    # Uneven weights are flattened until enough particles count to estimate a covariance.
    for power in (1.0, 0.8, 0.6, 0.4, 0.2, 0.0):
        weights = softmax(power * log_weights)
        if 1 / (weights @ weights) > min(len(u) / 2, 20 * u.shape[1]):
            break
    centre = weights @ u
    covariance = (weights * (u - centre).T) @ (u - centre)
    floor = 1e-10 * np.diag(covariance) + (1e-14 * centre) ** 2 + 1e-300
    return centre, np.linalg.cholesky(covariance + np.diag(floor))
