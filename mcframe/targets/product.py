"""Independent distributions by name."""

from collections.abc import Mapping

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core.capabilities import Capabilities, capabilities_of
from mcframe.core.target import Distribution
from mcframe.core.types import Array, Points
from mcframe.evaluation.return_values import as_array
from mcframe.spaces import Fixed, Named, Space


@attrs.frozen(eq=False)
class Constant(Distribution):
    """What a plain number in a dict of distributions stands for."""

    space: Fixed

    normalized = True

    def draw(self, rng: Generator, n: int) -> Array:
        return self.space.copies(n)

    def log_density(self, x: Array) -> Array:
        return np.zeros(len(x))

    def gradient(self, x: Array) -> Array:
        return np.zeros(np.shape(x))

    def from_uniform(self, u: Array) -> Array:
        return self.space.copies(len(u))


@capabilities_of.register
def _(target: Constant) -> Capabilities:
    return Capabilities.of(target, independent_rows=True)


@attrs.frozen(eq=False)
class Product(Distribution):
    """What a dict of distributions stands for."""

    factors: Mapping[str, Distribution]
    space: Space = attrs.field(init=False, repr=False)

    @space.default
    def _space(self) -> Space:
        return Named(**{name: factor.space for name, factor in self.factors.items()})

    @property
    def normalized(self) -> bool:  # type: ignore[override]
        return all(factor.normalized for factor in self.factors.values())

    @property
    def uniforms(self) -> int:
        return sum(factor.uniforms for factor in self.factors.values())

    def draw(self, rng: Generator, n: int) -> Points:
        return {name: factor.draw(rng, n) for name, factor in self.factors.items()}

    def log_density(self, x: Points) -> Array:
        terms = (
            as_array(f.log_density(x[name]), "A prior", pure=True)
            for name, f in self.factors.items()
        )
        return np.asarray(sum(terms))

    def gradient(self, x: Points) -> Points:
        return {name: factor.gradient(x[name]) for name, factor in self.factors.items()}

    def from_uniform(self, u: Array) -> Points:
        ends = np.cumsum([factor.uniforms for factor in self.factors.values()])
        shares = np.split(u, ends[:-1], axis=1)
        return {
            name: np.reshape(factor.from_uniform(share), (len(u), *factor.space.shape))
            for (name, factor), share in zip(self.factors.items(), shares, strict=True)
        }


@capabilities_of.register
def _(target: Product) -> Capabilities:
    factors = [capabilities_of(factor) for factor in target.factors.values()]
    return Capabilities(
        has_density=all(each.has_density for each in factors),
        has_gradient=all(each.has_gradient for each in factors),
        independent_rows=all(each.independent_rows for each in factors),
    )
