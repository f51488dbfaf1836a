"""Mixtures of Gaussians with diagonal covariances, fitted to weighted points."""

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core.types import Array
from mcframe.estimators.weights import kish
from mcframe.statistics.mixtures.student import log_sum

_MOST_COMPONENTS, _POINTS_PER_COMPONENT, _ITERATIONS = 128, 8, 8
_ROTATE_UP_TO = 300


@attrs.frozen(eq=False)
class Gaussians:
    """K components in d dimensions: shares `(K,)`, and means and variances `(K, d)`.

    The means and variances are along the columns of `axes`, if it is given.
    """

    shares: Array
    means: Array
    variances: Array
    axes: Array | None = None

    def log_terms(self, z: Array) -> Array:
        """The log of each component's share of the density, `(K, n)`."""
        z = z if self.axes is None else z @ self.axes
        # Measuring from the mixture's own centre keeps the expanded square precise.
        centre = self.shares @ self.means
        z, means, precisions = z - centre, self.means - centre, 1 / self.variances
        constants = (means**2 * precisions + np.log(2 * np.pi * self.variances)).sum(axis=1)
        terms: Array = np.hstack([means * precisions, -0.5 * precisions]) @ np.hstack([z, z * z]).T
        terms += (np.log(self.shares) - 0.5 * constants)[:, None]
        return terms

    def log_density(self, z: Array) -> Array:
        """The normalised log density `(n,)`."""
        return np.concatenate(
            [log_sum(self.log_terms(z[i : i + 2048])) for i in range(0, len(z), 2048)]
        )

    def draw(self, rng: Generator, n: int) -> Array:
        """`n` independent draws."""
        chosen = rng.choice(len(self.shares), n, p=self.shares)
        noise = rng.standard_normal((n, self.means.shape[1]))
        result: Array = self.means[chosen] + np.sqrt(self.variances)[chosen] * noise
        return result if self.axes is None else result @ self.axes.T

    def floored(self) -> "Gaussians":
        """No narrower than the standard normal, whose tails would otherwise get huge weights."""
        return attrs.evolve(self, variances=np.maximum(self.variances, 1))

    def widened(self) -> "Gaussians":
        """Wider, by about as much as still overlaps with this one."""
        growth = 1 + 4 / self.means.shape[1] ** 0.5
        return attrs.evolve(self, variances=growth * self.variances)


def centred(variances: Array) -> Gaussians:
    """One Gaussian at the origin."""
    return Gaussians(np.ones(1), np.zeros((1, len(variances))), variances[None])


def from_memberships(z: Array, weights: Array) -> Gaussians:
    """The moments under each row of `weights`, `(K, n)`. Rows of under two points are dropped."""
    totals = weights.sum(axis=1)
    counts = totals**2 / np.maximum((weights**2).sum(axis=1), 1e-300)
    kept = (counts >= min(2, counts.max())) & (totals > 1e-6 * totals.max())
    weights, counts = weights[kept] / totals[kept, None], counts[kept, None]
    centre = z.mean(axis=0)
    means = weights @ (z - centre)
    variances = (weights @ (z - centre) ** 2 - means**2) * counts / np.maximum(counts - 1, 0.5)
    variances = np.maximum(variances, 1e-14)
    # In many dimensions the noise in the variances adds up, so only clear differences are kept.
    odd = np.abs(np.log(variances / np.median(variances, axis=1, keepdims=True)))
    clear = odd > 3.5 * np.sqrt(2 / counts)
    usual = (variances * ~clear).sum(axis=1) / np.maximum((~clear).sum(axis=1), 1)
    variances = np.where(clear, variances, usual[:, None])
    return Gaussians(totals[kept] / totals[kept].sum(), centre + means, variances)


def along_own_axes(z: Array, weights: Array) -> Gaussians:
    """One Gaussian, with a variance of its own in each direction that stands out from the noise."""
    dimension = z.shape[1]
    if dimension > _ROTATE_UP_TO:
        return from_memberships(z, weights[None])
    mean = np.average(z, axis=0, weights=weights)
    variances, axes = np.linalg.eigh((z - mean).T * (weights / weights.sum()) @ (z - mean))
    variances = np.maximum(variances, 1e-14)
    # Noise alone spreads the variances by the factors (1 ± √(d / n))² (Marchenko and Pastur 1967).
    noise = 2.5 * np.sqrt((dimension + 2) / kish(weights))
    usual = np.abs(np.log(variances / np.median(variances))) < noise
    if usual.any():
        variances[usual] = variances[usual].mean()
    return Gaussians(np.ones(1), (mean @ axes)[None], variances[None], axes)


def _seeds(rng: Generator, z: Array, weights: Array, size: int) -> Array:
    """Points far from each other, as in greedy k-means++ (Arthur and Vassilvitskii 2007)."""
    lengths = np.vecdot(z, z)
    chosen = [int(np.argmax(weights))]
    nearest = np.maximum(lengths + lengths[chosen[0]] - 2 * z @ z[chosen[0]], 1e-12)
    for _ in range(size - 1):
        ends = np.cumsum(weights * nearest)
        tries = np.searchsorted(ends, ends[-1] * rng.random(6))
        after = np.clip(lengths + lengths[tries, None] - 2 * z[tries] @ z.T, 1e-12, nearest)
        best = int(np.argmin(after @ weights))
        chosen.append(int(tries[best]))
        nearest = after[best]
    return z[chosen]


def _refitted(fit: Gaussians, z: Array, weights: Array, iterations: int) -> Gaussians:
    """Expectation-maximisation."""
    for _ in range(iterations):
        terms = fit.floored().log_terms(z)
        fit = from_memberships(z, np.exp(terms - log_sum(terms)) * weights)
    return fit


def fit_gaussians(rng: Generator, z: Array, weights: Array) -> Gaussians:
    """The mixture whose number of components does best on a quarter of the points, held out."""
    held = np.arange(len(z)) % 4 == 0
    most = int(
        np.clip(kish(weights) // max(_POINTS_PER_COMPONENT, z.shape[1] / 2), 1, _MOST_COMPONENTS)
    )
    if most == 1:
        return from_memberships(z, weights[None])
    seeds = _seeds(rng, z[~held], weights[~held], most)
    fits, merits = [], []
    for size in 2 ** np.arange(most.bit_length()):
        start = Gaussians(np.full(size, 1 / size), seeds[:size], np.ones_like(seeds[:size]))
        fits.append(_refitted(start, z[~held], weights[~held], _ITERATIONS if size > 1 else 1))
        merits.append(np.average(fits[-1].floored().log_density(z[held]), weights=weights[held]))
    # Differences within the noise go to the simpler fit.
    best = int(np.argmax(np.array(merits) > max(merits) - 0.05))
    # Where there are several regions, a spare component costs less than a missing one.
    return _refitted(fits[min(best + 1, len(fits) - 1) if best else 0], z, weights, 3)
