"""Symmetric positive definite matrices, where SciPy's Wishart distributions live."""

import attrs
import numpy as np

from mcframe.core.spaces.space import Continuous
from mcframe.core.types import Array

_ROUNDING = 1e-13  # of a correlation matrix's eigenvalues, and of its symmetry


@attrs.frozen
class Covariance(Continuous):
    """A density on it is taken with respect to the lower triangle.

    The map is X = LLᵀ, with L lower triangular and the log of its diagonal free. Its Jacobian is
    2ᵏ ∏ Lᵢᵢ^(k + 1 - i), for i from 0.
    """

    size: int

    @property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return self.size, self.size

    @property
    def dimension(self) -> int:
        return self.size * (self.size + 1) // 2

    def contains(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            sd = np.sqrt(np.einsum("nii->ni", x))
            correlation = x / sd[:, :, None] / sd[:, None, :]
            inside: Array = (np.abs(correlation - correlation.mT) < _ROUNDING).all(axis=(1, 2))
        inside[inside] = np.linalg.eigvalsh(correlation[inside])[:, 0] > _ROUNDING
        return inside

    def constrain(self, u: Array) -> tuple[Array, Array]:
        k, diagonal = self.size, np.arange(self.size)
        root = np.zeros((len(u), k, k))
        root[:, *np.tril_indices(k, -1)] = u[:, k:]
        root[:, diagonal, diagonal] = np.exp(u[:, :k])
        return root @ root.mT, k * np.log(2) + u[:, :k] @ (k + 1 - diagonal)

    def unconstrain(self, x: Array) -> Array:
        root = np.linalg.cholesky(x)
        below = root[:, *np.tril_indices(self.size, -1)]
        return np.concatenate([np.log(np.einsum("nii->ni", root)), below], axis=1)
