"""Covariance and correlation matrices. Each is mapped through its Cholesky factor: X = LLᵀ."""

import contextlib
from functools import cached_property

import attrs
import numpy as np

from mcframe.core.types import Array
from mcframe.inputs.validation import counting_from
from mcframe.spaces.space import Continuous

_ROUNDING = 1e-13  # of a correlation matrix's eigenvalues, diagonal and symmetry


@attrs.frozen
class _PositiveDefinite(Continuous):
    size: int

    @property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return self.size, self.size

    @cached_property
    def _below(self) -> tuple[Array, Array]:
        """The rows and the columns of the entries below the diagonal."""
        return np.tril_indices(self.size, -1)

    def contains(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            sd = np.sqrt(_diagonal(x))
            correlation = x / sd[:, :, None] / sd[:, None, :]
            symmetric = (np.abs(correlation - correlation.mT) < _ROUNDING).all(axis=(1, 2))
        # The margin lets the user's own factorisation succeed at every point of the space.
        root = _cholesky(correlation - _ROUNDING * np.eye(self.size))
        return np.asarray(symmetric & (root[:, -1, -1] > 0))


@attrs.frozen
class Covariance(_PositiveDefinite):
    """Symmetric positive definite matrices `(size, size)`.

    A density on it is taken with respect to the lower triangle, as the Wishart's is. A gradient
    treats all entries as free, as automatic differentiation does.

    The map is L = diag(exp(s)) V, with V unit lower triangular, so a change of a variable's units
    only shifts its s. The Jacobian is 2ᵏ exp((k + 1) Σ s), for k = `size`.
    """

    size: int = attrs.field(validator=counting_from(1))

    @property
    def dimension(self) -> int:
        return self.size * (self.size + 1) // 2

    def constrain(self, u: Array) -> tuple[Array, Array]:
        k, root = self.size, self._root(u)
        return root @ root.mT, k * np.log(2) + (k + 1) * u[:, :k].sum(axis=1)

    def unconstrain(self, x: Array) -> Array:
        root = _cholesky(x)
        scales = _diagonal(root)
        below = (root / scales[:, :, None])[:, *self._below]
        return np.concatenate([np.log(scales), below], axis=1)

    def pull_back(self, u: Array, gradient: Array) -> Array:
        root = self._root(u)
        by_root = (gradient + gradient.mT) @ root
        below = (by_root * _diagonal(root)[:, :, None])[:, *self._below]
        return np.concatenate([np.vecdot(by_root, root) + (self.size + 1), below], axis=1)

    def _root(self, u: Array) -> Array:
        unit = np.zeros((len(u), *self.shape))
        _diagonal(unit)[:] = 1
        unit[:, *self._below] = u[:, self.size :]
        return np.asarray(np.exp(u[:, : self.size, None]) * unit)


@attrs.frozen
class Correlation(_PositiveDefinite):
    """Symmetric positive definite matrices `(size, size)` with ones on the diagonal.

    A density on it is taken with respect to the entries below the diagonal, so the LKJ density is
    det(x)^(η - 1). A gradient treats all entries as free, as automatic differentiation does.

    The map takes tanh(u) as the partial correlations of a C-vine, which are independent under that
    density (Lewandowski, Kurowicka and Joe 2009): Lᵢⱼ = tanh(uᵢⱼ) ∏ sech(uᵢₘ) over m < j. The
    Jacobian is ∏ sech(uᵢⱼ)^(k - j), for k = `size` and j from 0.
    """

    size: int = attrs.field(validator=counting_from(2))

    @property
    def dimension(self) -> int:
        return self.size * (self.size - 1) // 2

    def contains(self, x: Array) -> Array:
        unit = (np.abs(_diagonal(x) - 1) < _ROUNDING).all(axis=1)
        return np.asarray(unit & super().contains(x))

    def initial(self, rng: np.random.Generator, n: int) -> Array:
        # Strong partial correlations, one upon another, make a large matrix singular to rounding.
        return self.constrain(rng.uniform(-2, 2, (n, self.dimension)) / np.sqrt(self.size))[0]

    def constrain(self, u: Array) -> tuple[Array, Array]:
        root, _, cosh = self._root(u)
        x = root @ root.mT
        _diagonal(x)[:] = 1
        return x, np.log(cosh) @ (self._below[1] - self.size)

    def unconstrain(self, x: Array) -> Array:
        root = _cholesky(x)
        rest = _sums_after(root * root)
        return np.asarray(np.arcsinh(root[:, *self._below] / np.sqrt(rest[:, *self._below])))

    def pull_back(self, u: Array, gradient: Array) -> Array:
        root, left, cosh = self._root(u)
        symmetric = gradient + gradient.mT
        _diagonal(symmetric)[:] = 0
        by_root = symmetric @ root
        later = _sums_after(by_root * root)[:, *self._below] + (self.size - self._below[1])
        return np.asarray((by_root * left)[:, *self._below] / cosh**2 - np.tanh(u) * later)

    def _root(self, u: Array) -> tuple[Array, Array, Array]:
        """The Cholesky factor L, the length left in each row before each entry, and cosh(u)."""
        (i, j), cosh = self._below, np.cosh(u)
        partial, shrink = np.zeros((len(u), *self.shape)), np.ones((len(u), *self.shape))
        _diagonal(partial)[:] = 1
        partial[:, i, j], shrink[:, i, j + 1] = np.tanh(u), 1 / cosh
        left = shrink.cumprod(axis=2)
        return partial * left, left, cosh


def _diagonal(x: Array) -> Array:
    """A view of each matrix's diagonal."""
    result: Array = np.einsum("nii->ni", x)
    return result


def _sums_after(x: Array) -> Array:
    """For each entry, the sum of those to its right."""
    sums = np.zeros_like(x)
    sums[..., :-1] = x[..., :0:-1].cumsum(axis=2)[..., ::-1]
    return sums


def _cholesky(x: Array) -> Array:
    """Each matrix's factor, or NaN if it has none."""
    with contextlib.suppress(np.linalg.LinAlgError):
        return np.linalg.cholesky(x)
    if len(x) == 1:
        return np.full(x.shape, np.nan)
    return np.concatenate([_cholesky(half) for half in np.array_split(x, 2)])
