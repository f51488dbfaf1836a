"""A prior times a likelihood."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core import points
from mcframe.core.capabilities import Capabilities
from mcframe.core.target import Distribution, Target
from mcframe.core.types import Array, Points
from mcframe.evaluation.calling import Functions, as_gradient
from mcframe.evaluation.capabilities import capabilities_of
from mcframe.evaluation.prior_gradient import gradient_as_prior
from mcframe.evaluation.return_values import as_values
from mcframe.inputs.validation import function
from mcframe.spaces import Space
from mcframe.spaces.variables import made_periodic
from mcframe.targets.conversion import as_target
from mcframe.targets.one_point import batched_density, batched_gradient

_OWN = "_Posterior__"  # how Python spells the two leading underscores of a name in the class


def _unshared(kind: type, fields: list[Any]) -> list[Any]:
    """Keep the options from an attrs subclass, which may have its own `gradient` or `periodic`.

    A field that is marked as inherited is not handed on.
    """
    return [field.evolve(inherited=field.name.startswith(_OWN)) for field in fields]


def _option(target: "Posterior", name: str) -> Any:
    """None if it was not given, or if a subclass has an `__init__` of its own that sets none."""
    return getattr(target, _OWN + name, None)


@attrs.frozen(eq=False, field_transformer=_unshared)
class Posterior(Target):
    """A prior times a likelihood. The prior gives the space and the starting points.

    Args:
        prior: A distribution, a SciPy distribution, a dict of those by name, or any target. One
            with no density, such as a `PriorTransform`, serves `NestedSampler` and `SmcSampler`.
        log_likelihood: A function of one point. It is not called where the prior is zero. It may
            return `(value, {"flux": ...})` or `(value, blob, ...)`: see `Trace.derived`.
        vectorized: Whether the functions take a batch of points instead, which is much faster.
        gradient: The gradient of `log_likelihood`, laid out like its argument. The prior's is its
            own if it has one, and otherwise comes from finite differences. A subclass may instead
            define `gradient(x)`, of the log prior plus the log likelihood.
        periodic: The names of variables that are angles: see `Periodic`. The prior of each must
            span one period.
    """

    prior: Target = attrs.field(converter=as_target)
    log_likelihood: Callable[[Any], Any] = attrs.field(validator=function)
    vectorized: bool = attrs.field(default=False, kw_only=True)
    __gradient: Callable[[Any], Any] | None = attrs.field(
        default=None,
        kw_only=True,
        alias="gradient",
        repr=False,
        validator=attrs.validators.optional(function),
    )
    __periodic: Iterable[str] = attrs.field(default=(), kw_only=True, alias="periodic", repr=False)
    __space: Space | None = attrs.field(init=False, repr=False)

    @__space.default
    def __with_angles(self) -> Space | None:
        own = self.prior.space
        return None if (space := made_periodic(own, self.__periodic)) is own else space

    @property
    def space(self) -> Space:  # type: ignore[override]
        space: Space | None = _option(self, "space")
        return self.prior.space if space is None else space

    def log_density(self, x: Points) -> Array:
        split = Posterior.__mcframe_capabilities__(self)
        result: Array = Functions(self, split).log_parts(x)[0].sum(axis=1)
        return result

    def gradient(self, x: Points) -> Points:
        if (given := _option(self, "gradient")) is None:
            return super().gradient(x)
        y, possible = x, None
        # A distribution's space is its support. Any other prior may have walls inside its space.
        if not isinstance(self.prior, Distribution):
            log_prior = as_values(self.prior.log_density(x), (points.count(x),), "the prior")
            possible, flat = log_prior > -np.inf, points.map_points(np.zeros, points.layout(x))
            if not possible.any():
                return flat
            y = points.read_only(points.take(x, possible))
        own = (given if self.vectorized else batched_gradient(given, self.space))(y)
        own = as_gradient(self, own, y, "The likelihood's gradient")
        whole = points.map_points(np.add, own, self.__prior_gradient(y))
        return whole if possible is None else points.put(flat, possible, whole)

    def initial(self, rng: Generator, n: int) -> Points:
        return self.prior.initial(rng, n)

    def __mcframe_capabilities__(self) -> Capabilities:
        given, of_prior = self.log_likelihood, capabilities_of(self.prior)
        return Capabilities(
            prior=self.prior,
            log_likelihood=given if self.vectorized else batched_density(given),
            has_density=of_prior.has_density,
            has_gradient=_option(self, "gradient") is not None,
            independent_rows=not self.vectorized and of_prior.independent_rows,
        )

    @functools.cached_property
    def __prior_gradient(self) -> Callable[[Points], Points]:
        return gradient_as_prior(self.prior)
