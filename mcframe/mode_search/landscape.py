"""Measuring a log density's slope, curvature and extent. Each measurement is one batch or a few."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mcframe.core.spaces import Real
from mcframe.core.spaces.variables import variables_of
from mcframe.core.types import Array
from mcframe.core.views import Unconstrained, View
from mcframe.statistics import covariance_factors as roots

_BATCH = 256
_WIDEST = 1e14  # a direction that is flat this far out is taken to be improper
_FULL_UP_TO = 300  # dimensions in which a whole Hessian is measured


class Curvature(NamedTuple):
    """The negative Hessian H at a point."""

    root: Array  # of the inverse of H, with its eigenvalues made positive
    slope: Array  # the gradient, in the coordinates that the root whitens
    concave: bool  # whether H is positive definite, and no wall is in the way
    accurate: bool  # whether the steps that measured it suited it


class Landscape:
    """An unconstrained view, for a search that visits points which no chain would."""

    def __init__(self, view: View) -> None:
        self.view = view
        self.dimension = view.space.dimension
        own = view.inner.space if isinstance(view, Unconstrained) else view.space
        # A coordinate that is the log of something must not stray as far as a plain one may.
        self.logarithmic = np.concatenate(
            [
                np.full(part.dimension, not isinstance(part, Real))
                for part in variables_of(own).values()
            ]
        )
        self.full = self.dimension <= _FULL_UP_TO

    def heights(self, x: Array) -> Array:
        """The log density; `-inf` where the user's arithmetic breaks down."""
        return _guarded(self.view.log_density, x, np.full(len(x), -np.inf))

    def gradients(self, x: Array) -> Array:
        """The target's own gradient; NaN where it breaks down."""
        return _guarded(self.view.gradient, x, np.full(x.shape, np.nan))

    def slope(self, x: Array, height: float, root: Array) -> Array:
        """The gradient in the coordinates that `root` whitens; 0 where it cannot be measured."""
        if self.view.has_gradient:
            slope = roots.pull(root, self.gradients(x[None]))[0]
        else:
            step = _step(height)
            above, below = self._either_side(x, step * roots.dense(root).T)
            slope = (above - below) / (2 * step)
        return np.where(np.isfinite(slope), slope, 0)

    def rough_slopes(self, x: Array, heights: Array, root: Array) -> Array:
        """The same for several points, by forward differences."""
        if self.view.has_gradient:
            slopes = roots.pull(root, self.gradients(x))
        else:
            offsets = _step(0) * roots.dense(root).T
            above = self.heights((x[:, None] + offsets).reshape(-1, self.dimension))
            slopes = (above.reshape(x.shape) - heights[:, None]) / _step(0)
        return np.where(np.isfinite(slopes), slopes, 0)

    def curvature(self, x: Array, height: float, root: Array) -> Curvature:
        """Measure by finite differences along the columns of `root`, the best guess so far."""
        step = _step(height)
        sizes, above, below, walled = self._calibrate(x, height, step * roots.dense(root).T, step)
        root = root * sizes
        usable = np.isfinite(above + below)
        slope = np.where(usable, above - below, 0) / (2 * step)
        bends = np.where(usable, 2 * height - above - below, 0) / step**2
        # Where a direction is straight or walled, the length that was settled on is its scale.
        unknown = np.abs(bends) < 1e-3
        bends[unknown] = 1
        if self.full:
            hessian = self._cross_terms(x, height, step * roots.dense(root).T, above) / step**2
            hessian[unknown], hessian[:, unknown] = 0, 0
            np.fill_diagonal(hessian, bends)
            bends, axes = np.linalg.eigh(hessian)
            root, slope = roots.compose(root, axes), slope @ axes
        scales = np.maximum(np.abs(bends), 1e-5) ** -0.5
        concave = bool(bends.min() > 0 and not unknown.any() and not walled.any())
        slope = slope * scales
        if bends.min() < -0.01 and slope @ slope < 0.01:
            slope[np.argmin(bends)] = 1  # a push off the saddle
        root = root * scales
        if not roots.is_sound(root):
            return Curvature(roots.marginal_sd(root), np.zeros(len(x)), False, True)
        return Curvature(root, slope, concave, bool(scales.max() < 2 * scales.min()))

    def extent(self, x: Array, height: float, guess: Array) -> tuple[Array, Array]:
        """Along each axis, the middle and half width of where the density is over 1/e of x's."""
        signs = np.concatenate([np.eye(self.dimension), -np.eye(self.dimension)])
        reach = np.tile(guess, 2)
        inside, outside = np.zeros_like(reach), np.full_like(reach, np.inf)
        limit = np.tile(np.where(self.logarithmic, 10, _WIDEST), 2)
        open_ = np.arange(len(reach))
        for _ in range(40):
            reach = np.minimum(reach, limit)
            high = self.heights(x + reach[open_, None] * signs[open_]) > height - 1
            inside[open_[high]], outside[open_[~high]] = reach[open_[high]], reach[open_[~high]]
            width = np.tile(inside.reshape(2, -1).sum(axis=0), 2)
            open_ = np.flatnonzero((outside - inside > 0.2 * width) & (inside < limit))
            if not len(open_):
                break
            reach = np.where(
                inside == 0, outside / 8, np.minimum(8 * inside, np.sqrt(inside * outside))
            )
        up, down = inside.reshape(2, -1)
        return x + (up - down) / 2, np.maximum((up + down) / 2, 1e-12 * np.abs(x) + 1e-30)

    def _either_side(self, x: Array, offsets: Array) -> Array:
        return self.heights(np.concatenate([x + offsets, x - offsets])).reshape(2, -1)

    def _calibrate(
        self, x: Array, height: float, offsets: Array, step: float
    ) -> tuple[Array, Array, Array, Array]:
        """Factors on the offsets under which each second difference is about `step` squared."""
        sizes, walled = np.ones(len(offsets)), np.zeros(len(offsets), bool)
        shrunk = walled.copy()
        limit = np.min(
            np.where(self.logarithmic, 0.3, _WIDEST) / (np.abs(offsets) + 1e-300), axis=1
        )
        sizes = np.minimum(sizes, limit)
        above, below = self._either_side(x, sizes[:, None] * offsets)
        for _ in range(16):
            bend = np.abs(2 * height - above - below) / step**2
            walled |= ~np.isfinite(bend)
            shrink = ~(bend < 30)
            shrunk |= shrink
            gentle = np.abs(above - below) < 1 + 1e-3 * abs(height)
            rows = np.flatnonzero(shrink | ((bend < 0.03) & gentle & ~shrunk & (sizes < limit)))
            if not len(rows):
                break
            factor = np.where(np.isfinite(bend), np.clip((bend + 1e-30) ** -0.5, 1e-3, 30), 0.1)
            sizes[rows] = np.minimum(sizes * factor, limit)[rows]
            above[rows], below[rows] = self._either_side(x, sizes[rows, None] * offsets[rows])
        return sizes, above, below, walled

    def _cross_terms(self, x: Array, height: float, offsets: Array, above: Array) -> Array:
        """The second differences for each pair of offsets, negated."""
        if self.view.has_gradient:
            up, down = np.split(self.gradients(np.concatenate([x + offsets, x - offsets])), 2)
            terms = (down - up) @ offsets.T / 4
        else:
            terms = np.zeros((len(x), len(x)))
            rows, columns = np.triu_indices(len(x), 1)
            for start in range(0, len(rows), _BATCH):
                i, j = rows[start : start + _BATCH], columns[start : start + _BATCH]
                terms[i, j] = (
                    above[i] + above[j] - height - self.heights(x + offsets[i] + offsets[j])
                )
        terms = terms + terms.T
        return np.where(np.isfinite(terms), terms, 0)


def _step(height: float) -> float:
    """The finite-difference step in standard deviations, clear of the density's rounding error."""
    return max(0.03, float(np.sqrt(1e-10 * abs(height))))


def _guarded(function: Callable[[Array], Array], x: Array, result: Array) -> Array:
    """Fill `result`, but for the points at which a factorisation fails or a number overflows."""
    for start in range(0, len(x), _BATCH):
        rows = slice(start, min(start + _BATCH, len(x)))
        try:
            result[rows] = function(x[rows])
        except (np.linalg.LinAlgError, ArithmeticError):
            failures = 0
            for row in range(rows.start, rows.stop):
                try:
                    result[row] = function(x[row : row + 1])[0]
                except (np.linalg.LinAlgError, ArithmeticError):
                    failures += 1
            if not failures:
                raise
    return result
