"""The variables that stand for a model's latent sites."""

import math
from collections import defaultdict
from typing import Any

import attrs
import numpy as np
from numpyro import distributions

import mcframe as mc
from mcframe_numpyro.bounds import bounds_of, is_constant
from mcframe_numpyro.densities import broadcast
from mcframe_numpyro.masks import unwrap
from mcframe_numpyro.supports import box, free_shape, is_sphere, space_of
from mcframe_numpyro.survey import moves, survey
from mcframe_numpyro.tracing import Facts, Message, Model

FREE = "_unconstrained"


@attrs.frozen(eq=False)
class Variables:
    """A model's latent sites.

    Attributes:
        spaces: By variable. A site is a variable of its own name if its support is constant.
        mapped: The sites that are computed from a variable `<name>_unconstrained`.
        fixed: The sites with nothing to sample: those of size zero, and a simplex of one share.
        dims: The names of the axes of the latent and deterministic sites.
    """

    spaces: dict[str, mc.Space] = attrs.Factory(dict)
    mapped: set[str] = attrs.Factory(set)
    fixed: set[str] = attrs.Factory(set)
    dims: dict[str, list[str | None]] = attrs.Factory(dict)


def variables_of(model: Model) -> Variables:
    """Find the space of each latent site, or say why it has none."""
    # For each continuous site, its support at each visit: `cond` visits both of its branches.
    supports: dict[str, list[Any]] = defaultdict(list)

    def facts_of(message: Message, value: Any) -> Facts:
        if message["is_observed"]:
            return {}
        name, fn = message["name"], message["fn"]
        if value.size:
            _require_density(name, fn)
        if fn.support.is_discrete:
            low, high = (broadcast(each, value.shape) for each in bounds_of(fn) or (0, 0))
            return {"low": 1.0 * low, "high": 1.0 * high, "value": value, "free": value}
        supports[name].append(_constant_support(fn))
        return {"value": value, "free": np.zeros(free_shape(fn, value.shape), bool)}

    found, sites = Variables(), survey(model, facts_of, settle=("low", "high"))
    for name, site in sites.items():
        if site.kind != "observed":
            found.dims[name] = site.axes
        if site.kind != "latent":
            continue
        shape, free = site.facts["value"].shape, site.facts["free"].shape
        if not math.prod(free):
            found.fixed.add(name)
        elif "low" in site.facts:
            found.spaces[name] = _integers(name, site.facts["low"], site.facts["high"])
        elif (support := _only(supports[name])) is not None:
            found.spaces[name] = (box if isinstance(support, tuple) else space_of)(support, shape)
        elif name + FREE in sites:
            raise mc.InputError(
                f"The site {name!r} is sampled through a variable {name + FREE!r}, which is also "
                "the name of a site. Rename one of them."
            )
        else:
            found.mapped.add(name)
            found.spaces[name + FREE] = mc.Real(free)
    return found


def _require_density(name: str, fn: Any) -> None:
    base = unwrap(fn).base
    if isinstance(base, distributions.Delta):
        raise mc.InputError(f"The site {name!r} is a Delta. Make it numpyro.deterministic.")
    if fn.support.is_discrete and bounds_of(fn) is None:
        raise mc.InputError(
            f"The discrete site {name!r} cannot be sampled, as its entries are tied to each other. "
            "Sum it out of the model."
        )
    if hasattr(base, "gate") and not fn.support.is_discrete:
        raise mc.InputError(
            f"The site {name!r} is continuous but may be exactly 0, which no chain would reach. "
            "Write it as a Bernoulli site times a continuous one."
        )


def _constant_support(fn: Any) -> Any:
    """Its bounds, or else its constraint; None if no space of mcframe's can stand for it."""
    if (bounds := bounds_of(fn)) is not None:
        return tuple(map(np.asarray, bounds)) if is_constant(bounds) else None
    return fn.support if is_constant(fn.support) and not is_sphere(fn.support) else None


def _only(supports: list[Any]) -> Any:
    """The support that every visit found, or None."""
    first, *others = supports

    def same(other: Any) -> bool:
        if isinstance(first, tuple) and isinstance(other, tuple):
            return all(map(np.array_equal, first, other))
        return type(first) is type(other)

    return first if all(map(same, others)) else None


def _integers(name: str, low: Any, high: Any) -> mc.Space:
    if moves(low, high):
        raise mc.InputError(
            f"The discrete site {name!r} cannot be sampled, as its bounds depend on other sites. "
            "Sum it out of the model."
        )
    return mc.Integer(low, high, low.shape)
