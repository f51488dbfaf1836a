"""The space for a site's support."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import constraints
from numpyro.distributions.transforms import biject_to

import mcframe as mc

_BOXES = constraints.greater_than, constraints.less_than, constraints.interval
_RANGES = constraints.integer_interval, constraints.integer_greater_than


def is_constant(tree: Any) -> bool:
    """Whether, in an abstract run, it depends on no latent site."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def transform_of(name: str, support: Any) -> Any:
    """NumPyro's map onto a continuous support."""
    try:
        return biject_to(support)
    except NotImplementedError as error:
        raise mc.InputError(
            f"The site {name!r} lives on {support!r}, for which NumPyro has no unconstrained "
            "coordinates. Reparameterize it, as with numpyro.infer.reparam."
        ) from error


def space_of(name: str, support: Any, shape: tuple[int, ...]) -> mc.Space:
    """One of mcframe's own if the entries are bounded one by one, and else NumPyro's map."""
    base = support
    while isinstance(base, constraints.independent):
        base = base.base_constraint
    if support.is_discrete:
        return _integers(name, base, shape)
    if isinstance(base, type(constraints.real)):
        return mc.Real(shape)
    if isinstance(base, type(constraints.circular)):
        return mc.Periodic(-np.pi, np.pi, shape)
    if not isinstance(base, _BOXES):
        return _mapped(transform_of(name, support), shape)
    low, high = _bounds(base)
    if np.all(low == 0) and np.all(high == np.inf):
        return mc.Positive(shape)
    return mc.Interval(np.broadcast_to(low, shape), np.broadcast_to(high, shape), shape)


def _bounds(support: Any) -> tuple[np.ndarray, np.ndarray]:
    low, high = getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)
    return np.asarray(low, float), np.asarray(high, float)


def _integers(name: str, support: Any, shape: tuple[int, ...]) -> mc.Space:
    if isinstance(support, type(constraints.boolean)):
        return mc.Integer(0, 1, shape)
    if not (isinstance(support, _RANGES) and is_constant(support)):
        raise mc.InputError(
            f"The discrete site {name!r} cannot be sampled, as its entries are tied to each other "
            "or its bounds depend on other sites. Sum it out of the model."
        )
    return mc.Integer(*(np.broadcast_to(each, shape) for each in _bounds(support)), shape)


def _mapped(transform: Any, shape: tuple[int, ...]) -> mc.Space:
    free = transform.inverse_shape(shape)

    def forward(u: Any) -> tuple[Any, Any]:
        u = u.reshape(free)
        x = transform(u)
        return x, jnp.sum(transform.log_abs_det_jacobian(u, x))

    return mc.JaxSpace(forward, lambda x: transform.inv(x), math.prod(free))
