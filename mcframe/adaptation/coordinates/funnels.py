"""Finding a model's scale parameters and their effects, from differences of its gradient alone.

The Hessian of a density with normal effects is -(A + wB). So it is measured at two values of the
scale, which gives A and B with no noise, wherever the chains have or have not been.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import linalg

from mcframe.core.types import Array
from mcframe.evaluation.views import View
from mcframe.mode_search.scales import likely_scales, standing_out
from mcframe.transforms.hierarchical import LINKS, Hierarchical, Scale

# The sum of squares of the relative changes in the effects' precisions, over the range of a scale,
# that adds a tenth to the variance of the scale's gradient.
_LEAST_CHANGE = 4.0
# Where no exact law holds, a layer gains less. It then needs twice that change, leaves out the
# effects with this share of it, and is not worth measuring for more than this many.
_IGNORED, _MOST_INEXACT = 0.01, 2000
_LEVELS = np.array([0.01, 0.05, 0.2, 0.5, 0.8, 0.95, 0.99])  # quantiles at which a scale is probed
_EXACT = 1e-4  # the relative misfit of an exact law, by rounding
# Of an sd, a variance, a precision or their like, by its natural or its decimal logarithm.
_EXPONENTS = np.array([0.5, 1, 2, 4, np.log(10), 2 * np.log(10)])
_DEEPER = 4.0  # in the log of the weight, beyond the draws
_STEEPEST = 50.0  # the most that the log of a weight changes over the draws
_GRID = np.linspace(-1, 1, 33)  # on which any other exponent is sought, ever more finely
_EXPLAINED = 0.8  # the share of its prior precision that a parent owes to its children
_LEAST_COUPLING = 0.02  # the share of a coordinate's precision that the effects account for
_MOST_SHAPING = 3  # more, and it is the effects' own prior that is not normal
_BLOCK = 256  # rows of a Hessian held at once, and so the most effects that may be correlated
_MOST_COUPLINGS = 2**20


class Funnel(NamedTuple):
    """A scale parameter, and the coordinates whose precision it sets."""

    scale: Scale
    affected: Array  # a mask
    levels: Array  # the scale's coordinate at `_LEVELS`
    crossed: bool  # whether the Hessian has terms in √w, as where two sets of effects correlate
    strong: bool = True  # whether a layer is worth measuring, even if it follows no exact law

    @property
    def depth(self) -> float:
        """How far the log of the weight ranges."""
        return float(np.ptp(np.log(self.scale.weight(self.levels)[0])))


class Prober:
    """Measures curvature about the mean of draws `(n, d)`, in units of their conditional sds.

    The scales in `needed` are known to have a funnel, however little of it the draws show.
    """

    def __init__(
        self, rng: Generator, view: View, x: Array, gradients: Array, needed: list[int]
    ) -> None:
        self.rng, self.view, self.x = rng, view, x
        self.centre, self.spread = x.mean(axis=0), np.abs(x - x.mean(axis=0)).mean(axis=0)
        steepness = np.median(np.abs(gradients - np.median(gradients, axis=0)), axis=0)
        self.unit = self.spread / np.maximum(1, 1.5 * steepness * self.spread)
        self.needed, self.cost = needed, 0
        self.crowd: set[int] = set()  # of suspects that are all alike, once `funnels` has looked

    def funnels(self) -> list[Funnel]:
        """Those that are found: the exact ones first, and the largest of those."""
        suspects = likely_scales(self.rng, self.gradient, self.centre, self.unit, self.spread)
        found = (self.funnel(each) for each in dict.fromkeys([*self.needed, *suspects]))
        self.crowd = suspects.keys() - {*standing_out(suspects), *self.needed}
        kept: list[Funnel] = []
        for funnel in sorted(
            filter(None, found), key=lambda f: (not f.scale.exact, -f.affected.sum())
        ):
            # Effects and their means have some sway too. A second scale has an exact one, over
            # the same effects.
            above = [each.affected for each in kept if each.affected[funnel.scale.column]]
            if all(funnel.scale.exact and np.sum(each & funnel.affected) > 2 for each in above):
                kept.append(funnel)
        return kept

    def funnel(self, column: int) -> Funnel | None:
        """How the others' curvature changes with one coordinate, if it does."""
        levels = np.quantile(self.x[:, column], _LEVELS)
        signs = self.rng.choice([-1.0, 1.0], len(self.unit)) * (np.arange(len(self.unit)) != column)
        bends = self._bends(column, levels, signs[None])[:, 0] * signs
        bends[:, column] = 0  # Its own row holds whatever else depends on the scale.
        change = bends[-1] - bends[0]
        least = 0 if column in self.needed else _LEAST_CHANGE
        if not (np.isfinite(bends).all() and change @ change > least):
            return None
        # Normal effects bend twice as much over twice the step, and those with a kink do not.
        lowest, highest = self._bends(column, levels[[0, -1]], 2 * signs[None])[:, 0] * signs / 2
        misfit = (highest - lowest - change) * np.abs(signs)
        is_normal = misfit @ misfit < (1 - _EXPLAINED) ** 2 * (change @ change)
        scale, crossed = _scale_for(column, levels, bends, np.sign(change.sum()), exact=is_normal)
        if scale.exact:
            own = _by_power(scale, levels, bends, crossed=crossed)[1]
            sizeable = np.abs(own) > 10 * _EXACT * np.abs(own).max()
            return Funnel(
                scale, sizeable & self._keep_up(scale, levels, signs, bends, own), levels, crossed
            )
        squares = np.sort(change**2)
        affected = change**2 >= squares[squares.cumsum().searchsorted(_IGNORED * squares.sum())]
        strong = squares.sum() > 2 * _LEAST_CHANGE and affected.sum() <= _MOST_INEXACT
        return Funnel(scale, affected, levels, crossed, strong) if strong or not least else None

    def layer(self, funnel: Funnel, scales: Array, spared: Array) -> Hierarchical | None:
        """The map of a funnel's effects, but for the `spared`. Both others are masks.

        `scales` are no effects, and the effects' prior means are not taken to be linear in them.
        """
        d, columns = len(self.unit), np.flatnonzero(funnel.affected & ~scales)
        a, b, explained, coupling = np.zeros((4, d))
        for start in range(0, len(columns), _BLOCK):
            rows = columns[start : start + _BLOCK]
            by_one, by_w = self._hessians(funnel, rows)
            a[rows], b[rows] = (each[np.arange(len(rows)), rows] for each in (by_one, by_w))
            explained += _shares(by_w, b[rows])
            coupling += _shares(by_one, a[rows])
        scales = scales | self._shaping(funnel, b)
        sizeable = (b > _EXACT * b.max(initial=0)) & ~scales
        is_parent = sizeable & (explained > (1 + _EXPLAINED) * b)
        # Where most explain each other, as under a Gaussian process, all are effects.
        is_parent &= 2 * is_parent.sum() <= sizeable.sum()
        effects = np.flatnonzero(sizeable & ~is_parent & ~spared)
        if not len(effects):
            return None
        strength = np.where(funnel.affected & ~scales, 1 + coupling, coupling)
        strength[effects] = strength[funnel.scale.column] = 0
        parents = np.argsort(-strength)[: min(_BLOCK * 4, _MOST_COUPLINGS // len(effects))]
        parents = np.sort(parents[strength[parents] > _LEAST_COUPLING])
        terms, slopes = self._means(funnel, effects, parents, scales)
        if not np.isfinite(terms).all():
            return None
        is_bent = np.abs(terms[2]).max() > _EXACT
        a, b = np.maximum(a[effects], 0), b[effects]
        centre, unit, turned = self.centre[effects], self.unit[effects], None
        if len(columns) <= _BLOCK:
            own = np.ix_(np.searchsorted(columns, effects), effects)
            turned = _diagonalised(by_one[own], by_w[own])
        if turned is None:
            a, b, terms, slopes, basis = a / unit**2, b / unit**2, terms / unit, slopes / unit, None
            terms[:2] += centre * np.array([a, b])
        else:
            a, b, axes = turned
            terms, slopes, basis = terms @ axes, slopes @ axes, axes.T * unit
        intercepts, bend = terms[:2] - self.centre[parents] @ slopes, terms[2] if is_bent else None
        return Hierarchical(
            funnel.scale, effects, a, b, parents, intercepts, slopes, bend, basis, centre
        )

    def couplings(self, rows: Array) -> Array:
        """The size of these rows of the Hessian at a few draws, like partial correlations."""
        steps = (np.arange(len(self.unit)) == rows[:, None]) * self.unit
        x = self._few_draws[:, None] + np.vstack([steps, 0 * self.unit])
        slopes = self._slopes(x.reshape(-1, len(self.unit))).reshape(x.shape)
        return np.asarray(np.nan_to_num(np.abs(slopes[:, :-1] - slopes[:, -1:])).mean(axis=0))

    @property
    def _few_draws(self) -> Array:
        return self.x[:: -(-len(self.x) // 4)]

    def _keep_up(
        self, scale: Scale, levels: Array, signs: Array, bends: Array, own: Array
    ) -> Array:
        """The coordinates whose `bends` go on growing as `own` says, well down the neck.

        Others follow the scale a little, as through a child in common. Over the draws' range they
        can pass for weak effects, which a layer would then squeeze for no reason.
        """
        edge, step = np.argmax(scale.weight(levels)[0]), _DEEPER / scale.exponent
        deep = levels[[edge]] * np.exp(step) if scale.link == "plain" else levels[[edge]] + step
        growth = self._bends(scale.column, deep, signs[None])[0, 0] * signs - bends[edge]
        expected = own * (scale.weight(deep)[0] - scale.weight(levels[[edge]])[0])
        return np.asarray(~(growth * expected < expected**2 / 2))

    def _shaping(self, funnel: Funnel, b: Array) -> Array:
        """The few coordinates, such as a correlation, in which the effects' prior is not quadratic.

        Their rows of B differ from draw to draw, and those of effects and their means do not.
        """
        levels, column = funnel.levels[[1, 3, -2]], funnel.scale.column
        signs = self.rng.choice([-1.0, 1.0], (1, len(b))) * (b > 0)
        rows = [
            _by_power(
                funnel.scale,
                levels,
                self._bends(column, levels, signs, about),
                crossed=funnel.crossed,
            )[1, 0]
            for about in self._few_draws
        ]
        varies = (np.std(rows, axis=0) > b / 2) & (b > 0)
        return np.asarray(varies & (varies.sum() <= _MOST_SHAPING))

    def _means(
        self, funnel: Funnel, effects: Array, parents: Array, scales: Array
    ) -> tuple[Array, Array]:
        """m₀, m₁ and m₂ at the centre, and the slopes of the first two in the parents."""
        levels = funnel.levels[[1, 3, -2]]
        gradients = self._slopes(self._at(funnel.scale.column, levels))[:, effects]
        slopes = np.zeros((2, len(parents), len(effects)))
        for start in range(0, len(parents), _BLOCK):
            rows = parents[start : start + _BLOCK]
            both = np.array(self._hessians(funnel, rows))[..., effects]
            both[1, scales[rows]] = 0
            slopes[:, start : start + _BLOCK] = -both / self.unit[rows, None]
        return _by_power(funnel.scale, levels, gradients, crossed=True), slopes

    def _hessians(self, funnel: Funnel, rows: Array) -> tuple[Array, Array]:
        """These rows of A and of B; 0 where a wall is in the way."""
        levels = funnel.levels[[1, 3, -2] if funnel.crossed else [1, -2]]
        bends = self._bends(funnel.scale.column, levels, np.arange(len(self.unit)) == rows[:, None])
        by_one, by_w = _by_power(funnel.scale, levels, bends, crossed=funnel.crossed)[:2]
        usable = np.isfinite(by_w)
        return np.where(usable, by_one, 0), np.where(usable, by_w, 0)

    def _bends(self, column: int, levels: Array, steps: Array, about: Array | None = None) -> Array:
        """The negative Hessian times each step, at each level: `(levels, steps, d)`."""
        offsets = np.multiply.outer([-1, 1], steps * self.unit)
        x = self._at(column, levels, about)[:, None, None] + offsets
        slopes = self._slopes(x.reshape(-1, len(self.unit))).reshape(x.shape)
        return np.asarray((slopes[:, 0] - slopes[:, 1]) / 2)

    def _at(self, column: int, levels: Array, about: Array | None = None) -> Array:
        x = np.tile(self.centre if about is None else about, (len(levels), 1))
        x[:, column] = levels
        return x

    def _slopes(self, x: Array) -> Array:
        return np.asarray(self.gradient(x) * self.unit)

    def gradient(self, x: Array) -> Array:
        """The gradient at any batch of points, which is counted."""
        self.cost += len(x)
        with self.view.probing():
            # A view that differs from chain to chain is probed as the first chain sees it.
            return np.asarray(self.view.select(np.zeros(len(x), int)).gradient(x))

    def log_density(self, x: Array) -> Array:
        """The log density, as `gradient` sees it."""
        with self.view.probing():
            return self.view.select(np.zeros(len(x), int)).log_density(x)


def _by_power(scale: Scale, levels: Array, values: Array, *, crossed: bool) -> Array:
    """The coefficients of 1, w and perhaps √w, in values that have a row for each level."""
    powers = scale.weight(levels)[0][:, None] ** np.array([0, 1, 0.5][: 2 + crossed])
    size = powers.max(axis=1)  # rounding grows with w
    return np.tensordot(np.linalg.pinv(powers / size[:, None]) / size, values, axes=1)


def _shares(rows: Array, diagonal: Array) -> Array:
    """Σᵢ Hᵢⱼ² / Hᵢᵢ over the rows with curvature: the precision of j that they account for."""
    curved = diagonal > _EXACT * np.abs(diagonal).max()
    return np.asarray((1 / diagonal[curved]) @ rows[curved] ** 2)


def _scale_for(
    column: int, levels: Array, bends: Array, sign: float, *, exact: bool
) -> tuple[Scale, bool]:
    """The weight in which `bends` are most nearly linear, and whether that needs √w too.

    An `exact` law is sought first. It is one that holds for the coordinates that make up most of
    the change. The rest of the model may depend on the scale in any way.
    """
    centre, width = float(levels[len(levels) // 2]), float(np.ptp(levels)) / 2
    bends = bends - bends.mean(axis=0)
    sizes = np.sum(bends**2, axis=0)
    order = np.argsort(-sizes)[:_BLOCK]
    bends, sizes = bends[:, order], sizes[order]

    def fit(link: str, exponents: Array, powers: list[float], share: float) -> tuple[float, Scale]:
        """The best exponent, by the relative misfit that `share` of the change is within."""
        values = LINKS[link](levels, centre, width)[0]
        exponents = exponents * sign * np.sign(values[-1] - values[0])
        logs = exponents[:, None] * (values - values[len(levels) // 2])
        terms = np.exp(np.nan_to_num(logs).clip(-_STEEPEST, _STEEPEST)[..., None] * powers)
        axes = np.asarray(np.linalg.qr(terms - terms.mean(axis=1, keepdims=True))[0])
        misfits = np.nan_to_num(np.sum((bends - axes @ (axes.mT @ bends)) ** 2, axis=1) / sizes)
        weights = np.broadcast_to(sizes, misfits.shape)
        misfit = np.quantile(misfits, share, axis=1, weights=weights, method="inverted_cdf")
        return misfit.min(), Scale(column, link, float(exponents[misfit.argmin()]), centre, width)

    inexact = fit("saturating", np.geomspace(0.2, 8, len(_GRID)), [1.0], 1 / 2)[1], False
    if not exact:
        return inexact
    for powers in ([1.0], [1.0, 0.5]):
        for link in ("log", "logit", "plain"):
            misfit, scale = fit(link, _EXPONENTS, powers, _EXPLAINED)
            # Two powers fit almost anything over a short range, so they must fit more closely.
            if misfit < (_EXACT**2 if len(powers) == 1 else _EXACT**3):
                return scale, len(powers) > 1
    # So must an exponent that is free, as for a log scale in units of its own.
    exponent, ratio = 1 / width, _STEEPEST
    while ratio > 1 + _EXACT**2:
        misfit, scale = fit("log", exponent * ratio**_GRID, [1.0], _EXPLAINED)
        exponent, ratio = abs(scale.exponent), ratio ** (_GRID[1] - _GRID[0])
    return (scale, False) if misfit < _EXACT**3 and exponent * width > 1 / _STEEPEST else inexact


def _diagonalised(by_one: Array, by_w: Array) -> tuple[Array, Array, Array] | None:
    """a, b and the basis in which A and B are both diagonal, unless they nearly are already."""
    by_w, total = (by_w + by_w.T) / 2, (by_one + by_w + by_one.T + by_w.T) / 2
    shared = [np.mean(_shares(each, np.diag(each)) / np.diag(each)) - 1 for each in (total, by_w)]
    if max(shared) < _LEAST_COUPLING:
        return None
    try:
        b, basis = linalg.eigh(by_w, total)
    except linalg.LinAlgError:
        return None
    b = b.clip(0, 1)
    return 1 - b, b, basis
