"""Coordinates z in which a distribution is the standard normal, or roughly like it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core import points
from mcframe.core.target import Distribution
from mcframe.core.types import Array, Points
from mcframe.distributions.coverage import checked_draws
from mcframe.distributions.from_uniform import map_normals, marginal_scores, normal_reach
from mcframe.evaluation.evaluator import Evaluator
from mcframe.evaluation.mapped_view import Mapped
from mcframe.evaluation.views import TargetView
from mcframe.spaces import Integer, Periodic, Real, Space
from mcframe.spaces.dequantized import rounded, spread
from mcframe.spaces.variables import batch_of, variables_of
from mcframe.transforms.inversion import NO_PULL_BACK
from mcframe.transforms.linear import Linear
from mcframe.transforms.space_map import SpaceMap
from mcframe.transforms.transform import Composed, Image, Transform


class Coordinates(ABC):
    """A distribution as a function of flat real coordinates z, `(n, dimension)`.

    The function need not be invertible, and so is no `Transform`: many z give the same integer.

    Attributes:
        normalized: Whether `log_density` integrates to 1.
        standard: Whether z is exactly standard normal.
    """

    dimension: int
    normalized = True
    standard = False

    @abstractmethod
    def draw(self, rng: Generator, n: int) -> Array:
        """Exact draws of z."""

    @abstractmethod
    def log_density(self, z: Array) -> Array:
        """The log density of z."""

    @abstractmethod
    def points(self, z: Array) -> Points:
        """The distribution's own points."""

    def imprecise(self, z: Array) -> Array:
        """Which of z lie so far out that their points are mostly rounding error."""
        return np.zeros(len(z), dtype=bool)

    @property
    def angles(self) -> Array:
        """Which coordinates are angles, measured in turns."""
        return np.zeros(self.dimension, dtype=bool)


class NormalScores(Coordinates):
    """Normal numbers, mapped through the distribution's `from_uniform`."""

    standard = True

    def __init__(self, distribution: Distribution) -> None:
        self._distribution, self.dimension = distribution, distribution.uniforms
        self._reach = normal_reach(distribution)

    def draw(self, rng: Generator, n: int) -> Array:
        return rng.standard_normal((n, self.dimension))

    def log_density(self, z: Array) -> Array:
        result: Array = -0.5 * (np.vecdot(z, z) + self.dimension * math.log(2 * math.pi))
        return result

    def points(self, z: Array) -> Points:
        return map_normals(self._distribution, z)

    def imprecise(self, z: Array) -> Array:
        z = marginal_scores(self._distribution, z)
        return np.asarray(((z < self._reach[0]) | (z > self._reach[1])).any(axis=1))


def imprecision_warnings(share: float) -> list[str]:
    """The warning for a posterior with this share of its mass at `imprecise` points."""
    if share <= 0.01:
        return []
    return [
        "The posterior lies so far into the prior's tail that from_uniform cannot resolve it, so "
        "the result may be biased. Use a wider prior."
    ]


class MappedPrior(Coordinates):
    """The working coordinates of a map onto the distribution's space."""

    def __init__(self, distribution: Distribution, transform: Transform) -> None:
        self._distribution, self._transform = distribution, transform
        self._view = Mapped(TargetView(Evaluator(distribution)), transform)
        self.dimension, self.normalized = distribution.space.dimension, distribution.normalized

    def draw(self, rng: Generator, n: int) -> Array:
        return self._transform.inverse(checked_draws(rng, self._distribution, n))

    def log_density(self, z: Array) -> Array:
        return self._view.log_density(z)

    def points(self, z: Array) -> Points:
        return self._transform.forward(z)[0]

    @property
    def angles(self) -> Array:
        return np.full(self.dimension, isinstance(self._transform, Turns))


@attrs.frozen(eq=False)
class Turns(Transform):
    """From fractions of a turn to the angles of `space`. z and z + 1 are the same point."""

    space: Periodic

    def forward(self, z: Array) -> Image:
        period = np.broadcast_to(self.space.high - self.space.low, self.space.shape)
        x = self.space.low + period * (z % 1).reshape(len(z), *period.shape)
        return x, np.log(period).sum(), NO_PULL_BACK

    def inverse(self, x: Array) -> Array:
        return np.reshape((x - self.space.low) / (self.space.high - self.space.low), (len(x), -1))


