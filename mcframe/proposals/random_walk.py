"""The Gaussian random walk."""

import copy
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.adaptation.adapter import parameters_of
from mcframe.adaptation.adaptive import (
    DEFAULT_BURN_IN,
)
from mcframe.adaptation.equilibrium import Equilibrium
from mcframe.adaptation.schedule import BurnInSchedule
from mcframe.adaptation.self_tuning import SelfTuningProposal
from mcframe.adaptation.stage import Stage
from mcframe.adaptation.staged import Staged
from mcframe.adaptation.walk_covariance import WalkCovariance
from mcframe.core.types import Array
from mcframe.proposals.scale import as_root, require_dimension
from mcframe.proposals.walk_shape import WalkShape
from mcframe.statistics import covariance_factors as roots

_NAME = "RandomWalk's scale"


def _copied(scale: Any) -> Any:
    return copy.deepcopy(scale)


@attrs.frozen(eq=False)
class RandomWalk(SelfTuningProposal):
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
            shape = parameters_of(self) or WalkShape.untuned(x.shape[1])
            return x + shape.steps(rng, len(x)), np.zeros(len(x))
        noise = rng.standard_normal(x.shape)
        if type(self._root) is float:
            return x + self._root * noise, np.zeros(len(x))
        require_dimension(self._root, x, _NAME)
        return x + roots.stretch(self._root, noise), np.zeros(len(x))

    def _untuned_parameters(self, dimension: int) -> WalkShape | None:
        return WalkShape.untuned(dimension) if self.scale is None else None

    def _staged_burn_in(self, dimension: int) -> Staged | None:
        if self.scale is not None:
            return None
        schedule = BurnInSchedule(shortest=max(DEFAULT_BURN_IN, 50 * dimension))
        return Staged(
            [Stage(self, [WalkCovariance(), Equilibrium(coordinates=False)], schedule=schedule)]
        )
