"""What a target offers beyond its log density.

It is kept outside the class, so that it takes no name that a user's target might use. A user's
target is judged by the methods that it defines; a built-in one registers what it knows.
"""

import functools
from collections.abc import Callable
from typing import Any

import attrs

from mcframe.core.target import Distribution, Target
from mcframe.core.types import Array, Points
from mcframe.spaces.variables import fixed_in


@attrs.frozen(kw_only=True)
class Capabilities:
    """See the module.

    Attributes:
        automatic_gradient: Whether a library made the gradient, and the user wrote none.
        independent_rows: True if that holds by construction, so that a run need not test it.
        log_parts: Gives the log prior and the log likelihood, as the columns of an array `(n, 2)`.
        prior_gradient: The gradient of the first of those.
        with_gradient: Gives the log density and its gradient for the price of the gradient: an
            array `(n, 1 + width)` as in `mcframe.spaces.flat_tables`, or that and the derived values.
        with_unconstrained_gradient: The same in unconstrained coordinates, with the Jacobian. It
            takes any point, and gives `-inf` and NaN at one that maps outside the space.
        survives_fork: Whether it can be evaluated in a forked process.
    """

    has_density: bool
    has_gradient: bool
    automatic_gradient: bool = False
    independent_rows: bool = False
    log_parts: Callable[[Points], Array] | None = None
    prior_gradient: Callable[[Points], Points] | None = None
    with_gradient: Callable[[Points], Any] | None = None
    with_unconstrained_gradient: Callable[[Array], Any] | None = None
    survives_fork: bool = True

    @classmethod
    def of(cls, target: Target, **known: Any) -> "Capabilities":
        """What the target's methods show, and what is `known` beyond that."""
        kind = type(target)
        shown: dict[str, Any] = {
            "has_density": kind.log_density is not Distribution.log_density,
            "has_gradient": kind.gradient is not Target.gradient,
        }
        return cls(**shown | known)

    @property
    def has_prior(self) -> bool:
        """Whether the density splits into a prior and a likelihood."""
        return self.log_parts is not None


@functools.singledispatch
def capabilities_of(target: Target) -> Capabilities:
    """What `target` offers."""
    return Capabilities.of(target)


@functools.singledispatch
def fixed_by(target: Target) -> frozenset[str]:
    """The variables or coordinates that the model holds at one value: see `Trace.fixed`."""
    return fixed_in(target.space)
