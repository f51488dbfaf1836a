"""The Crank-Nicolson proposal."""

from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.adaptation.adapter import parameters_of
from mcframe.adaptation.mixture.mixture_fit import MixtureFit
from mcframe.adaptation.mixture.move_shares import MoveShares
from mcframe.adaptation.self_tuning import SelfTuningProposal
from mcframe.adaptation.stage import Stage
from mcframe.adaptation.staged import Staged
from mcframe.core.errors import InputError
from mcframe.core.types import Array
from mcframe.inputs.validation import as_positive
from mcframe.proposals.pcn.fitted_mixture import FittedMixture
from mcframe.proposals.scale import as_root, require_dimension
from mcframe.statistics import covariance_factors as roots


def _as_step(step: float | None) -> float | None:
    if step is not None and as_positive(step, "CrankNicolson's step") > 1:
        raise InputError(f"CrankNicolson's step must be at most 1, not {step!r}.")
    return step


def _as_mean(mean: Any) -> Array | None:
    if mean is None:
        return None
    array = np.array(mean, ndmin=1)
    if array.dtype.kind not in "fiu" or array.ndim > 1 or not np.isfinite(array).all():
        raise InputError(f"CrankNicolson's mean must be a number or a vector, not {mean!r}.")
    return array.astype(float)


@attrs.frozen(eq=False)
class CrankNicolson(SelfTuningProposal):
    """pCN: step toward a fresh draw from a reference q: y = m + √(1 - β²)(x - m) + β·noise.

    The step leaves q invariant, so the Hastings term is log q(x) - log q(y), and the closer q is
    to the target, the longer the step can be (Cotter, Roberts, Stuart and White 2013).

    With neither `mean` nor `scale`, q is a mixture of Student-t distributions that is fitted in
    burn-in, and independence proposals from it are mixed in as far as they are accepted. With
    either, q is that Gaussian, in unconstrained coordinates, and nothing is tuned.

    Args:
        step: β, above 0 and at most 1. By default it is tuned, or 0.5 for a given Gaussian.
        mean: The Gaussian's mean; 0 by default.
        scale: Its standard deviation, a vector of them, or its covariance; 1 by default.
    """

    step: float | None = attrs.field(default=None, converter=_as_step)
    mean: Array | None = attrs.field(default=None, kw_only=True, converter=_as_mean)
    scale: Any = attrs.field(default=None, kw_only=True)
    _root: Array = attrs.field(init=False, repr=False)
    _inverse: Array = attrs.field(init=False, repr=False)

    unconstrained = True

    @_root.default
    def _root_of_scale(self) -> Array:
        root = as_root(1 if self.scale is None else self.scale, "CrankNicolson's scale")
        return np.array(root, dtype=float, ndmin=1)

    @_inverse.default
    def _inverse_of_root(self) -> Array:
        return roots.invert(self._root)

    def propose(self, rng: Generator, x: Array) -> tuple[Array, Array]:
        if self._tunes:
            mixture: FittedMixture = parameters_of(self) or FittedMixture.untuned(
                x.shape[1], self.step
            )
            return mixture.propose(rng, x)
        mean, step = np.zeros(1) if self.mean is None else self.mean, self.step or 0.5
        for name, given in (("mean", mean), ("scale", self._root)):
            if given.shape != (1,):
                require_dimension(given, x, f"CrankNicolson's {name}")
        here = roots.stretch(self._inverse, x - mean)
        there = np.sqrt(1 - step**2) * here + step * rng.standard_normal(x.shape)
        return mean + roots.stretch(self._root, there), (
            np.vecdot(there, there) - np.vecdot(here, here)
        ) / 2

    @property
    def lockstep(self) -> bool:  # type: ignore[override]
        return bool((mixture := parameters_of(self)) and mixture.lockstep)

    def _untuned_parameters(self, dimension: int) -> FittedMixture | None:
        return FittedMixture.untuned(dimension, self.step) if self._tunes else None

    def _staged_burn_in(self, dimension: int) -> Staged | None:
        return Staged([Stage(self, [MixtureFit(), MoveShares()])]) if self._tunes else None

    @property
    def _tunes(self) -> bool:
        return self.mean is None and self.scale is None
