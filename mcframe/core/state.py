"""What passes between a sampler and its kernel."""

import dataclasses
from collections.abc import Mapping

import attrs

from mcframe.core.points import read_only
from mcframe.core.types import Array, Points


@dataclasses.dataclass(frozen=True, eq=False)
class _DataclassFields:
    """`State`'s fields, declared so that a subclass made with `dataclass` inherits them too."""

    __slots__ = ()

    position: Points
    log_density: Array
    stats: Mapping[str, Array] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "position", read_only(self.position))


@attrs.frozen(eq=False)
class State(_DataclassFields):
    """Where the chains are. Every field has the chain as its leading axis.

    A kernel may subclass it to cache more, such as a gradient, with `attrs.frozen` or
    `dataclass(frozen=True)`. Make the new fields keyword-only, as they follow one with a default.

    Attributes:
        position: One point for each chain, in the kernel's coordinates. Read-only.
        log_density: The log density there, of the target that the kernel was handed.
        stats: The report of the step that led here, such as `accepted` or `diverging`.
    """

    position: Points = attrs.field(converter=read_only)
    log_density: Array
    stats: Mapping[str, Array] = attrs.field(factory=dict)


@attrs.frozen(eq=False)
class Window:
    """A stretch of burn-in for a kernel or a proposal to tune itself on.

    Attributes:
        position: The points visited, `(chains, steps, ...)`, in the kernel's coordinates.
        stats: The steps' reports and `log_density`, each `(chains, steps, ...)`.
        temperature: The temperature at its end.
        final: Whether it is the last, after which the kernel is frozen.
        elapsed: The steps that the current phase has taken, this window's included.
        evaluations: The points at which its steps computed the density; 0 if nobody counted.
        gradients: The points at which they computed the gradient.
    """

    position: Points = attrs.field(converter=read_only)
    stats: Mapping[str, Array] = attrs.field(factory=dict, converter=read_only)
    temperature: float = 1.0
    final: bool = False
    elapsed: int = attrs.field(default=0, kw_only=True)
    evaluations: int = attrs.field(default=0, kw_only=True)
    gradients: int = attrs.field(default=0, kw_only=True)
