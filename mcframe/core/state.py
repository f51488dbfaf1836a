"""What passes between a sampler and its kernel."""

from collections.abc import Mapping

import attrs

from mcframe.core.points import read_only
from mcframe.core.types import Array, Points


@attrs.frozen(eq=False)
class State:
    """Where the chains are. Every field has the chain as its leading axis.

    A kernel may subclass it to cache more, such as a gradient.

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
    """

    position: Points = attrs.field(converter=read_only)
    stats: Mapping[str, Array] = attrs.field(factory=dict, converter=read_only)
    temperature: float = 1.0
    final: bool = False
    elapsed: int = attrs.field(default=0, kw_only=True)
