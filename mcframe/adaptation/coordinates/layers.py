"""Choosing the layers of a learned map.

From the target inward: a hierarchical layer for each funnel, a conditional one for what the scales
still bend, a marginal one for skew, and a linear one. A layer is kept only if it lowers the Fisher
divergence of the draws from a normal.
"""

import itertools
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import sparse
from scipy.sparse import csgraph

from mcframe.adaptation.coordinates.conditional_fit import fit_conditional
from mcframe.adaptation.coordinates.funnels import Funnel, Prober
from mcframe.adaptation.coordinates.neck import neck_layer
from mcframe.adaptation.mass_matrix import fisher_divergence, fit_linear, sd_of
from mcframe.core.types import Array
from mcframe.evaluation.mapped_view import Mapped
from mcframe.evaluation.views import View
from mcframe.transforms.conditional import Conditional
from mcframe.transforms.hierarchical import Hierarchical
from mcframe.transforms.marginal import fit_marginal
from mcframe.transforms.transform import Composed, Transform, pulled

_TANGLED = 1.15  # the tension of a scale above which a second layer is tried
# What a hierarchical layer must leave of its scale's tension, at most. Less is asked of an exact
# one, which also serves in a neck that the draws have not shown.
_EASED, _EASED_IF_EXACT = 0.8, 0.95
_CONDITIONAL_UP_TO = 32  # dimensions; its cost grows as their square
_CONDITIONAL_COST = 250  # gradients for each dimension, about
_COUPLED = 0.3  # the partial correlation at which two coordinates are fitted together
_LOOSE = 2.0  # bending a coordinate of more tension would bend the ridge that it lies on
_MOST_BENT = 16
_SKEWED = 0.4


class Sample(NamedTuple):
    """Draws `(n, d)` and their gradients, in the working coordinates of `layers`."""

    x: Array
    gradients: Array
    layers: tuple[Transform, ...] = ()

    def through(self, *layers: Transform) -> "Sample":
        """These draws and gradients in the working coordinates of further layers."""
        return Sample(*pulled(Composed(layers), self.x, self.gradients), self.layers + layers)

    def tension(self) -> Array:
        """sd(x) sd(∇log p) of each coordinate: 1 if it is normal and independent, and else more.

        Twice the sum of the excesses is the Fisher divergence, after the best diagonal map.
        """
        return np.asarray(np.nan_to_num(sd_of(self.x) * sd_of(self.gradients), nan=np.inf))

    def divergence(self, columns: Array | slice = slice(None)) -> float:
        """The Fisher divergence of some coordinates given the rest, after the best linear map."""
        x, gradients = self.x[:, columns], self.gradients[:, columns]
        if not x.size:
            return 0.0
        linear = fit_linear(x, gradients)
        return np.inf if linear is None else fisher_divergence(*pulled(linear, x, gradients))


def without_funnels(
    rng: Generator, view: View, plain: Sample, needed: list[int], *, settled: bool, budget: float
) -> tuple[Sample, int]:
    """The sample beyond the layers for any scales that are found, and the gradients this took.

    A `needed` scale gets an exact layer if it can, even where the draws show no gain from it. A
    conditional layer is tried only if it is expected to take no more gradients than `budget`.
    """
    prober = Prober(rng, view, plain.x, plain.gradients, needed)
    sample, cost = _standardised(prober, plain, prober.funnels(), settled=settled)
    # Where a crowd of scales stays as it is, steps stay short however a few of them are mended.
    if not settled or (prober.crowd and plain.x.shape[1] > _CONDITIONAL_UP_TO):
        return sample, cost
    # A conditional layer does the work of inexact layers, but only an exact one reaches a neck.
    exact = plain.through(*itertools.takewhile(is_exact, sample.layers))
    inner = Prober(rng, Mapped(view, Composed(exact.layers)), exact.x, exact.gradients, needed)
    for columns in _tangles(inner, exact):
        # Without a gradient, differences are taken only in these coordinates.
        share = 1 if view.has_gradient else len(columns) / plain.x.shape[1]
        if _CONDITIONAL_COST * len(columns) * share > budget:
            continue
        others = (each for each in sample.layers if not np.isin(scales_of(each), columns).any())
        base = exact.through(*(each for each in others if each not in exact.layers))
        beyond = Composed(base.layers)
        layer, more = fit_conditional(
            rng, Mapped(view, beyond), *base[:2], columns, scales_in(beyond)
        )
        cost += int(share * more)
        if (
            layer
            and (trial := base.through(layer)).divergence(columns) < sample.divergence(columns) / 2
        ):
            sample = trial
    return sample, cost + inner.cost


