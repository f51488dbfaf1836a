"""Reading a target's `Capabilities`, with what its methods show filled in."""

from typing import Any

import attrs

from mcframe.core.capabilities import Capabilities
from mcframe.core.errors import InputError
from mcframe.core.target import Distribution, Target
from mcframe.spaces.variables import fixed_in

_METHOD = "__mcframe_capabilities__"
# The entries that would bypass a subclass's own method.
_GRADIENTS = "value_and_gradient", "unconstrained_value_and_gradient", "gradient_as_prior"
_BYPASSING = {
    "log_density": ("log_density", "prior", "log_likelihood", "has_density", *_GRADIENTS),
    "gradient": ("has_gradient", *_GRADIENTS),
}


def capabilities_of(target: Target) -> Capabilities:
    """What `target` offers. Its `has_density` and `has_gradient` are never None."""
    from mcframe.targets.conversion import as_target  # Targets are built on this module.

    kind, offered = type(target), target.__mcframe_capabilities__()
    if not isinstance(offered, Capabilities) or (offered.prior is None) != (
        offered.log_likelihood is None
    ):
        raise InputError(
            f"{kind.__name__}.{_METHOD} must return an mc.Capabilities, with both or neither of "
            f"prior and log_likelihood, not {offered!r:.80}."
        )
    owner = next(base for base in kind.__mro__ if _METHOD in vars(base))
    entries: dict[str, Any] = attrs.asdict(offered, recurse=False)
    for method, bypassing in _BYPASSING.items():
        if getattr(kind, method) is not getattr(owner, method):
            entries |= dict.fromkeys(bypassing)
    if entries["prior"] is not None:
        entries["prior"] = as_target(entries["prior"])
    is_joint = entries["value_and_gradient"] is not None
    shown = {
        "has_density": kind.log_density is not Distribution.log_density,
        "has_gradient": kind.gradient is not Target.gradient or is_joint,
    }
    entries |= {name: value for name, value in shown.items() if entries[name] is None}
    entries["automatic_gradient"] &= is_joint
    return Capabilities(**entries)


def fixed_by(target: Target) -> frozenset[str]:
    """The variables or coordinates that the model holds at one value: see `Trace.fixed`."""
    fixed = capabilities_of(target).fixed
    return frozenset(fixed()) if fixed else fixed_in(target.space)
