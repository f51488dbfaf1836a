"""Fitting a `Conditional` map, through Laplace's approximations at several values of the scales."""

import itertools

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.adaptation.gradients import differentiable
from mcframe.adaptation.mass_matrix import fit_linear
from mcframe.core.types import Array
from mcframe.evaluation.mapped_view import Mapped
from mcframe.evaluation.views import View
from mcframe.spaces import Real
from mcframe.transforms.conditional import Conditional, monomials
from mcframe.transforms.linear import Linear
from mcframe.transforms.transform import Image, Transform

_DEGREES = {1: 9, 2: 6, 3: 4}  # by the number of scales: 35 terms at most
_NODES_PER_TERM = 3
_RADIUS = 6.0  # in sds of the scales: the ball in which the polynomials are fitted
_MOSTLY = 0.25  # the most of the third derivatives' squares that fixing the scales may leave
_NEWTON_STEPS = 6
_DAMPINGS = np.array([1, 0.5, 0.2, 0.05, 0])


def fit_conditional(
    rng: Generator, view: View, x: Array, gradients: Array, columns: Array, held: Array
) -> tuple[Conditional | None, int]:
    """The map of `columns`, through Laplace's approximations at scales spread about the draws'.

    The other coordinates stay at the median of the draws `(n, d)`. So do those in `held`, which
    other layers need as they are, unless they are among the scales. Also gives the gradients that
    it took.
    """
    part = Mapped(view, _SomeCoordinates(np.median(x, axis=0), columns), Real(len(columns)))
    x = x[:, columns]
    view, linear = differentiable(part, x[None]), fit_linear(x, gradients[:, columns])
    if linear is None:
        return None, 0
    with view.probing():
        scales, spent = _scales(view, linear), (x.shape[1] + 1) ** 2
    k, effects = len(scales), np.setdiff1d(np.flatnonzero(~np.isin(columns, held)), scales)
    if not (k and len(effects)):
        return None, spent
    every = itertools.product(range(_DEGREES[k] + 1), repeat=k)
    powers = np.array([each for each in every if sum(each) <= _DEGREES[k]])
    h, n = x[:, scales], _NODES_PER_TERM * len(powers)
    centre, sd = h.mean(axis=0), h.std(axis=0)
    ball = rng.standard_normal((n, k))
    radii = _RADIUS * ((np.arange(n) + 0.5) / n) ** (1 / k)
    ball *= (radii / np.linalg.norm(ball, axis=1))[:, None]
    # Each node starts from the draw whose scales are nearest.
    nodes = x[np.linalg.norm(ball[:, None] - (h - centre) / sd, axis=2).argmin(axis=1)]
    nodes = np.where(np.isin(columns, held), np.median(x, axis=0), nodes)
    nodes[:, scales] = centre + ball * sd
    unit = linear.scales / np.linalg.norm(
        linear.inverse(linear.centre + np.diag(linear.scales)), axis=1
    )
    with view.probing():
        nodes, factors, cost = _laplace(view, nodes, effects, unit[effects])
    if len(nodes) < 2 * len(powers):
        return None, spent + cost
    diagonals = np.einsum("nii->ni", factors)
    lower = np.tril(factors / diagonals[:, None], -1).reshape(len(nodes), -1)
    values = np.hstack([nodes[:, effects], np.log(diagonals), lower])
    terms = monomials(np.tanh((nodes[:, scales] - centre) / (_RADIUS * sd)), powers)
    coefficients = np.linalg.pinv(terms) @ values
    layer = Conditional(
        columns[scales], columns[effects], centre, _RADIUS * sd, powers, coefficients
    )
    return layer, spent + cost


@attrs.frozen(eq=False)
class _SomeCoordinates(Transform):
    """From some coordinates to the whole point, with the others as in `anchor`."""

    anchor: Array
    columns: Array

    def forward(self, z: Array) -> Image:
        x = np.tile(self.anchor, (len(z), 1))
        x[:, self.columns] = z
        return x, 0.0, self.inverse

    def inverse(self, x: Array) -> Array:
        return x[:, self.columns]


