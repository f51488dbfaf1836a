"""What is sampled: the abstract target and distribution."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

from numpy.random import Generator

from mcframe.core.capabilities import Capabilities
from mcframe.core.errors import InputError
from mcframe.core.types import Array, Points
from mcframe.spaces import Space

if TYPE_CHECKING:
    from mcframe.core.kernel import Kernel


class Target(ABC):
    """A density on a space, known up to a constant.

    Attributes:
        space: Where the points live.
        normalized: Whether the density integrates to 1.
    """

    space: Space
    normalized: bool = False

    @abstractmethod
    def log_density(self, x: Points) -> Array:
        """The log density `(n,)` of a batch of points, all inside the space. `-inf` is allowed."""

    def gradient(self, x: Points) -> Points:
        """The gradient of `log_density`, laid out like `x`. Optional."""
        raise InputError(
            f"{type(self).__name__} has no gradient. Define gradient(x), use JaxDensity, or "
            "choose a kernel that needs none."
        )

    def initial(self, rng: Generator, n: int) -> Points:
        """`n` starting points. Optional."""
        return self.space.initial(rng, n)

    def default_kernel(self) -> "Kernel | None":
        """The kernel that suits this target best, if it knows one. Optional."""
        return None

    def __mcframe_capabilities__(self) -> Capabilities:
        """What else it offers, such as its value and its gradient in one call. Optional."""
        return Capabilities()


class Distribution(Target):
    """A target that can be drawn from exactly. It may lack a density.

    Set `normalized = True` if its density integrates to 1.
    """

    @abstractmethod
    def draw(self, rng: Generator, n: int) -> Points:
        """`n` independent draws."""

    def log_density(self, x: Points) -> Array:
        """The log density `(n,)`. Optional."""
        raise InputError(
            f"{type(self).__name__} can be drawn from but has no density. Define log_density(x), "
            "or use it where draws are enough, as in DirectSampler. A prior that is a map from the "
            "unit cube needs no density in NestedSampler and SmcSampler."
        )

    def from_uniform(self, u: Array) -> Points:
        """The draws that uniform numbers `(n, uniforms)` map to. Optional.

        Antithetic and quasi-random points need it.
        """
        raise InputError(
            f"{type(self).__name__} has no map from uniform numbers. Define from_uniform(u), or "
            'use points="random".'
        )

    @property
    def uniforms(self) -> int:
        """How many uniform numbers `from_uniform` takes for one draw."""
        return self.space.dimension

    def initial(self, rng: Generator, n: int) -> Points:
        return self.draw(rng, n)
