"""The map that straightens a small part of a model, in which some coordinates bend the rest.

Given the scales h, the effects are taken to be Gaussian, with a mean and a Cholesky factor that are
polynomials in h. That covers a curved ridge, a Gaussian process's length scale, and a non-centred
model with strong data, for which no one power of a scale will do.
"""

from functools import cached_property

import attrs
import numpy as np

from mcframe.core.types import Array
from mcframe.transforms.transform import Image, Transform


@attrs.frozen(eq=False)
class Conditional(Transform):
    """x = m + U(eˢ z) in the r `effects`, where U is unit lower triangular.

    Attributes:
        width: The polynomials are in tanh((h - centre) / width), so level off far from the draws.
        powers: `(terms, scales)`.
        coefficients: `(terms, 2r + r²)`: those of m, of s, and of U - I.
    """

    scales: Array
    effects: Array
    centre: Array
    width: Array
    powers: Array
    coefficients: Array

    def forward(self, z: Array) -> Image:
        t, mean, log_sd, lower = self._conditional(z)
        sd, x = np.exp(log_sd), z.copy()
        noise = sd * z[:, self.effects]
        x[:, self.effects] = mean + noise + np.einsum("nij,nj->ni", lower, noise)

        def pull_back(gradient: Array) -> Array:
            by_mean, result = gradient[:, self.effects], gradient.copy()
            by_noise = by_mean + np.einsum("nij,ni->nj", lower, by_mean)
            result[:, self.effects] = by_noise * sd
            by_lower = (by_mean[:, :, None] * noise[:, None]).reshape(len(z), -1)
            by_terms = np.hstack([by_mean, by_noise * noise + 1, by_lower]) @ self.coefficients.T
            lowered = monomials(t, self._lowered).reshape(len(z), *self.powers.T.shape)
            by_t = np.vecdot(by_terms[:, None], self.powers.T * lowered)
            result[:, self.scales] += by_t * (1 - t * t) / self.width
            return result

        return x, log_sd.sum(axis=1), pull_back

    def inverse(self, x: Array) -> Array:
        _, mean, log_sd, lower = self._conditional(x)
        noise, z = x[:, self.effects] - mean, x.copy()
        for row in range(1, len(self.effects)):
            noise[:, row] -= np.vecdot(lower[:, row, :row], noise[:, :row])
        z[:, self.effects] = noise * np.exp(-log_sd)
        return z

    def _conditional(self, x: Array) -> tuple[Array, Array, Array, Array]:
        t, r = np.tanh((x[:, self.scales] - self.centre) / self.width), len(self.effects)
        values = monomials(t, self.powers) @ self.coefficients
        return t, values[:, :r], values[:, r : 2 * r], values[:, 2 * r :].reshape(len(x), r, r)

    @cached_property
    def _lowered(self) -> Array:
        """The powers in the terms' derivatives, for each scale in turn."""
        ones = np.eye(len(self.scales), dtype=int)
        return np.concatenate([np.maximum(self.powers - each, 0) for each in ones])


def monomials(t: Array, powers: Array) -> Array:
    """The products `(n, terms)` of these powers of each row of `t`."""
    table = np.vander(t.ravel(), powers.max() + 1, increasing=True).reshape(*t.shape, -1)
    return np.asarray(np.multiply.reduce(table[:, np.arange(t.shape[1]), powers], axis=2))
