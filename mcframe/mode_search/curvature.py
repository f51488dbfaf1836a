"""The slope and curvature of a log density at many points at once, whatever its scales.

Differences are taken along the axes of the last estimate, so that each is of a like size.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from mcframe.core.types import Array
from mcframe.mode_search.landscape import ENDLESS, Landscape, behind_wall, fit_sizes, rounding
from mcframe.statistics.finite_differences import slopes

_STEP = 0.03  # of a difference, in sds: long enough to be clear of an ODE solver's noise
_MAPPED_STEP = 0.3  # the longest, in a mapped coordinate
_PROBES = 7  # differences of the gradient, for one estimate of a diagonal
_NUMBERS = 2**20  # in one batch of shifted points


class Metric(NamedTuple):
    """A root of a covariance for each of n points, with its inverse: `(n, d, d)`, or `(n, d)`."""

    root: Array
    inverse: Array

    @classmethod
    def diagonal(cls, widths: Array) -> "Metric":
        """From the sds of independent coordinates."""
        return cls(widths, 1 / widths)

    @property
    def is_dense(self) -> bool:
        """Whether the roots are matrices."""
        return self.root.ndim == 3

    def dense(self) -> "Metric":
        """The roots and their inverses as full matrices."""
        if self.is_dense:
            return self
        return Metric(*(each[:, None] * np.eye(each.shape[1]) for each in self))

    def take(self, rows: Array) -> "Metric":
        """For some of the points."""
        return Metric(self.root[rows], self.inverse[rows])

    def stretch(self, z: Array) -> Array:
        """Offsets, from standard ones `(..., n, d)`."""
        return _times(self.root, z)

    def whiten(self, offsets: Array) -> Array:
        """The inverse of `stretch`."""
        return _times(self.inverse, offsets)

    def pull(self, gradient: Array) -> Array:
        """Slopes in standard coordinates, from gradients."""
        return _times(self.root.mT if self.is_dense else self.root, gradient)

    def push(self, slope: Array) -> Array:
        """The inverse of `pull`."""
        return _times(self.inverse.mT if self.is_dense else self.inverse, slope)

    def widths(self) -> Array:
        """The sd of each coordinate given the others."""
        return np.asarray(1 / np.linalg.norm(self.inverse, axis=1)) if self.is_dense else self.root

    def longest(self, reach: Array) -> Array:
        """How far each standard coordinate can go before an offset exceeds `reach` `(n, d)`."""
        if not self.is_dense:
            return np.asarray(reach / self.root)
        return np.asarray(1 / np.abs(self.root / reach[:, :, None]).max(axis=1))

    def stiffened(self, held: Array) -> "Metric":
        """So narrow in the coordinates of a mask that steps leave them almost as they are."""
        if not self.is_dense:
            return self.scaled(np.where(held, _STEP**2, 1))
        springs = (held / (_STEP**2 * self.widths()))[:, None] * np.eye(len(held))
        inverse = np.asarray(np.linalg.qr(np.hstack([self.inverse, springs]), mode="r"))
        return Metric(np.linalg.inv(inverse), inverse)

    def scaled(self, factors: Array) -> "Metric":
        """With each axis longer by a factor `(n, d)`."""
        if not self.is_dense:
            return Metric.diagonal(self.root * factors)
        return Metric(self.root * factors[:, None], self.inverse / factors[:, :, None])


class Curvature(NamedTuple):
    """The negative Hessian H at each of n points."""

    metric: Metric  # of the inverse of H, with its eigenvalues made positive
    slope: Array  # the gradient in its standard coordinates, less any part that a wall blocks
    concave: Array  # whether H is positive definite, and no wall is in the way
    accurate: Array  # whether the steps that measured it suited it
    walled: Array


def gradient(land: Landscape, x: Array, heights: Array, metric: Metric) -> Array:
    """The target's own gradient, or forward differences; 0 where it cannot be measured."""
    if land.view.has_gradient:
        return _finite(land.gradients(x))

    def standard(z: Array) -> Array:
        return land.heights(x + metric.stretch(z.reshape(-1, *x.shape))).ravel()

    step = step_in_sds(heights)[:, None]
    return metric.push(_finite(slopes(standard, np.zeros(x.shape), step, values=heights)))


