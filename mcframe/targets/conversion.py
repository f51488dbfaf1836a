"""Targets and distributions from whatever may stand for one."""

import numbers
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from mcframe.core.capabilities import Capabilities
from mcframe.core.errors import InputError
from mcframe.core.target import Distribution, Target
from mcframe.core.types import Array, Points
from mcframe.spaces.fixed import Fixed
from mcframe.spaces.space import Space, as_space
from mcframe.targets.product import Constant, Product
from mcframe.targets.scipy.adapter import adapt_scipy, is_scipy


@attrs.frozen
class SpaceOnly(Target):
    """A space that stands in for a target, where no density is needed."""

    space: Space

    def log_density(self, x: Points) -> Array:
        raise InputError(
            "This kernel needs a density, but the sampler was given only a space. Pass a target, "
            "such as mc.Density(fn, space), or give Gibbs an exact conditional for every block."
        )

    def __mcframe_capabilities__(self) -> Capabilities:
        return Capabilities(has_density=False)


def as_target(target: Any) -> Target:
    """A target from a target, a SciPy distribution, or a dict of distributions by name."""
    if isinstance(target, Target):
        as_space(getattr(target, "space", None), f"{type(target).__name__}.space")
        return target
    if isinstance(target, type):
        raise InputError(f"{target.__name__} is a class. Pass an instance: {target.__name__}().")
    if isinstance(target, Mapping) and all(isinstance(name, str) for name in target):
        return Product({name: _as_factor(factor) for name, factor in target.items()})
    if is_scipy(target):
        return adapt_scipy(target)
    hint = " Wrap a function as mc.Density(fn, space)." if callable(target) else ""
    raise InputError(
        f"Expected a Target, a SciPy distribution or a dict of them by name, not {target!r}.{hint}"
    )


def _as_factor(factor: Any) -> Distribution:
    # A list or a tuple is left to be refused, as (0, 1) is more likely meant as a range.
    if isinstance(factor, numbers.Real | np.ndarray):
        factor = Fixed(factor)
    return Constant(factor) if isinstance(factor, Fixed) else as_distribution(factor)


def as_distribution(distribution: Any) -> Distribution:
    """Like `as_target`, for something that must be drawn from."""
    result = as_target(distribution)
    if not isinstance(result, Distribution):
        raise InputError(
            f"{type(result).__name__} cannot be drawn from. Pass a SciPy distribution, or "
            "subclass mc.Distribution and define draw(rng, n)."
        )
    return result