def _tangles(prober: Prober, sample: Sample) -> list[Array]:
    """Small groups of coordinates that pull on one another, and that no linear map makes normal."""
    if (linear := fit_linear(sample.x, sample.gradients)) is None:
        return []
    z, slopes = pulled(linear, sample.x, sample.gradients)
    misfits, d = np.var(z + slopes, axis=0), z.shape[1]
    bent = np.argsort(-misfits)[: min(np.sum(misfits > 1 / 2), _CONDITIONAL_UP_TO)]
    if not len(bent):
        return []
    rows, partners = np.nonzero(prober.couplings(bent) > _COUPLED)
    links = sparse.coo_array((np.ones(len(rows)), (bent[rows], partners)), shape=(d, d))
    labels = csgraph.connected_components(links, directed=False)[1]
    groups = (np.flatnonzero(labels == each) for each in dict.fromkeys(labels[bent]))
    return [each for each in groups if 1 < len(each) <= _CONDITIONAL_UP_TO]


def is_exact(layer: Transform) -> bool:
    """Whether a layer holds for every value of its scale, and not just where draws have been."""
    return isinstance(layer, Hierarchical) and layer.scale.exact


def _standardised(
    prober: Prober, sample: Sample, funnels: list[Funnel], *, settled: bool
) -> tuple[Sample, int]:
    """The sample beyond a hierarchical layer for each funnel that one eases, and their cost.

    A layer is exact in its neck only if no layer nearer the target moves its effects or their
    means. So larger funnels come first, as leaves do before their parents, and spare the effects
    of deeper ones. A second round takes what is left, such as the means' own funnel.
    """
    view, tension, cost, crowd = prober.view, sample.tension(), 0, prober.crowd
    scales = np.isin(np.arange(len(tension)), [funnel.scale.column for funnel in funnels])
    for turn, first in enumerate(funnels * (1 + settled)):
        column, again = first.scale.column, turn >= len(funnels)
        if again and not (sample.layers and tension[column] > _TANGLED):
            continue
        deeper = [each.affected for each in funnels[turn + 1 :] if each.depth > first.depth]
        funnel = prober.funnel(column) if sample.layers or again else first
        if funnel is None:
            continue
        spared = np.any([scales, *deeper], axis=0)
        layer = None if funnel.scale.exact or again else neck_layer(prober, funnel, scales)
        # Far from the mass, much looks like a funnel that follows no exact law.
        if layer is None and (funnel.scale.exact or (funnel.strong and settled)):
            layer = prober.layer(funnel, scales, spared)
        # Where thousands of coordinates each bend one other, to mend a few gains nothing.
        if layer is None or (column in crowd and len(layer.effects) == 1):
            continue
        trial = sample.through(layer)
        eased = trial.tension()
        most = _EASED_IF_EXACT if layer.scale.exact else _EASED
        helps = eased[column] < most * tension[column] and eased.sum() < tension.sum()
        if helps or (column in prober.needed and layer.scale.exact and not again):
            sample, tension, cost = trial, eased, cost + prober.cost
            inner = Mapped(view, Composed(sample.layers))
            prober = Prober(prober.rng, inner, sample.x, sample.gradients, prober.needed)
    return sample, cost + prober.cost


def without_skew(sample: Sample, draws: Array, effective: float, *, lighten: bool) -> Sample:
    """The sample beyond a marginal layer, if one helps. It is fitted to all `draws`."""
    z, tension = Composed(sample.layers).inverse(draws), sample.tension()
    standard = (z - z.mean(axis=0)) / sd_of(z)
    skew = np.abs(np.einsum("ij,ij,ij->j", standard, standard, standard)) / len(z)
    skew = np.where(tension < _LOOSE, skew, 0)
    allowed = (skew > _SKEWED) & (skew >= np.sort(skew)[-_MOST_BENT:][0])
    allowed[[column for each in sample.layers for column in scales_of(each)]] = True
    # A lightened tail softens a wall at which trajectories would diverge, but without a gradient
    # to follow, chains stick in it.
    few = 0 if lighten else len(tension)
    while allowed.any() and (layer := fit_marginal(z, effective, allowed, few)):
        eased = (trial := sample.through(layer)).tension()
        # A scale may owe its tension to skew alone. If it keeps it, it lies on a ridge.
        if not (ridges := allowed & (np.minimum(tension, eased) >= _LOOSE)).any():
            return trial if eased.sum() < tension.sum() else sample
        allowed &= ~ridges
    return sample


def scales_of(layer: Transform) -> list[int]:
    """The coordinates that a layer treats as scales."""
    if isinstance(layer, Hierarchical):
        return [layer.scale.column]
    return layer.scales.tolist() if isinstance(layer, Conditional) else []


def scales_in(transform: Composed) -> Array:
    """The coordinates that a learned map treats as scales."""
    return np.unique([each for layer in transform.layers for each in scales_of(layer)]).astype(int)


def effects_in(transform: Composed) -> Array:
    """The coordinates that a conditional layer takes to follow from others, and are no scales."""
    own = [each.effects for each in transform.layers if isinstance(each, Conditional)]
    return np.setdiff1d(np.concatenate([[], *own]), scales_in(transform)).astype(int)
