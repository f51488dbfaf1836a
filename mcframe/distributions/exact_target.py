"""The base of the distributions that give exact draws of another target."""

import attrs

from mcframe.core.capabilities import Capabilities
from mcframe.core.target import Distribution, Target
from mcframe.core.types import Array, Points
from mcframe.evaluation.capabilities import capabilities_of
from mcframe.spaces import Space
from mcframe.targets.conversion import as_target


@attrs.frozen(eq=False)
class ExactTarget(Distribution):
    """A distribution with the space, density and gradient of `target`. A subclass adds `draw`."""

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

    def __mcframe_capabilities__(self) -> Capabilities:
        inner = capabilities_of(self.target)
        has_method = inner.has_gradient and type(self.target).gradient is not Target.gradient
        return Capabilities(has_gradient=has_method, independent_rows=inner.independent_rows)
