"""A prior times a likelihood."""

from collections.abc import Callable, Iterable
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core import points
from mcframe.core.capabilities import Capabilities, capabilities_of
from mcframe.core.target import Distribution, Target
from mcframe.core.types import Array, Points
from mcframe.evaluation.calling import as_gradient
from mcframe.evaluation.return_values import Derived, as_values, values_and_derived
from mcframe.inputs.validation import function
from mcframe.spaces import Space
from mcframe.spaces.variables import made_periodic
from mcframe.targets.conversion import as_target
from mcframe.targets.one_point import gradient_per_point, value_per_point
from mcframe.targets.prior_gradient import gradient_of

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
        prior: A distribution, a SciPy distribution, a dict of those by name, or any target.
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
        result: Array = self._log_parts(x)[0].sum(axis=1)
        return result

    def gradient(self, x: Points) -> Points:
        if (given := _option(self, "gradient")) is None:
            return super().gradient(x)

        def whole(y: Points) -> Points:
            own = given(y) if self.vectorized else gradient_per_point(given, self.space, y)
            own = as_gradient(self, own, y, "The likelihood's gradient")
            return points.map_points(np.add, own, self._prior_gradient(y))

        # A distribution's space is its support. Any other prior may have walls inside its space.
        if isinstance(self.prior, Distribution):
            return whole(x)
        possible = as_values(self.prior.log_density(x), (points.count(x),), "the prior") > -np.inf
        flat = points.map_points(lambda array: np.zeros(np.shape(array)), x)
        if not possible.any():
            return flat
        return points.put(flat, possible, whole(points.read_only(points.take(x, possible))))

    def initial(self, rng: Generator, n: int) -> Points:
        return self.prior.initial(rng, n)

    def _log_parts(self, x: Points) -> tuple[Array, Derived]:
        n = points.count(x)
        parts = np.full((n, 2), -np.inf)
        parts[:, 0] = as_values(self.prior.log_density(x), (n,), "the prior")
        possible = parts[:, 0] > -np.inf
        derived: Derived = {}
        if possible.all():
            parts[:, 1], derived = self._likelihood(x)
        elif possible.any():
            parts[possible, 1], some = self._likelihood(points.read_only(points.take(x, possible)))
            for name, array in some.items():
                derived[name] = np.full((n, *array.shape[1:]), np.nan)
                derived[name][possible] = array
        return parts, derived

    def _prior_gradient(self, x: Points) -> Points:
        return gradient_of(self.prior, x)

    def _likelihood(self, x: Points) -> tuple[Array, Derived]:
        if not self.vectorized:
            return value_per_point(self.log_likelihood, x)
        return values_and_derived(self.log_likelihood(x), (points.count(x),), "the likelihood")


@capabilities_of.register
def _(target: Posterior) -> Capabilities:
    # A subclass that changes the density no longer splits into a prior and a likelihood.
    splits = type(target).log_density is Posterior.log_density
    overrides = type(target).gradient is not Posterior.gradient
    return Capabilities.of(
        target,
        has_gradient=overrides or _option(target, "gradient") is not None,
        independent_rows=not target.vectorized and capabilities_of(target.prior).independent_rows,
        log_parts=target._log_parts if splits else None,  # noqa: SLF001
        prior_gradient=target._prior_gradient,  # noqa: SLF001
    )
