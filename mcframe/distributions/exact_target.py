"""The base of the distributions that give exact draws of another target."""

import attrs

from mcframe.core.capabilities import Capabilities, capabilities_of
from mcframe.core.target import Distribution, Target
from mcframe.core.types import Array, Points
from mcframe.spaces import Space
from mcframe.targets.conversion import as_target


@attrs.frozen(eq=False)
class ExactTarget(Distribution):
    """Has its target's space, density and gradient. A subclass adds the way to draw."""

    target: Target = attrs.field(converter=as_target)

    @property
    def space(self) -> Space:  # type: ignore[override]
        return self.target.space

    @property
    def normalized(self) -> bool:  # type: ignore[override]
        return self.target.normalized

    def log_density(self, x: Points) -> Array:
        return self.target.log_density(x)

    def gradient(self, x: Points) -> Points:
        return self.target.gradient(x)


@capabilities_of.register
def _(target: ExactTarget) -> Capabilities:
    inner = capabilities_of(target.target)
    return Capabilities.of(
        target, has_gradient=inner.has_gradient, independent_rows=inner.independent_rows
    )
