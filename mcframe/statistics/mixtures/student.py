"""Mixtures of multivariate Student-t distributions, of which Gaussians are the limit."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator
from scipy.special import gammaln

from mcframe.core.types import Array
from mcframe.statistics import covariance_factors as roots

GAUSSIAN = 1e7  # degrees of freedom at which no number of draws could tell a t from a Gaussian
_MANY = 32  # diagonal components, beyond which their distances come from one matrix product
_IN_CACHE = 2**17  # numbers that are worked on at once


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

    Each component may have a tail twin, with the same centre and shape and much heavier tails,
    that holds 4 to 15% of its mass and guards against a target that reaches further than the fit.
    The density's *terms* are the components and then their twins, so term j belongs to component
    j mod K.

    Attributes:
        weights: `(K,)`, summing to 1.
        centres: `(K, d)`.
        roots: Of the scale matrices: `(K, d, d)`, or `(K, d)` if all are diagonal.
        freedom: The degrees of freedom of the terms: `(2K,)`, or `(K,)` without twins.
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
        cls,
        weights: Any,
        centres: Any,
        scales: Sequence[Array] | Array,
        freedom: Any,
        *,
        twins: bool = True,
    ) -> "StudentMixture":
        """From weights of any sum, centres, roots of the scale matrices, and degrees of freedom."""
        weights, centres = np.divide(weights, np.sum(weights)), np.array(centres, dtype=float)
        if not isinstance(scales, np.ndarray) and any(root.ndim == 2 for root in scales):
            scales = [roots.dense(root) for root in scales]
        scales = np.array(scales)
        if scales.ndim == 2:
            inverses, log_dets = 1 / scales, np.log(scales).sum(axis=1)
        else:
            sd = np.sqrt(np.vecdot(scales, scales))[:, :, None]
            inverses, log_dets = np.linalg.inv(scales / sd).mT / sd, np.linalg.slogdet(scales)[1]
        shares, freedom = weights, np.broadcast_to(freedom, weights.shape).astype(float)
        if twins:
            guard = np.interp(freedom, [10, 50], [0.15, 0.04])
            shares = np.concatenate([(1 - guard) * weights, guard * weights])
            freedom, log_dets = np.append(freedom, np.minimum(freedom / 2, 3)), np.tile(log_dets, 2)
        constants = np.log(shares) + log_constant(freedom, centres.shape[1]) - log_dets
        return cls(weights, centres, scales, freedom, inverses, constants, shares.cumsum()[:-1])

    def changed(self, **parts: Any) -> "StudentMixture":
        """A copy in which some of the arguments of `of` are replaced."""
        own: dict[str, Any] = {
            "weights": self.weights,
            "centres": self.centres,
            "scales": self.roots,
            "freedom": self.freedom[: self.size],
            "twins": len(self.freedom) > self.size,
        }
        return self.of(**own | parts)

    def take(self, rows: Any) -> "StudentMixture":
        """The mixture of the components at `rows`: a mask, or indices, which may repeat."""
        twins, freedom = len(self.freedom) > self.size, self.freedom[: self.size][rows]
        return self.of(
            self.weights[rows], self.centres[rows], self.roots[rows], freedom, twins=twins
        )

    def widened(self, factor: float) -> "StudentMixture":
        """A copy with every scale multiplied by `factor`."""
        return self.changed(scales=self.roots * factor)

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
        if self.roots.ndim == 2 and self.size > _MANY:
            middle = self.weights @ self.centres
            centres = (self.centres - middle) * self.inverses
            lengths = np.vecdot(centres, centres)
            # Expanding the square loses the digits of these lengths, and half may be spared.
            if lengths.max() < 1e8:
                factors = np.hstack([self.inverses**2, -2 * centres * self.inverses])
                powers = np.hstack([(x - middle) ** 2, x - middle])
                return np.asarray(np.abs(factors @ powers.T + lengths[:, None]))
        white = self.whiten(x)
        result: Array = np.vecdot(white, white)
        return result

    def log_terms(self, squares: Array) -> Array:
        """The log of each term of the density, `(terms, n)`."""
        freedom = self.freedom.reshape(-1, self.size, 1)
        decay = (freedom + self.dimension) / 2 * np.log1p(squares / freedom)
        result: Array = self.log_constants[:, None] - decay.reshape(len(self.freedom), -1)
        return result

    def log_density(self, x: Array) -> Array:
        """The normalised log density `(n,)`."""
        if len(x) > (step := max(256, _IN_CACHE // self.centres.size)):
            return np.concatenate(
                [self.log_density(x[i : i + step]) for i in range(0, len(x), step)]
            )
        return log_sum(self.log_terms(self.squares(x)))

    def noise(self, rng: Generator, components: Array) -> Array:
        """A centred Gaussian draw with the scale matrix of each of `components`."""
        return self.stretch(components, rng.standard_normal((len(components), self.dimension)))

    def stretch(self, components: Array, z: Array) -> Array:
        """Each row of `z` times the root of its component."""
        if self.size == 1:
            return roots.stretch(self.roots[0], z)
        if self.roots.ndim == 2:
            return np.asarray(z * self.roots[components])
        return np.asarray((z @ self.roots.mT)[components, np.arange(len(z))])

    def draw(self, rng: Generator, n: int) -> Array:
        """`n` independent draws."""
        terms = self.cumulative.searchsorted(rng.random(n))
        components, freedom = terms % self.size, self.freedom[terms]
        spread = np.sqrt(freedom / rng.chisquare(freedom))
        result: Array = self.centres[components] + spread[:, None] * self.noise(rng, components)
        return result
