"""The bounds on each entry of a distribution's values."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions
from numpyro.distributions import constraints, transforms

from mcframe_numpyro.masks import unwrap

Bounds = tuple[Any, Any]
_BOXES = (
    type(constraints.real),
    constraints.greater_than,
    constraints.less_than,
    constraints.interval,
    constraints.integer_interval,
    constraints.integer_greater_than,
)
_MONOTONE = (
    transforms.AffineTransform,
    transforms.ExpTransform,
    transforms.SigmoidTransform,
    transforms.SoftplusTransform,
)


def is_constant(tree: Any) -> bool:
    """Whether all of it is known while JAX traces the model."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_unbounded(bounds: Bounds) -> bool:
    """Whether the bounds are known to allow every number."""
    return is_constant(bounds) and not any(np.isfinite(each).any() for each in bounds)


def base_of(support: Any) -> Any:
    """The constraint that `support` repeats along its independent axes."""
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support


def bounds_of(fn: Any) -> Bounds | None:
    """The least and greatest value of each entry, or None if the support is no box.

    NumPyro declares for a mixture the support of its first component, and for a transformed
    distribution that of its last transform. The true bounds of both are worked out here.
    """
    base = unwrap(fn).base
    if has_bounded_components(base):
        lows, highs = zip(*map(bounds_of, base.component_distributions), strict=True)
        return functools.reduce(jnp.minimum, lows), functools.reduce(jnp.maximum, highs)
    if (
        type(base) is distributions.TransformedDistribution
        and all(type(each) in _MONOTONE for each in base.transforms)
        and (inner := bounds_of(base.base_dist)) is not None
    ):
        return functools.reduce(_image, base.transforms, inner)
    return _declared(base.support)


def has_bounded_components(fn: Any) -> bool:
    """Whether it is a mixture whose components each have bounds of their own, as uniforms do."""
    return (
        isinstance(fn, distributions.MixtureGeneral)
        and all(type(each.support) is type(fn.support) for each in fn.component_distributions)
        and _declared(fn.support) is not None
        and bool(jax.tree.leaves(fn.support))
    )


def _declared(support: Any) -> Bounds | None:
    base = base_of(support)
    if isinstance(base, type(constraints.boolean)):
        return 0, 1
    if not isinstance(base, _BOXES) or isinstance(base, type(constraints.circular)):
        return None
    return getattr(base, "lower_bound", -np.inf), getattr(base, "upper_bound", np.inf)


def _image(bounds: Bounds, transform: Any) -> Bounds:
    if is_unbounded(bounds):
        return _declared(transform.codomain)

    def image(bound: Any) -> Any:
        # An infinite bound is kept out of the gradient, which it would make NaN.
        finite, limit = jnp.isfinite(bound), jax.lax.stop_gradient(transform(1.0 * bound))
        return jnp.where(finite, transform(jnp.where(finite, bound, 0.0)), limit)

    first, second = map(image, bounds)
    rising = first < second
    return jnp.where(rising, first, second), jnp.where(rising, second, first)
