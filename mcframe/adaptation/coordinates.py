"""Learning coordinates in which a target is nearly a standard normal.

From the target inward: a hierarchical layer for each funnel, a marginal one for skew, and a linear
one. A layer is kept only if it lowers the Fisher divergence of the draws from a normal.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from mcframe.adaptation.funnels import Prober
from mcframe.adaptation.mass_matrix import sd_of
from mcframe.adaptation.transforms.hierarchical import Hierarchical
from mcframe.adaptation.transforms.marginal import fit_marginal
from mcframe.adaptation.transforms.transform import Composed, Transform, Transformed
from mcframe.core.types import Array
from mcframe.core.views import View

_TANGLED = 1.15  # the tension of a scale above which a second layer is tried
_EASED = 0.8  # what a hierarchical layer must leave of its scale's tension, at most
_LOOSE = 2.0  # bending a coordinate of more tension would bend the ridge that it lies on
_MOST_BENT = 16
_SKEWED = 0.4


class Sample(NamedTuple):
    """Draws `(n, d)` and their gradients, in the working coordinates of `layers`."""

    x: Array
    gradients: Array
    layers: tuple[Transform, ...] = ()

    def through(self, *layers: Transform) -> "Sample":
        """The same beyond more layers."""
        return Sample(*Composed(layers).pulled(self.x, self.gradients), self.layers + layers)

    def tension(self) -> Array:
        """sd(x) sd(∇log p) of each coordinate: 1 if it is normal and independent, and else more.

        Twice the sum of the excesses is the Fisher divergence, after the best diagonal map.
        """
        return np.asarray(np.nan_to_num(sd_of(self.x) * sd_of(self.gradients), nan=np.inf))


def without_funnels(
    rng: Generator, view: View, sample: Sample, *, settled: bool
) -> tuple[Sample, int]:
    """The sample beyond a layer for each funnel that is found, and the gradients that this took.

    A layer is exact in its neck only if no layer nearer the target moves its effects or their
    means. So larger funnels come first, as leaves do before their parents, and spare the effects
    of deeper ones. A second round takes what is left, such as the means' own funnel.
    """
    prober, cost = Prober(rng, view, sample.x, sample.gradients), 0
    tension = sample.tension()
    # Far from the mass, much looks like a funnel that follows no exact law.
    funnels = [each for each in prober.funnels() if settled or each.exact]
    scales = np.isin(np.arange(len(tension)), [funnel.scale.column for funnel in funnels])
    for turn, first in enumerate(funnels * (1 + settled)):
        column = first.scale.column
        if turn >= len(funnels) and tension[column] < _TANGLED:
            continue
        deeper = [each.affected for each in funnels[turn + 1 :] if each.depth > first.depth]
        funnel = prober.funnel(column) if sample.layers or turn >= len(funnels) else first
        layer = funnel and prober.layer(funnel, scales, np.any([scales, *deeper], axis=0))
        if layer is None:
            continue
        trial = sample.through(layer)
        eased = trial.tension()
        if eased[column] < _EASED * tension[column] and eased.sum() < tension.sum():
            sample, tension, cost = trial, eased, cost + prober.cost
            inner = Transformed(view, Composed(sample.layers))
            prober = Prober(rng, inner, sample.x, sample.gradients)
    return sample, cost + prober.cost


def without_skew(sample: Sample, draws: Array, effective: float) -> Sample:
    """The sample beyond a marginal layer, if one helps. It is fitted to all `draws`."""
    z, tension = Composed(sample.layers).inverse(draws), sample.tension()
    standard = (z - z.mean(axis=0)) / sd_of(z)
    skew = np.abs(np.einsum("ij,ij,ij->j", standard, standard, standard)) / len(z)
    skew = np.where(tension < _LOOSE, skew, 0)
    allowed = (skew > _SKEWED) & (skew >= np.sort(skew)[-_MOST_BENT:][0])
    layer = fit_marginal(z, effective, allowed) if allowed.any() else None
    if layer is None:
        return sample
    trial = sample.through(layer)
    return trial if trial.tension().sum() < tension.sum() else sample


def scales_in(layers: tuple[Transform, ...]) -> list[int]:
    """The coordinates that hierarchical layers treat as scales."""
    return sorted({each.scale.column for each in layers if isinstance(each, Hierarchical)})
