"""Skewed, correlated, bounded and discrete distributions, with exact draws at any temperature."""

from abc import abstractmethod

import attrs
import numpy as np
from numpy.random import Generator
from scipy.special import gammaln, logsumexp

from mcframe.core.points import rows, sum_per_point
from mcframe.core.spaces import Integer, Interval, Positive, Real, Simplex, Space
from mcframe.core.target import Distribution
from mcframe.core.types import Array


def _floats(value: object) -> Array:
    return np.array(value, dtype=float)


class Temperable(Distribution):
    """A distribution whose density, raised to any power, can be drawn from exactly."""

    @abstractmethod
    def draw_powered(self, rng: Generator, power: Array | float, n: int) -> Array:
        """`n` draws from the density to the `power`, which is a number or `(n,)`."""

    def draw(self, rng: Generator, n: int) -> Array:
        return self.draw_powered(rng, 1.0, n)


def _gammas(rng: Generator, exponents: Array, power: Array | float, n: int) -> Array:
    """Draws with the density x^(power * exponent) exp(-x)."""
    shape = 1 + np.multiply.outer(power, exponents)
    return rng.standard_gamma(shape, (n, *exponents.shape))


def _by_row(array: Array, factor: Array | float) -> Array:
    result: Array = (array.T * factor).T
    return result


@attrs.frozen(eq=False)
class Skewed(Temperable):
    """x = A z, where each z is a normal whose two halves have the scales 1 and `skew`."""

    matrix: Array = attrs.field(converter=_floats)
    skew: float
    _inverse: Array = attrs.field(init=False, repr=False)
    space: Space = attrs.field(init=False, repr=False)

    @_inverse.default
    def _invert(self) -> Array:
        return np.linalg.inv(np.atleast_2d(self.matrix))

    @space.default
    def _space(self) -> Space:
        return Real(self.matrix.shape[:1])

    def draw_powered(self, rng: Generator, power: Array | float, n: int) -> Array:
        size = (n, len(self._inverse))
        upper = rng.random(size) * (1 + self.skew) > 1
        z = np.abs(rng.standard_normal(size)) * (upper * (1 + self.skew) - 1)
        x = _by_row(z, power**-0.5) @ np.atleast_2d(self.matrix).T
        return np.reshape(x, (n, *self.space.shape))

    def log_density(self, x: Array) -> Array:
        z, pull = self._whiten(x)
        return np.asarray(-0.5 * np.einsum("nd,nd->n", z, pull))

    def gradient(self, x: Array) -> Array:
        return np.reshape(-self._whiten(x)[1] @ self._inverse, x.shape)

    def _whiten(self, x: Array) -> tuple[Array, Array]:
        z = rows(x) @ self._inverse.T
        return z, z + np.maximum(z, 0) * (self.skew**-2 - 1)


@attrs.frozen(eq=False)
class Gamma(Temperable):
    """Independent gamma variables of rate 1."""

    shapes: Array = attrs.field(converter=_floats)
    space: Space = attrs.field(init=False, repr=False)

    normalized = True

    @space.default
    def _space(self) -> Space:
        return Positive(self.shapes.shape)

    def draw_powered(self, rng: Generator, power: Array | float, n: int) -> Array:
        return _by_row(_gammas(rng, np.asarray(self.shapes - 1), power, n), 1 / power)

    def log_density(self, x: Array) -> Array:
        terms = sum_per_point((self.shapes - 1) * np.log(x) - x)
        return np.asarray(terms - gammaln(self.shapes).sum())

    def gradient(self, x: Array) -> Array:
        return np.asarray((self.shapes - 1) / x - 1)


@attrs.frozen(eq=False)
class Beta(Temperable):
    """Independent beta variables."""

    a: Array = attrs.field(converter=_floats)
    b: Array = attrs.field(converter=_floats)
    space: Space = attrs.field(init=False, repr=False)

    @space.default
    def _space(self) -> Space:
        return Interval(0, 1, self.a.shape)

    def draw_powered(self, rng: Generator, power: Array | float, n: int) -> Array:
        first, second = (_gammas(rng, np.asarray(s - 1), power, n) for s in (self.a, self.b))
        return np.asarray(first / (first + second))

    def log_density(self, x: Array) -> Array:
        return sum_per_point((self.a - 1) * np.log(x) + (self.b - 1) * np.log1p(-x))

    def gradient(self, x: Array) -> Array:
        return np.asarray((self.a - 1) / x - (self.b - 1) / (1 - x))


@attrs.frozen(eq=False)
class Dirichlet(Temperable):
    """A Dirichlet distribution."""

    alpha: Array = attrs.field(converter=_floats)
    space: Space = attrs.field(init=False, repr=False)

    @space.default
    def _space(self) -> Space:
        return Simplex(len(self.alpha))

    def draw_powered(self, rng: Generator, power: Array | float, n: int) -> Array:
        gammas = _gammas(rng, self.alpha - 1, power, n)
        return _by_row(gammas, 1 / sum_per_point(gammas))

    def log_density(self, x: Array) -> Array:
        return np.asarray(np.log(x) @ (self.alpha - 1))

    def gradient(self, x: Array) -> Array:
        return np.asarray((self.alpha - 1) / x)


@attrs.frozen(eq=False)
class Table(Temperable):
    """Whole numbers from 0, with an axis of `weights` for each coordinate. One axis: a scalar."""

    weights: Array = attrs.field(converter=_floats)
    _logs: Array = attrs.field(init=False, repr=False)
    space: Space = attrs.field(init=False, repr=False)

    normalized = True

    @_logs.default
    def _normalize(self) -> Array:
        return np.asarray(np.log(self.weights) - logsumexp(np.log(self.weights)))

    @space.default
    def _space(self) -> Space:
        return Integer(0, np.squeeze(self.weights.shape) - 1)

    def draw_powered(self, rng: Generator, power: Array | float, n: int) -> Array:
        sums = np.cumsum(np.exp(np.multiply.outer(power, self._logs.ravel())), axis=-1)
        u = rng.random(n) * sums[..., -1]
        cells = np.searchsorted(sums, u) if sums.ndim == 1 else (sums < u[:, None]).sum(axis=1)
        x = np.stack(np.unravel_index(cells, self.weights.shape), axis=1)
        return x.reshape(n, *self.space.shape)

    def log_density(self, x: Array) -> Array:
        return np.asarray(self._logs[tuple(rows(x).astype(np.intp).T)])
