"""Mixtures of multivariate Student-t distributions."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator
from scipy.special import gammaln

from mcframe.core.types import Array
from mcframe.statistics import covariance_factors as roots


def log_constant(freedom: Any, dimension: int) -> Any:
    """The log density at the centre of a standard t."""
    half = np.asarray(freedom) / 2
    return gammaln(half + dimension / 2) - gammaln(half) - dimension / 2 * np.log(2 * np.pi * half)


def log_sum(terms: Array) -> Array:
    """log Σ exp over the first axis; SciPy's is too slow for every step."""
    top = terms.max(axis=0)
    result: Array = top + np.log(np.exp(terms - top).sum(axis=0))
    return result


@attrs.frozen(eq=False)
class StudentMixture:
    """K components in d dimensions. Make one with `StudentMixture.of`.

    Each component has a twin, with the same centre and shape and much heavier tails, that holds 4
    to 15% of its mass and guards against a target that reaches further than the fit. A *law* is a
    component or a twin: law j belongs to component j mod K.

    Attributes:
        weights: `(K,)`, summing to 1.
        centres: `(K, d)`.
        roots: Of the scale matrices: `(K, d, d)`, or `(K, d)` if all are diagonal.
        freedom: The degrees of freedom of the laws, `(2K,)`.
    """

    weights: Array
    centres: Array
    roots: Array
    freedom: Array
    inverses: Array
    log_constants: Array
    cumulative: Array

    @classmethod
    def of(
        cls, weights: Any, centres: Any, scales: Sequence[Array], freedom: Any
    ) -> "StudentMixture":
        """From weights of any sum, centres, roots of the scale matrices, and degrees of freedom."""
        weights, centres = np.divide(weights, np.sum(weights)), np.array(centres, dtype=float)
        if any(root.ndim == 2 for root in scales):
            scales = [roots.dense(root) for root in scales]
        own = np.broadcast_to(freedom, weights.shape).astype(float)
        laws = np.concatenate([own, np.minimum(own / 2, 3)])
        guard = np.interp(own, [10, 50], [0.15, 0.04])
        shares = np.concatenate([(1 - guard) * weights, guard * weights])
        log_dets = np.tile([roots.log_det(root) for root in scales], 2)
        constants = np.log(shares) + log_constant(laws, centres.shape[1]) - log_dets
        inverses = np.array([roots.invert(root).T for root in scales])
        return cls(
            weights, centres, np.array(scales), laws, inverses, constants, shares.cumsum()[:-1]
        )

    @property
    def size(self) -> int:
        """The number of components."""
        return len(self.weights)

    @property
    def dimension(self) -> int:
        """The number of coordinates."""
        return int(self.centres.shape[1])

    def whiten(self, x: Array) -> Array:
        """Points `(n, d)` in each component's standard coordinates, `(K, n, d)`."""
        offsets = x - self.centres[:, None]
        result: Array = (
            offsets * self.inverses[:, None] if self.roots.ndim == 2 else offsets @ self.inverses
        )
        return result

    def squares(self, x: Array) -> Array:
        """The squared Mahalanobis distances `(K, n)`."""
        white = self.whiten(x)
        result: Array = np.vecdot(white, white)
        return result

    def log_terms(self, squares: Array) -> Array:
        """The log of each law's share of the density, `(2K, n)`."""
        freedom = self.freedom[:, None]
        decay = (
            (freedom + self.dimension) / 2 * np.log1p(np.concatenate([squares, squares]) / freedom)
        )
        result: Array = self.log_constants[:, None] - decay
        return result

    def log_density(self, x: Array) -> Array:
        """The normalised log density `(n,)`."""
        return log_sum(self.log_terms(self.squares(x)))

    def draw_laws(self, rng: Generator, n: int) -> Array:
        """Laws, by their shares."""
        return self.cumulative.searchsorted(rng.random(n))

    def noise(self, rng: Generator, components: Array) -> Array:
        """A centred Gaussian draw with the scale matrix of each of `components`."""
        z = rng.standard_normal((len(components), self.dimension))
        if self.size == 1:
            return roots.stretch(self.roots[0], z)
        if self.roots.ndim == 2:
            return np.asarray(z * self.roots[components])
        return np.asarray((z @ self.roots.mT)[components, np.arange(len(z))])

    def draw(self, rng: Generator, n: int) -> Array:
        """`n` independent draws."""
        laws = self.draw_laws(rng, n)
        components, freedom = laws % self.size, self.freedom[laws]
        spread = np.sqrt(freedom / rng.chisquare(freedom))
        result: Array = self.centres[components] + spread[:, None] * self.noise(rng, components)
        return result

    def widened(self, factor: float) -> "StudentMixture":
        """The same with every scale multiplied by `factor`."""
        return self.of(
            self.weights, self.centres, list(self.roots * factor), self.freedom[: self.size]
        )
