"""Coordinates z in which a distribution is the standard normal, or roughly like it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator

from mcframe.core import points
from mcframe.core.calling import call_on_batch
from mcframe.core.errors import InputError
from mcframe.core.evaluator import Evaluator, Tally
from mcframe.core.returned import as_array
from mcframe.core.target import Distribution
from mcframe.core.types import Array, Points
from mcframe.core.views import Guarded, Unconstrained
from mcframe.distributions.coverage import checked_draws
from mcframe.distributions.from_uniform import map_normals, normal_reach


class Score:
    """The user's score, checked and counted. NaN is a counted `-inf`."""

    def __init__(self, function: Callable[[Points], Any], tally: Tally) -> None:
        self.function, self.tally = function, tally

    def __call__(self, x: Points) -> Array:
        n = points.count(x)
        self.tally.evaluations += n
        values = as_array(call_on_batch(self.function, x), "The score")
        if values.shape != (n,) or values.dtype.kind not in "biuf":
            raise InputError(
                f"The score returned {values.dtype} of shape {values.shape} for a batch of {n} "
                "points. It must return a number for each: write x[:, 0] for x[0], and sum with "
                "axis=1."
            )
        self.tally.count_nans(np.isnan(values), x)
        result: Array = np.fmax(values.astype(float), -np.inf)
        return result


class Coordinates(ABC):
    """A distribution and its score as functions of z, `(n, dimension)`.

    Attributes:
        normalized: Whether `log_density` integrates to 1.
        standard: Whether z is exactly standard normal.
    """

    dimension: int
    normalized = True
    standard = False

    def __init__(self, distribution: Distribution, score: Score) -> None:
        self.distribution, self._score = distribution, score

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

    def score(self, z: Array, possible: Array, x: Points | None = None) -> Array:
        """The score where z is `possible`, and `-inf` elsewhere. `x` saves finding the points."""
        scores = np.full(len(z), -np.inf)
        if possible.any():
            chosen = self.points(z[possible]) if x is None else points.take(x, possible)
            scores[possible] = self._score(chosen)
        return scores


class Standard(Coordinates):
    """Normal numbers, mapped through the distribution's `from_uniform`."""

    standard = True

    def __init__(self, distribution: Distribution, score: Score) -> None:
        super().__init__(distribution, score)
        self.dimension = distribution.uniforms
        self._reach = normal_reach(distribution)

    def draw(self, rng: Generator, n: int) -> Array:
        return rng.standard_normal((n, self.dimension))

    def log_density(self, z: Array) -> Array:
        result: Array = -0.5 * (np.vecdot(z, z) + self.dimension * math.log(2 * math.pi))
        return result

    def points(self, z: Array) -> Points:
        return map_normals(self.distribution, z)

    def imprecise(self, z: Array) -> Array:
        return np.asarray(((z < self._reach[0]) | (z > self._reach[1])).any(axis=1))


class Scaled(Coordinates):
    """The space's unconstrained coordinates, centred and scaled by their quartiles.

    They are then drawn in by asinh, so that a Gaussian can follow even a power-law tail.
    """

    def __init__(self, distribution: Distribution, score: Score) -> None:
        super().__init__(distribution, score)
        self.dimension, self.normalized = distribution.space.dimension, distribution.normalized
        self._view = Unconstrained(Guarded(Evaluator(distribution)))
        # Its own generator makes these the same in a resumed run.
        u = self._view.inward(checked_draws(np.random.default_rng(0), distribution, 2000))
        low, self._centre, high = np.quantile(u, [0.25, 0.5, 0.75], axis=0)
        self._scale = np.where(high > low, (high - low) / 1.349, 1.0)

    def draw(self, rng: Generator, n: int) -> Array:
        u = self._view.inward(checked_draws(rng, self.distribution, n))
        result: Array = np.arcsinh((u - self._centre) / self._scale)
        return result

    def log_density(self, z: Array) -> Array:
        u = self._centre + self._scale * np.sinh(z)
        log_slopes = np.logaddexp(z, -z) + np.log(self._scale / 2)
        result: Array = np.fmax(self._view.log_density(u) + log_slopes.sum(axis=1), -np.inf)
        return result

    def points(self, z: Array) -> Points:
        return self._view.outward(self._centre + self._scale * np.sinh(z))[0]
