"""The abstract space."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.random import Generator

from mcframe.core.errors import InputError
from mcframe.core.types import Array, Points
from mcframe.inputs.validation import as_count
from mcframe.statistics.finite_differences import slopes

_STEP = 1e-6  # about the cube root of the rounding error, which suits a central difference


class Space(ABC):
    """The set that a target's points belong to.

    A subclass gives `shape`, `dtype`, `contains` and `initial`. A continuous one also gives
    `constrain` and `unconstrain`, and `dimension` if it has fewer free coordinates than entries.
    """

    shape: tuple[int, ...]
    dtype: Any = np.float64

    @abstractmethod
    def contains(self, x: Points) -> Array:
        """Which points of the batch belong to the space: booleans `(n,)`."""

    @abstractmethod
    def initial(self, rng: Generator, n: int) -> Points:
        """`n` scattered points of the space, to start from."""

    @property
    def continuous(self) -> bool:
        """Whether the space has a map to unconstrained coordinates."""
        return type(self).constrain is not Space.constrain

    @property
    def dimension(self) -> int:
        """The number of free coordinates."""
        return math.prod(self.shape)

    def constrain(self, u: Array) -> tuple[Points, Array]:
        """The points for unconstrained coordinates `(n, dimension)`, and log |dx/du| `(n,)`."""
        raise no_map(self)

    def unconstrain(self, x: Points) -> Array:
        """The inverse of `constrain`."""
        raise no_map(self)

    def pull_back(self, u: Array, gradient: Points) -> Array:
        """The gradient in `u` of log p(x(u)) + log |dx/du|, from that of log p in `x`.

        By default the map is differentiated by central differences.
        """
        x = self.constrain(u)[0]

        def rise(shifted: Array) -> Array:
            y, log_jacobian = self.constrain(shifted)
            terms = (np.reshape(y, (-1, *x.shape)) - x) * gradient
            return np.asarray(terms.reshape(len(shifted), -1).sum(axis=1) + log_jacobian)

        # It is the map that is differenced, not the density, and a map bends on a scale of 1.
        return slopes(rise, u, _STEP * np.hypot(1.0, u))


class Continuous(Space):
    """A space that starts its chains uniformly on (-2, 2) in unconstrained coordinates."""

    def initial(self, rng: Generator, n: int) -> Points:
        return self.constrain(rng.uniform(-2, 2, (n, self.dimension)))[0]


def as_shape(shape: int | Iterable[int]) -> tuple[int, ...]:
    """A shape from one length or several."""
    lengths = shape if isinstance(shape, Iterable) else (shape,)
    return tuple(as_count(length, "Each length of a space's shape", 1) for length in lengths)


def as_space(space: Any, owner: str) -> Space:
    """`space` itself, or an error that shows what a space looks like."""
    if not isinstance(space, Space):
        raise InputError(
            f"{owner} must be a space, such as mc.Real(3) or mc.Named(mu=mc.Real(), "
            f"tau=mc.Positive(), nu=mc.Fixed(4)), not {space!r}."
        )
    return space


def no_map(space: Space) -> InputError:
    """The error for a space that has no unconstrained coordinates."""
    return InputError(
        f"{space!r} is not continuous, so it has no unconstrained coordinates. Use a proposal "
        "that works in the space's own, such as IntegerWalk, or Gibbs with a block for each "
        "kind of variable."
    )