class Sinh(Transform):
    """x = sinh(z), so that a Gaussian in z can follow even a power-law tail in x."""

    def forward(self, z: Array) -> Image:
        return np.sinh(z), (np.logaddexp(z, -z) - math.log(2)).sum(axis=1), NO_PULL_BACK

    def inverse(self, x: Array) -> Array:
        return np.asarray(np.arcsinh(x))


@attrs.frozen(eq=False)
class Dequantized(Distribution):
    """A distribution with integers, in flat real coordinates where k is spread over k ± 1/2."""

    distribution: Distribution

    @property
    def space(self) -> Space:  # type: ignore[override]
        return Real(self.distribution.space.dimension)

    @property
    def normalized(self) -> bool:  # type: ignore[override]
        return self.distribution.normalized

    def draw(self, rng: Generator, n: int) -> Array:
        x = points.by_name(checked_draws(rng, self.distribution, n))
        return spread(rng, variables_of(self.distribution.space), x, {})

    def log_density(self, x: Array) -> Array:
        own, log_jacobian = self.rounded(x)
        return np.asarray(Evaluator(self.distribution).log_density(own) + log_jacobian)

    def rounded(self, u: Array) -> tuple[Points, Array]:
        """The distribution's own points, and the log Jacobian of their continuous variables."""
        arrays, log_jacobian = rounded(variables_of(self.distribution.space), u, {})
        return batch_of(self.distribution.space, arrays), log_jacobian


class RoundedPrior(MappedPrior):
    """The working coordinates of a map onto a `Dequantized` distribution."""

    _distribution: Dequantized

    def points(self, z: Array) -> Points:
        return self._distribution.rounded(super().points(z))[0]


def has_flat_coordinates(space: Space) -> bool:
    """Whether each variable is continuous or an integer, as `scaled_by_quartiles` needs."""
    return all(p.continuous or isinstance(p, Integer) for p in variables_of(space).values())


def scaled_by_quartiles(distribution: Distribution) -> MappedPrior:
    """The asinh of the unconstrained coordinates, once their quartiles have standardised them."""
    kind = MappedPrior
    if not distribution.space.continuous:
        kind, distribution = RoundedPrior, Dequantized(distribution)
    to_space = SpaceMap(distribution.space)
    # Its own generator makes these the same in a resumed run.
    with np.errstate(all="ignore"):
        u = to_space.inverse(checked_draws(np.random.default_rng(0), distribution, 2000))
    if (finite := np.isfinite(u).all(axis=1)).any():  # The others have rounded onto a bound.
        u = u[finite]
    low, centre, high = np.quantile(u, [0.25, 0.5, 0.75], axis=0)
    scale = np.where(high > low, (high - low) / 1.349, 1.0)
    return kind(distribution, Composed((to_space, Linear(centre, scale), Sinh())))


class Joined(Coordinates):
    """The coordinates of independent variables, side by side."""

    def __init__(self, parts: Mapping[str, Coordinates]) -> None:
        self._parts = parts
        self._ends = np.cumsum([part.dimension for part in parts.values()])
        self.dimension = int(self._ends[-1])
        self.normalized = all(part.normalized for part in parts.values())

    def draw(self, rng: Generator, n: int) -> Array:
        return np.hstack([part.draw(rng, n) for part in self._parts.values()])

    def log_density(self, z: Array) -> Array:
        return np.asarray(sum(part.log_density(own) for part, own in self._shared(z)))

    def points(self, z: Array) -> Points:
        return dict(zip(self._parts, (p.points(own) for p, own in self._shared(z)), strict=True))

    def imprecise(self, z: Array) -> Array:
        return np.asarray(np.any([part.imprecise(own) for part, own in self._shared(z)], axis=0))

    @property
    def angles(self) -> Array:
        return np.concatenate([part.angles for part in self._parts.values()])

    def _shared(self, z: Array) -> list[tuple[Coordinates, Array]]:
        parts = zip(self._parts.values(), self._ends, strict=True)
        return [(part, z[:, end - part.dimension : end]) for part, end in parts]
