"""Maps that lay every mode of a target over the first, so that one kernel can be tuned for all.

The target is split into parts p(x) wₖ(x), where wₖ is the chance that x came from mode k's
Gaussian. Each part has one mode, and the affine map that takes the first Gaussian to the kth makes
it look like the first part (as in Pompe, Holmes and Łatuszyński 2020). Only the coordinates in
which the modes differ are changed, so what they share cancels exactly, in any dimension.
"""

from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core.types import Array
from mcframe.statistics import covariance_factors as roots
from mcframe.statistics.mixtures.student import log_sum
from mcframe.transforms.transform import Image


def shared_coordinates(centres: Array, sds: Array) -> Array:
    """A mask of the most coordinates in which Gaussians `(K, d)` are like the first one.

    Taking those to be the same changes no Gaussian's log mass by more than 1. One is always left.
    """
    errors = ((centres - centres[0]) / sds[0]) ** 2 / 2 + np.abs(np.log(sds / sds[0]))
    order = np.argsort(errors.max(axis=0))[:-1]
    alike = order[errors[:, order].cumsum(axis=1).max(axis=0) < 1]
    return np.isin(np.arange(centres.shape[1]), alike)


@attrs.frozen(eq=False)
class ModeMaps:
    """K Gaussians in the m coordinates `columns`.

    Attributes:
        centres: `(K, m)`.
        roots: Of the covariances: `(K, m, m)`, or `(K, m)` if they are diagonal.
        inverses: Those of the roots.
        log_weights: The logs of the modes' estimated masses.
        log_peaks: The log of each weighted Gaussian at its centre, up to a constant.
    """

    columns: Array
    centres: Array
    roots: Array
    inverses: Array
    log_weights: Array
    log_peaks: Array

    @classmethod
    def of(cls, centres: Array, factors: list[Array], log_masses: Array) -> "ModeMaps":
        """From each mode's centre, root of its covariance and log mass, in all coordinates."""
        sds = np.array([roots.marginal_sd(each) for each in factors])
        columns = np.flatnonzero(~shared_coordinates(centres, sds))
        if all(each.ndim == 1 for each in factors):
            own = sds[:, columns]
        else:
            own = np.array([roots.lower(roots.dense(each)[columns]) for each in factors])
        log_weights = log_masses - log_masses[0]
        log_peaks = log_weights - [roots.log_det(each) for each in own]
        # Where a mode is the first one's mirror image, so is its skew, and the map is a reflection.
        signs = np.where(np.abs(centres + centres[0]) < np.minimum(sds, np.abs(centres)), -1, 1)[
            :, columns
        ]
        own = own * (signs if own.ndim == 2 else signs[:, None])
        inverses = np.array([roots.invert(each) for each in own])
        return cls(columns, centres[:, columns], own, inverses, log_weights, log_peaks)

    def modes_of(self, rng: Generator, x: Array) -> Array:
        """For each point, a mode drawn with the chances wₖ(x)."""
        log_shares = self._shares(x[:, self.columns])[0]
        return np.asarray((log_shares + rng.gumbel(size=log_shares.shape)).argmax(axis=0))

    def forward(self, z: Array, modes: Array) -> Image:
        """Points of the first mode, carried to `modes`, as `Transform.forward` gives them.

        The log Jacobian includes log wₖ, and is less the mode's log weight, so that the parts have
        about the same height.
        """
        x, rows, modes = z.copy(), np.arange(len(z)), np.broadcast_to(modes, len(z))
        x[:, self.columns] = own = self._carried(z[:, self.columns], 0, modes)
        log_shares, white = self._shares(own)

        def pull_back(gradient: Array) -> Array:
            slopes, result = _times(self.inverses[:, None], white, transposed=True), gradient.copy()
            by_share = (np.exp(log_shares)[..., None] * slopes).sum(axis=0) - slopes[modes, rows]
            pulled = _times(
                self.roots[modes], gradient[:, self.columns] + by_share, transposed=True
            )
            result[:, self.columns] = _times(self.inverses[:1], pulled, transposed=True)
            return result

        return x, log_shares[modes, rows] + self.log_peaks[0] - self.log_peaks[modes], pull_back

    def inverse(self, x: Array, modes: Array) -> Array:
        """Points of `modes`, carried to the first."""
        z = x.copy()
        z[:, self.columns] = self._carried(x[:, self.columns], modes, 0)
        return z

    def _carried(self, x: Array, source: Any, goal: Any) -> Array:
        source, goal = np.atleast_1d(source, goal)
        white = _times(self.inverses[source], x - self.centres[source])
        return np.asarray(self.centres[goal] + _times(self.roots[goal], white))

    def _shares(self, x: Array) -> tuple[Array, Array]:
        """log wₖ `(K, n)`, and the points in each Gaussian's standard coordinates."""
        white = _times(self.inverses[:, None], x - self.centres[:, None])
        terms = self.log_peaks[:, None] - np.vecdot(white, white) / 2
        return terms - log_sum(terms), white


def _times(matrices: Array, vectors: Array, *, transposed: bool = False) -> Array:
    """Products row by row, whose bits do not depend on the other rows of the batch."""
    if matrices.ndim == vectors.ndim:
        return np.asarray(matrices * vectors)
    return np.asarray(np.vecdot(matrices.mT if transposed else matrices, vectors[..., None, :]))
