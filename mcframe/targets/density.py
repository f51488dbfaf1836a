"""A target from a function."""

from collections.abc import Callable
from typing import Any

import attrs

from mcframe.core import points
from mcframe.core.capabilities import Capabilities, capabilities_of
from mcframe.core.target import Target
from mcframe.core.types import Array, Points
from mcframe.evaluation.calling import with_derived
from mcframe.evaluation.return_values import as_values
from mcframe.inputs.validation import function
from mcframe.spaces.space import Space, as_space
from mcframe.targets.one_point import gradient_per_point, value_per_point


def _as_space(space: Space) -> Space:
    return as_space(space, "Density's space")


@attrs.frozen(eq=False)
class Density(Target):
    """A target from a function that gives the log density, up to a constant.

    Args:
        fn: The log density of one point: a number, an array, or a dict of them by name. It may
            return `(value, {"flux": ...})` or `(value, blob, ...)`: see `Trace.derived`.
        space: Where the points live.
        gradient: The gradient of `fn`, laid out like its argument.
        vectorized: Whether the functions take a batch of points instead, which is much faster.
    """

    fn: Callable[[Any], Any] = attrs.field(validator=function)
    space: Space = attrs.field(converter=_as_space)
    _gradient: Callable[[Any], Any] | None = attrs.field(
        default=None, kw_only=True, validator=attrs.validators.optional(function)
    )
    vectorized: bool = attrs.field(default=False, kw_only=True)

    def log_density(self, x: Points) -> Array:
        result = self._with_derived(x)
        # A subclass may well finish what a vectorized `fn` begins, so only a tuple is looked into.
        if isinstance(result, tuple):
            return as_values(result, (points.count(x),), type(self).__name__)
        return result  # type: ignore[no-any-return]

    def _with_derived(self, x: Points) -> Any:
        return self.fn(x) if self.vectorized else value_per_point(self.fn, x)

    def gradient(self, x: Points) -> Points:
        if self._gradient is None:
            return super().gradient(x)
        if self.vectorized:
            return self._gradient(x)
        return gradient_per_point(self._gradient, self.space, x)


@capabilities_of.register
def _(target: Density) -> Capabilities:
    given = target._gradient is not None  # noqa: SLF001
    has_gradient = given or type(target).gradient is not Density.gradient
    return Capabilities.of(
        target, has_gradient=has_gradient, independent_rows=not target.vectorized
    )


@with_derived.register
def _(target: Density) -> Callable[[Points], Any]:
    own = type(target).log_density is Density.log_density
    return target._with_derived if own else target.log_density  # noqa: SLF001
