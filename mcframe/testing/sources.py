"""What a check takes its exact draws from."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core import points
from mcframe.core.conversion import as_distribution
from mcframe.core.errors import InputError
from mcframe.core.evaluator import Evaluator
from mcframe.core.scipy_adapter import Normal
from mcframe.core.spaces import Simplex, Space
from mcframe.core.spaces.space import as_batch
from mcframe.core.target import Distribution
from mcframe.core.types import Array, Points
from mcframe.testing.exact import Skewed
from mcframe.testing.report import name_of


def as_sources(on: Any) -> list[tuple[str, Distribution]]:
    """The distributions that `on=` stands for, with their names."""
    if isinstance(on, list | tuple):
        if not on:
            raise InputError("on= is empty. Give a distribution, or None for the battery.")
        return [source for each in on for source in as_sources(each)]
    if isinstance(on, Space):
        if not on.continuous:
            raise InputError(
                f"No target can be made up for {on!r}, which is not continuous. Pass on= a "
                "distribution on it."
            )
        return [(f"a skewed target on {name_of(on)}", Mapped.onto(on))]
    distribution = as_distribution(on)
    named = isinstance(on, Mapping)
    return [(f"the target of {', '.join(on)}" if named else name_of(distribution), distribution)]


def exact_draws(rng: Generator, distribution: Distribution, n: int) -> Points:
    """`n` draws. The few that round onto the edge of the space are drawn again."""
    space, source = distribution.space, f"{type(distribution).__name__}.draw"
    x = as_batch(space, distribution.draw(rng, n), n, source)
    for _ in range(20):
        if space._contains_all(x):
            return x
        outside = ~space.contains(x)
        if (missing := int(outside.sum())) > 10 + n // 100:
            break
        x = points.put(x, outside, distribution.draw(rng, missing))
    raise InputError(
        f"{source} gave {points.describe(x, int(np.argmin(space.contains(x))))}, outside "
        f"{space!r}. Every draw must lie in the space."
    )


@attrs.frozen(eq=False)
class Mapped(Distribution):
    """A distribution on any continuous space, from one on its unconstrained coordinates."""

    space: Space
    flat: Distribution

    @classmethod
    def onto(cls, space: Space) -> "Mapped":
        """A skewed one, in which neighbouring coordinates are correlated."""
        size = space.dimension
        return cls(space, Skewed(0.6 * np.eye(size) + 0.3 * np.eye(size, k=-1), 1.5))

    def draw(self, rng: Generator, n: int) -> Points:
        return self.space.constrain(self.flat.draw(rng, n))[0]

    def log_density(self, x: Points) -> Array:
        u = self.space.unconstrain(x)
        return np.asarray(self.flat.log_density(u) - self.space.constrain(u)[1])


@attrs.frozen(eq=False)
class WithGradient(Distribution):
    """A distribution that is given a gradient, for a kernel that needs one.

    It is exact for SciPy's multivariate normal, and otherwise by central differences. A kernel
    with an accept step is exact for any gradient, so their error does no harm.
    """

    inner: Distribution

    @property
    def space(self) -> Space:  # type: ignore[override]
        return self.inner.space

    @property
    def cost(self) -> int:
        """The evaluations of the density that a gradient is worth."""
        return 1 if isinstance(self.inner, Normal) else 2 * self.space.dimension

    def draw(self, rng: Generator, n: int) -> Points:
        return self.inner.draw(rng, n)

    def log_density(self, x: Points) -> Array:
        return self.inner.log_density(x)

    def gradient(self, x: Points) -> Points:
        if isinstance(self.inner, Normal):
            return np.linalg.solve(self.inner.source.cov, (self.inner.source.mean - x).T).T
        arrays = points.by_name(x)
        return self.space._join({name: self._slopes(dict(arrays), name) for name in arrays})

    def _slopes(self, arrays: dict[str, Array], name: str) -> Array:
        part, array = self.space._parts()[name], arrays[name]
        flat, log_density = points.rows(array), Evaluator(self.inner).log_density
        slopes = np.zeros(flat.shape)
        for column in range(flat.shape[1] if part.continuous else 0):
            step = 1e-6 * np.abs(flat[:, column]) + 1e-9
            for sign in (1, -1):
                shifted = flat.copy()
                shifted[:, column] += sign * step
                if isinstance(part, Simplex):
                    shifted /= shifted.sum(axis=1, keepdims=True)
                arrays[name] = shifted.reshape(array.shape)
                slopes[:, column] += sign * log_density(self.space._join(arrays)) / (2 * step)
        return np.where(np.isfinite(slopes), slopes, 0).reshape(array.shape)