def _scales(view: View, linear: Linear) -> Array:
    """The fewest coordinates given which the rest are nearly Gaussian: of no third derivative."""
    d = len(linear.scales)
    steps = np.vstack([np.eye(d), np.zeros(d)]) / 2
    z = (steps[:, None] + steps).reshape(-1, d)
    slopes = Mapped(view.select(np.zeros(len(z), int)), linear).gradient(z).reshape(d + 1, -1, d)
    third = np.nan_to_num(slopes[:-1, :-1] - slopes[:-1, -1:] - slopes[-1:, :-1] + slopes[-1, -1])
    # A coordinate's own skew is for a marginal layer.
    third[np.diag_indices(d, 3)] = 0
    root = linear.stretch(np.eye(d))

    def left_by(columns: tuple[int, ...]) -> tuple[float, tuple[int, ...]]:
        fixed, rest = np.linalg.qr(root[:, columns])[0], third
        for _ in range(3):
            rest = np.moveaxis(rest - rest @ fixed @ fixed.T, 2, 0)
        return float(np.sum(rest**2)), columns

    best = [min(map(left_by, itertools.combinations(range(d), k))) for k in (1, 2) if 2 * k <= d]
    if d >= 6:
        best.append(min(left_by((*best[1][1], j)) for j in range(d) if j not in best[1][1]))
    # One more scale must remove most of what is left, and more than a trace of the whole.
    whole = float(np.sum(third**2))
    enough = min(_MOSTLY * whole, 3 * best[-1][0] + 0.01 * whole) if best else 0
    return np.array(next((columns for left, columns in best if left < enough), ()), int)


def _laplace(view: View, x: Array, effects: Array, unit: Array) -> tuple[Array, Array, int]:
    """Newton's method in the effects, from each row at once.

    Gives the points that converged, the Cholesky factors of their covariances, and its cost.
    """
    r, d = len(effects), x.shape[1]
    offsets = np.zeros((r + 1, d))
    offsets[np.arange(r), effects] = 0.1 * unit
    found, factors, cost = [x[:0]], [np.empty((0, r, r))], 0
    for _ in range(_NEWTON_STEPS):
        batch = (x[:, None] + offsets).reshape(-1, d)
        slopes = view.select(np.zeros(len(batch), int)).gradient(batch)[:, effects] * unit
        slopes, cost = slopes.reshape(len(x), r + 1, r), cost + len(batch)
        usable = np.isfinite(slopes).all(axis=(1, 2))
        x, slopes = x[usable], slopes[usable]
        precision = (slopes[:, -1:] - slopes[:, :-1]) / 0.1
        values, axes = np.linalg.eigh((precision + precision.mT) / 2)
        roots = axes / np.sqrt(np.maximum(np.abs(values), 1e-12))[:, None]
        white = np.einsum("nij,ni->nj", roots, slopes[:, -1])
        step = np.zeros(x.shape)
        step[:, effects] = np.einsum("nij,nj->ni", roots, white) * unit
        done = (np.vecdot(white, white) < 0.1) & (values[:, 0] > 0)
        upper = np.asarray(np.linalg.qr(roots[done].mT, mode="r"))
        found.append((x + step)[done])
        factors.append(unit[:, None] * upper.mT * np.sign(np.einsum("nii->ni", upper))[:, None])
        if done.all():
            break
        trials = (x[~done, None] + _DAMPINGS[:, None] * step[~done, None]).reshape(-1, d)
        heights = view.select(np.zeros(len(trials), int)).log_density(trials)
        best = heights.reshape(-1, len(_DAMPINGS)).argmax(axis=1)
        x = trials[len(_DAMPINGS) * np.arange(len(best)) + best]
    return np.concatenate(found), np.concatenate(factors), cost
