"""A target from a function."""

from collections.abc import Callable
from typing import Any

import attrs

from mcframe.core import points
from mcframe.core.capabilities import Capabilities
from mcframe.core.target import Target
from mcframe.core.types import Array, Points
from mcframe.evaluation.return_values import as_values
from mcframe.inputs.validation import function
from mcframe.spaces.space import Space, as_space
from mcframe.targets.one_point import batched_density, batched_gradient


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
        result = (self.fn if self.vectorized else batched_density(self.fn))(x)
        # A subclass may well finish what a vectorized `fn` begins, so only a tuple is looked into.
        if isinstance(result, tuple):
            return as_values(result, (points.count(x),), type(self).__name__)
        return result  # type: ignore[no-any-return]

    def gradient(self, x: Points) -> Points:
        if self._gradient is None:
            return super().gradient(x)
        if self.vectorized:
            return self._gradient(x)
        return batched_gradient(self._gradient, self.space)(x)

    def __mcframe_capabilities__(self) -> Capabilities:
        return Capabilities(
            log_density=self.fn if self.vectorized else batched_density(self.fn),
            has_gradient=self._gradient is not None,
            independent_rows=not self.vectorized,
        )
