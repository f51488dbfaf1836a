"""Gaussian mixtures for a region of the standard normal's tail, which may have many parts."""

import math

import numpy as np
from numpy.random import Generator

from mcframe.core.types import Array
from mcframe.statistics.mixtures.student import GAUSSIAN, StudentMixture
from mcframe.statistics.mixtures.student_fit import memberships, refit
from mcframe.statistics.resampling import kish

_MOST_COMPONENTS, _POINTS_PER_COMPONENT, _ITERATIONS = 128, 8, 6
_ROTATE_UP_TO = 300


def gaussians(weights: Array, centres: Array, roots: Array) -> StudentMixture:
    """A mixture with no tail twins: the blend that it joins has guards of its own."""
    return StudentMixture.of(weights, centres, roots, GAUSSIAN, twins=False)


def centred(variances: Array) -> StudentMixture:
    """One Gaussian at the origin."""
    return gaussians(np.ones(1), np.zeros((1, len(variances))), np.sqrt(variances)[None])


def growth(dimension: int) -> float:
    """A factor on a Gaussian's scale, about as large as still overlaps with it."""
    return math.sqrt(1 + 4 / math.sqrt(dimension))


def floored(fit: StudentMixture) -> StudentMixture:
    """The fit, made no narrower than the standard normal, whose tails would get huge weights."""
    # The columns of a dense root are along its axes.
    sd = fit.roots if fit.roots.ndim == 2 else np.linalg.norm(fit.roots, axis=1, keepdims=True)
    return fit.changed(scales=fit.roots / np.minimum(sd, 1))


def along_own_axes(z: Array, weights: Array) -> StudentMixture:
    """One Gaussian, with a variance of its own in each direction that stands out from the noise."""
    dimension, mean = z.shape[1], np.average(z, axis=0, weights=weights)
    if dimension > _ROTATE_UP_TO:
        return _refitted(mean[None], z, weights, 1)
    variances, axes = np.linalg.eigh((z - mean).T * (weights / weights.sum()) @ (z - mean))
    variances = np.maximum(variances, 1e-14)
    # Noise alone spreads the variances by the factors (1 ± √(d / n))² (Marchenko and Pastur 1967).
    noise = 2.5 * np.sqrt((dimension + 2) / kish(weights))
    usual = np.abs(np.log(variances / np.median(variances))) < noise
    if usual.any():
        variances[usual] = variances[usual].mean()
    return gaussians(np.ones(1), mean[None], (axes * np.sqrt(variances))[None])


def shrunk(mean: Array, dimension: int, effective: float) -> Array:
    """A mean of so many standard normal draws, less what noise would give (James and Stein)."""
    return mean * max(0, 1 - dimension / (effective * float(mean @ mean) + 1e-300))


def sparse(z: Array, weights: Array) -> StudentMixture:
    """One round Gaussian, moved only as far as the mean stands out from the noise."""
    dimension, mean = z.shape[1], np.average(z, axis=0, weights=weights)
    # The largest of d standard normals is seldom above √(2 log d) (Donoho and Johnstone 1994).
    is_clear = mean**2 * kish(weights) > 2 * math.log(dimension + 1)
    centre = np.where(is_clear, mean, shrunk(mean * ~is_clear, dimension, kish(weights)))
    variance = np.average((z - centre) ** 2, axis=0, weights=weights).mean()
    return gaussians(np.ones(1), centre[None], np.full((1, dimension), math.sqrt(variance)))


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


def _refitted(centres: Array, z: Array, weights: Array, iterations: int) -> StudentMixture:
    """Expectation-maximisation from standard normals at `centres`, less those that end up empty."""
    fit, effective = gaussians(np.ones(len(centres)), centres, np.ones_like(centres)), kish(weights)
    for _ in range(iterations if fit.size > 1 else 1):
        fit = refit(floored(fit), z, effective, GAUSSIAN, weights=weights, diagonal=True)
    counts = memberships(fit, fit.squares(z)).sum(axis=1)
    return fit.take(counts >= min(2, counts.max()))


def fit_gaussians(rng: Generator, z: Array, weights: Array) -> StudentMixture:
    """The diagonal mixture whose size does best on a quarter of the points, held out."""
    held = np.arange(len(z)) % 4 == 0
    most = int(
        np.clip(kish(weights) // max(_POINTS_PER_COMPONENT, z.shape[1] / 2), 1, _MOST_COMPONENTS)
    )
    seeds = _seeds(rng, z[~held], weights[~held], most)
    fits = [
        _refitted(seeds[: 2**i], z[~held], weights[~held], _ITERATIONS)
        for i in range(most.bit_length())
    ]
    merits = [np.average(floored(fit).log_density(z[held]), weights=weights[held]) for fit in fits]
    # Differences within the noise go to the simpler fit.
    best = int(np.argmax(np.array(merits) > max(merits) - 0.05))
    # Where there are several regions, a spare component costs less than a missing one.
    return _refitted(fits[min(best + 1, len(fits) - 1) if best else 0].centres, z, weights, 3)