def widths_at(land: Landscape, x: Array, guess: Array) -> Array:
    """The sd of each coordinate given the others, by the curvature at points `(n, d)`.

    With a gradient it is an estimate, but one with the same error at any points that are alike.
    """
    metric = Metric.diagonal(np.broadcast_to(guess, x.shape))
    if land.view.has_gradient:
        return probed_diagonal(np.random.default_rng(0), land, x, metric)[0].root
    return curvature(land, x, land.heights(x), metric).metric.root


def probed_diagonal(
    rng: Generator, land: Landscape, x: Array, metric: Metric
) -> tuple[Metric, Array]:
    """A better diagonal metric, and the gradient, from a few gradients whatever the dimension.

    The rows of H are equilibrated by its products with random signs (Bradley and Murray 2011).
    """
    widths, step = metric.root, _STEP / np.sqrt(x.shape[1])
    for attempt in range(12):
        signs = rng.choice([-step, step], (_PROBES, 1, x.shape[1]))
        slope = land.gradients(np.concatenate([x[None], x + widths * signs]))
        bend = np.sqrt((((slope[1:] - slope[0]) * widths / step) ** 2).mean(axis=0))
        bend = np.where(bend == 0, (slope[0] * widths) ** 2, np.nan_to_num(bend, nan=np.inf))
        leap = 10.0 ** min(2 ** (attempt + 1), 32)
        factors = np.clip(bend**-0.5, 1 / leap, leap)
        before, widths = widths, np.minimum(widths * factors, np.where(land.mapped, 1, ENDLESS))
        if np.abs(np.log(widths / before)).max() < np.log(30):
            break
    return Metric.diagonal(widths), _finite(slope[0])


def curvature(land: Landscape, x: Array, heights: Array, guess: Metric) -> Curvature:
    """By second differences: the whole of H if `guess` is dense, and otherwise its diagonal."""
    step = step_in_sds(heights)[:, None]
    metric, above, below = _differences(land, x, heights, guess)
    blocked = behind_wall(above, below) | behind_wall(below, above)
    walled, usable = np.asarray(blocked.any(axis=1)), np.maximum(above, below)
    slope = np.where(blocked, np.sign(above - below) * np.maximum(usable, 0), (above - below) / 2)
    slope, bends = _finite(slope / step), -(above + below) / step**2
    # Where an axis is straight or walled, the length that was settled on is its scale.
    unknown = blocked | ~(np.abs(bends) > 1e-3)
    bends[unknown] = 1
    if metric.is_dense:
        hessian = _cross_terms(land, x, heights, metric.root.mT * step[:, None], above)
        hessian = np.where(unknown[:, None] | unknown[:, :, None], 0, hessian / step[:, None] ** 2)
        np.einsum("nii->ni", hessian)[:] = bends
        bends, axes = np.linalg.eigh(hessian)
        metric, slope = Metric(metric.root @ axes, axes.mT @ metric.inverse), _times(axes.mT, slope)
    scales = np.maximum(np.abs(bends), 1e-5) ** -0.5
    slope = slope * scales
    saddles = np.flatnonzero((bends.min(axis=1) < -0.01) & (np.vecdot(slope, slope) < 0.01))
    slope[saddles, bends[saddles].argmin(axis=1)] = 1
    concave = (bends.min(axis=1) > 0) & ~unknown.any(axis=1)
    accurate = scales.max(axis=1) < 3 * scales.min(axis=1)
    return Curvature(metric.scaled(scales), slope, concave, accurate, walled)


def extent(land: Landscape, x: Array, height: float, metric: Metric) -> tuple[Array, Metric]:
    """The middle and half widths of where the density is over 1/e of that at one point `(1, d)`."""
    d = land.dimension

    def drop(rows: Array, sizes: Array) -> Array:
        signed = np.where(rows < d, sizes, -sizes)
        return np.asarray(height - along_axes(land, x, metric, rows % d, signed[None])[0])

    limits = np.tile(metric.longest(np.where(land.mapped, 10, ENDLESS)[None])[0], 2)
    sizes = fit_sizes(drop, np.full(2 * d, np.sqrt(2)), limits, 2.0)
    up, down = np.where(sizes < 1e-3 * limits, sizes, np.minimum(sizes, 1e3)).reshape(2, 1, d)
    return x + metric.stretch((up - down) / 2), metric.scaled((up + down) / 2)


