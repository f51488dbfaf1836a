"""The Gaussian random walk."""

import copy
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.adaptation.adaptive import AdaptiveProposal, Plan
from mcframe.adaptation.first_scales import first_scales
from mcframe.core.kernel import Proposal
from mcframe.core.state import Window
from mcframe.core.target import Target
from mcframe.core.types import Array
from mcframe.evaluation.views import View, as_view
from mcframe.proposals.scale import as_root, require_dimension
from mcframe.proposals.tuned_walk import TunedWalk
from mcframe.statistics import covariance_factors as roots

_NAME = "RandomWalk's scale"


def _copied(scale: Any) -> Any:
    return copy.deepcopy(scale)


@attrs.frozen(eq=False)
class RandomWalk(AdaptiveProposal):
    """Add Gaussian noise in unconstrained coordinates.

    Args:
        scale: A standard deviation, a vector of them, or a covariance matrix; any of these is
            left alone. None: the size and the covariance are tuned in burn-in.
    """

    scale: Any = attrs.field(default=None, converter=_copied)
    _root: Any = attrs.field(init=False, repr=False)

    unconstrained = True

    @_root.default
    def _root_of_scale(self) -> Any:
        return None if self.scale is None else as_root(self.scale, _NAME)

    def propose(self, rng: Generator, x: Array) -> tuple[Array, Array]:
        if self._root is None:
            return TunedWalk.untuned(x.shape[1]).propose(rng, x)
        noise = rng.standard_normal(x.shape)
        if type(self._root) is float:
            return x + self._root * noise, np.zeros(len(x))
        require_dimension(self._root, x, _NAME)
        return x + roots.stretch(self._root, noise), np.zeros(len(x))

    def adapt(self, rng: Generator, target: Target, window: Window) -> Proposal:
        if self.scale is not None:
            return self
        untuned, scales = (
            TunedWalk.untuned(window.position.shape[-1]),
            first_scales(as_view(target), window.position[:, -1]),
        )
        if np.any(scales != 1):
            return attrs.evolve(untuned, factor=untuned.factor * scales)
        return untuned.adapt(rng, target, window)

    def plan_burn_in(self, view: View, elapsed: int) -> Plan:
        return Plan(tunes=self.scale is None)
