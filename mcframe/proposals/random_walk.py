"""The Gaussian random walk."""

from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core.errors import InputError
from mcframe.core.kernel import Proposal
from mcframe.core.points import read_only
from mcframe.core.state import Window
from mcframe.core.target import Target
from mcframe.core.types import Array
from mcframe.proposals.scale import as_scale, require_dimension
from mcframe.proposals.tuned_walk import TunedWalk

_NAME = "RandomWalk's scale"


def _as_scale_or_covariance(value: Any) -> Any:
    if value is None:
        return None
    return (
        read_only(np.array(value, dtype=float)) if np.ndim(value) == 2 else as_scale(value, _NAME)
    )


@attrs.frozen(eq=False)
class RandomWalk(Proposal):
    """Add Gaussian noise in unconstrained coordinates.

    Args:
        scale: A standard deviation, a vector of them, or a covariance matrix; any of these is
            left alone. None: the size and the covariance are tuned in burn-in.
    """

    scale: Any = attrs.field(default=None, converter=_as_scale_or_covariance)
    _factor: Array | None = attrs.field(init=False, repr=False)

    unconstrained = True

    @_factor.default
    def _cholesky(self) -> Array | None:
        if np.ndim(self.scale) < 2:
            return None
        try:
            factor = np.linalg.cholesky(self.scale)
            sd = np.sqrt(np.diag(self.scale))
            if np.all(np.abs(self.scale - self.scale.T) <= 1e-6 * np.outer(sd, sd)):
                return factor
        except np.linalg.LinAlgError:
            pass
        raise InputError(
            f"A matrix as {_NAME} is a covariance, so it must be symmetric and positive definite. "
            f"This one is not:\n{self.scale}"
        )

    def propose(self, rng: Generator, x: Array) -> tuple[Array, Array]:
        if self.scale is None:
            return TunedWalk.untuned(x.shape[1]).propose(rng, x)
        if type(self.scale) is not float:
            require_dimension(self.scale, x, _NAME)
        noise = rng.standard_normal(x.shape)
        step = self.scale * noise if self._factor is None else noise @ self._factor.T
        return x + step, np.zeros(len(x))

    def adapt(self, rng: Generator, target: Target, window: Window) -> Proposal:
        if self.scale is not None:
            return self
        return TunedWalk.untuned(window.position.shape[-1]).adapt(rng, target, window)

    @property
    def _tunes(self) -> bool:
        return self.scale is None
