"""Coordinates z in which a distribution is the standard normal, or roughly like it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np
from numpy.random import Generator

from mcframe.core.target import Distribution
from mcframe.core.types import Array, Points
from mcframe.distributions.coverage import checked_draws
from mcframe.distributions.from_uniform import map_normals, normal_reach
from mcframe.evaluation.evaluator import Evaluator
from mcframe.evaluation.mapped_view import unconstrained
from mcframe.evaluation.views import TargetView


class Coordinates(ABC):
    """A distribution as a function of z, `(n, dimension)`.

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
        """Which coordinates are `Turns`."""
        return np.zeros(self.dimension, dtype=bool)


class Standard(Coordinates):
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
        return np.asarray(((z < self._reach[0]) | (z > self._reach[1])).any(axis=1))


class Scaled(Coordinates):
    """The space's unconstrained coordinates, centred and scaled by their quartiles.

    They are then drawn in by asinh, so that a Gaussian can follow even a power-law tail.
    """

    def __init__(self, distribution: Distribution) -> None:
        self._distribution, self._view = (
            distribution,
            unconstrained(TargetView(Evaluator(distribution))),
        )
        self.dimension, self.normalized = distribution.space.dimension, distribution.normalized
        # Its own generator makes these the same in a resumed run.
        u = self._view.inward(checked_draws(np.random.default_rng(0), distribution, 2000))
        low, self._centre, high = np.quantile(u, [0.25, 0.5, 0.75], axis=0)
        self._scale = np.where(high > low, (high - low) / 1.349, 1.0)

    def draw(self, rng: Generator, n: int) -> Array:
        u = self._view.inward(checked_draws(rng, self._distribution, n))
        result: Array = np.arcsinh((u - self._centre) / self._scale)
        return result

    def log_density(self, z: Array) -> Array:
        u = self._centre + self._scale * np.sinh(z)
        log_slopes = np.logaddexp(z, -z) + np.log(self._scale / 2)
        result: Array = np.fmax(self._view.log_density(u) + log_slopes.sum(axis=1), -np.inf)
        return result

    def points(self, z: Array) -> Points:
        return self._view.outward(self._centre + self._scale * np.sinh(z))[0]


class Turns(Coordinates):
    """Angles from `low` to `high`, as fractions of a turn. z and z + 1 are the same point."""

    def __init__(self, distribution: Distribution, low: Array, high: Array) -> None:
        self._distribution, self._evaluator = distribution, Evaluator(distribution)
        self.dimension, self.normalized = distribution.space.dimension, distribution.normalized
        self._low, self._period = low, np.broadcast_to(high - low, distribution.space.shape)

    def draw(self, rng: Generator, n: int) -> Array:
        x = checked_draws(rng, self._distribution, n)
        return np.reshape((x - self._low) / self._period, (n, -1))

    def log_density(self, z: Array) -> Array:
        return np.asarray(self._evaluator.log_density(self.points(z)) + np.log(self._period).sum())

    def points(self, z: Array) -> Points:
        return self._low + self._period * (z % 1).reshape(len(z), *self._period.shape)

    @property
    def angles(self) -> Array:
        return np.ones(self.dimension, dtype=bool)


class Joined(Coordinates):
    """Those of independent variables by name, side by side."""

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
