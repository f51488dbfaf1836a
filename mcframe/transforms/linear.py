"""Linear maps x = centre + Rz. To HMC, RRᵀ is the inverse of the mass matrix."""

from functools import cached_property

import attrs
import numpy as np

from mcframe.core.types import Array
from mcframe.statistics import covariance_factors as roots
from mcframe.transforms.transform import Image, Transform


@attrs.frozen(eq=False)
class Linear(Transform):
    """R = diag(scales) (I + Uᵀ(Λ - I)U): diagonal, low-rank or dense, by the rows of U.

    Attributes:
        axes: U, orthonormal rows `(rank, d)`; None for a diagonal map.
        stretches: The diagonal of Λ.
    """

    centre: Array
    scales: Array
    axes: Array | None = None
    stretches: Array = attrs.field(factory=lambda: np.ones(0))

    @classmethod
    def identity(cls, dimension: int) -> "Linear":
        """The map that changes nothing."""
        return cls(np.zeros(dimension), np.ones(dimension))

    @classmethod
    def of(cls, centre: Array, root: Array) -> "Linear":
        """The map with the same covariance as any root of one."""
        scales = roots.marginal_sd(root)
        if root.ndim == 1:
            return cls(centre, scales)
        axes, stretches, _ = np.linalg.svd(root / scales[:, None])
        return cls(centre, scales, axes.T, stretches)

    @property
    def form(self) -> str:
        """Its name in a report."""
        if self.axes is None:
            return "diagonal"
        return "low-rank" if self._dense is None else "dense"

    def stretch(self, z: Array) -> Array:
        """Rz for each row z."""
        if self._only_shifts:
            return z
        if self._dense is not None:
            return np.asarray(z @ self._dense)
        return np.asarray(self._along_axes(z, self.stretches) * self.scales)

    def pull(self, gradient: Array) -> Array:
        """Rᵀg for each row g."""
        if self._only_shifts:
            return gradient
        if self._dense is not None:
            return np.asarray(gradient @ self._dense.T)
        return self._along_axes(gradient * self.scales, self.stretches)

    def forward(self, z: Array) -> Image:
        return self.stretch(z) + self.centre, self._log_determinant, self.pull

    def inverse(self, x: Array) -> Array:
        return self._along_axes((x - self.centre) / self.scales, 1 / self.stretches)

    def _along_axes(self, z: Array, factors: Array) -> Array:
        return z if self.axes is None else z + (z @ self.axes.T * (factors - 1)) @ self.axes

    @cached_property
    def _only_shifts(self) -> bool:
        return self.axes is None and bool(np.all(self.scales == 1))

    @cached_property
    def _dense(self) -> Array | None:
        """Rᵀ, where one product with it is quicker than two with the axes."""
        if self.axes is None or len(self.scales) > max(64, 2 * len(self.axes)):
            return None
        return np.asarray(self._along_axes(np.eye(len(self.scales)), self.stretches) * self.scales)

    @cached_property
    def _log_determinant(self) -> float:
        return float(np.log(self.scales).sum() + np.log(self.stretches).sum())