def _differences(
    land: Landscape, x: Array, heights: Array, guess: Metric
) -> tuple[Metric, Array, Array]:
    """A metric in which each axis bends by about 1, and the rises a step each way along them."""
    height, step = (np.repeat(each, land.dimension) for each in (heights, step_in_sds(heights)))
    rises = np.empty((2, x.size))

    def excess(rows: Array, sizes: Array) -> Array:
        both = along_axes(land, x, guess, rows, np.stack([sizes, -sizes])) - height[rows]
        rises[:, rows] = above, below = both
        bend = np.abs(above + below) / step[rows] ** 2
        # A straight axis is stretched only until its slope is plain.
        steep = np.abs(above - below) > 1 + 1e-5 * np.abs(height[rows])
        one_sided = (both.max(axis=0) / step[rows]) ** 2
        blocked = behind_wall(above, below) | behind_wall(below, above)
        bend[steep] = np.maximum(bend[steep], 1)
        return np.asarray(np.where(blocked, one_sided, bend))

    reach = np.broadcast_to(np.where(land.mapped, _MAPPED_STEP, ENDLESS), x.shape)
    limits = guess.longest(reach).ravel()
    sizes = fit_sizes(excess, step, limits, 30.0)
    # An axis that is flat without end has no scale of its own.
    sizes = np.where((sizes == limits) & (sizes > 1e6 * step), step, sizes)
    above, below = rises.reshape(2, *x.shape)
    return guess.scaled((sizes / step).reshape(x.shape)), above, below


def along_axes(land: Landscape, x: Array, metric: Metric, rows: Array, sizes: Array) -> Array:
    """The heights at `sizes` `(k, m)` along m axes, which are numbered point after point."""
    d, heights = land.dimension, np.empty(sizes.shape)
    for start in range(0, len(rows), most := max(1, _NUMBERS // (d * len(sizes)))):
        some = slice(start, start + most)
        point, axis = np.divmod(rows[some], d)
        if metric.is_dense:
            moved = x[point] + sizes[:, some, None] * metric.root[point, :, axis]
        else:
            moved = x[np.tile(point, (len(sizes), 1))]
            moved[:, np.arange(len(axis)), axis] += sizes[:, some] * metric.root[point, axis]
        heights[:, some] = land.heights(moved)
    return heights


def _cross_terms(land: Landscape, x: Array, heights: Array, offsets: Array, above: Array) -> Array:
    """The second differences for each pair of `offsets` `(n, d, d)`, negated."""
    n, d = x.shape
    if land.view.has_gradient:
        slope = land.gradients(np.concatenate([x[:, None], x[:, None] + offsets], axis=1))
        terms = (slope[:, :1] - slope[:, 1:]) @ offsets.mT / 2
    else:
        terms, (rows, columns) = np.zeros((n, d, d)), np.triu_indices(d, 1)
        for start in range(0, len(rows), most := max(1, _NUMBERS // x.size)):
            i, j = rows[start : start + most], columns[start : start + most]
            corners = land.heights(x[:, None] + offsets[:, i] + offsets[:, j]) - heights[:, None]
            terms[:, i, j] = np.where(
                behind_wall(corners, above[:, i]), 0, above[:, i] + above[:, j] - corners
            )
    return _finite(terms + terms.mT)


def step_in_sds(heights: Array) -> Array:
    """The step of a difference in sds, whose square is well clear of rounding error."""
    return np.asarray(np.maximum(_STEP, np.sqrt(1e3 * rounding(heights))))


def _times(matrices: Array, vectors: Array) -> Array:
    product = (matrices @ vectors[..., None])[..., 0] if matrices.ndim == 3 else matrices * vectors
    return np.asarray(product)


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0)
