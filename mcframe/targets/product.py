"""Independent distributions by name."""

import functools
from collections.abc import Callable, Mapping

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core.capabilities import Capabilities
from mcframe.core.target import Distribution
from mcframe.core.types import Array, Points
from mcframe.evaluation.capabilities import capabilities_of
from mcframe.evaluation.prior_gradient import gradient_as_prior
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

    def __mcframe_capabilities__(self) -> Capabilities:
        return Capabilities(independent_rows=True)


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

    def __mcframe_capabilities__(self) -> Capabilities:
        factors = [capabilities_of(factor) for factor in self.factors.values()]
        gradients = {name: gradient_as_prior(factor) for name, factor in self.factors.items()}
        return Capabilities(
            gradient_as_prior=functools.partial(_each_by_name, gradients),
            has_density=all(each.has_density for each in factors),
            has_gradient=all(each.has_gradient for each in factors),
            independent_rows=all(each.independent_rows for each in factors),
        )


def _each_by_name(functions: Mapping[str, Callable[[Array], Array]], x: Points) -> Points:
    return {name: function(x[name]) for name, function in functions.items()}
