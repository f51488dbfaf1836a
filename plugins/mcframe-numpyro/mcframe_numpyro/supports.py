"""The space for a site's support, and the maps onto supports from unconstrained coordinates."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions
from numpyro.distributions import constraints, transforms

import mcframe as mc
from mcframe_numpyro.bounds import Bounds, base_of, bounds_of, is_unbounded

# A direction is sampled as a vector, whose length needs some proper density. This one stays away
# from the origin, where the direction changes too fast for a gradient to follow.
_LENGTH = {"loc": 0.0, "scale": 0.25}


def is_sphere(support: Any) -> bool:
    """Whether the values are directions, which no one-to-one map from vectors covers."""
    return isinstance(base_of(support), type(constraints.sphere))


def free_shape(fn: Any, shape: tuple[int, ...]) -> tuple[int, ...]:
    """That of the unconstrained coordinates of a continuous value of this `shape`."""
    if bounds_of(fn) is not None or is_sphere(fn.support):
        return shape
    return _transform_onto(fn.support).inverse_shape(shape)


def constrain(fn: Any, u: Any) -> tuple[Any, Any]:
    """The value with unconstrained coordinates `u`, and log |dx/du|."""
    if (bounds := bounds_of(fn)) is not None:
        return _between(*bounds, u)
    if is_sphere(fn.support):
        length = jnp.linalg.norm(u, axis=-1, keepdims=True)
        log_area = (u.shape[-1] - 1) * jnp.log(length)
        return u / length, jnp.sum(distributions.LogNormal(**_LENGTH).log_prob(length) - log_area)
    return _through(_transform_onto(fn.support), u)


def free_draw(key: Any, fn: Any, x: Any) -> Any:
    """The inverse of `constrain`. A direction's vector gets a random length."""
    if (bounds := bounds_of(fn)) is not None:
        low, high = bounds
        has_low, has_high = jnp.isfinite(low), jnp.isfinite(high)
        above, below = jnp.log(x - low), jnp.log(high - x)
        one_side = jnp.where(has_low, above, jnp.where(has_high, below, x))
        return jnp.where(has_low & has_high, above - below, one_side)
    if is_sphere(fn.support):
        return x * distributions.LogNormal(**_LENGTH).sample(key, (*x.shape[:-1], 1))
    return _transform_onto(fn.support).inv(x)


def box(bounds: Bounds, shape: tuple[int, ...]) -> mc.Space:
    """The space of real numbers within constant bounds."""
    low, high = (np.broadcast_to(np.asarray(each, float), shape) for each in bounds)
    if np.all(high == np.inf) and np.all(low == -np.inf):
        return mc.Real(shape)
    if np.all(high == np.inf) and np.all(low == 0):
        return mc.Positive(shape)
    return mc.Interval(low, high, shape)


def space_of(support: Any, shape: tuple[int, ...]) -> mc.Space:
    """The space for a constant, continuous support that is no box."""
    if isinstance(base_of(support), type(constraints.circular)):
        return mc.Periodic(-np.pi, np.pi, shape)
    transform = _transform_onto(support)
    free = transform.inverse_shape(shape)
    return mc.JaxSpace(
        lambda u: _through(transform, u.reshape(free)), lambda x: transform.inv(x), math.prod(free)
    )


def _through(transform: Any, u: Any) -> tuple[Any, Any]:
    x = transform(u)
    return x, jnp.sum(transform.log_abs_det_jacobian(u, x))


def _transform_onto(support: Any) -> Any:
    if isinstance(base_of(support), type(constraints.simplex)):
        return _StickBreaking()
    try:
        return transforms.biject_to(support)
    except NotImplementedError as error:
        raise NotImplementedError(
            f"NumPyro has no unconstrained coordinates for {support!r}. Reparameterize the site, "
            "as with numpyro.infer.reparam"
        ) from error


def _between(low: Any, high: Any, u: Any) -> tuple[Any, Any]:
    """Each entry may have two, one or no finite bounds. NumPyro's map needs both or a fixed one."""
    if is_unbounded((low, high)):
        return u, 0.0
    has_low, has_high = jnp.isfinite(low), jnp.isfinite(high)
    both, one = has_low & has_high, has_low ^ has_high
    # The cases that do not apply get harmless numbers, so that their gradients are not NaN.
    low, high = jnp.where(has_low, low, 0.0), jnp.where(has_high, high, 0.0)
    width, gap = jnp.where(both, high - low, 1.0), jnp.exp(jnp.where(one, u, 0.0))
    inside = jnp.where(u < 0, low + width * jax.nn.sigmoid(u), high - width * jax.nn.sigmoid(-u))
    x = jnp.where(both, inside, jnp.where(has_low, low + gap, jnp.where(has_high, high - gap, u)))
    log_slope = jnp.log(jnp.abs(width)) + jax.nn.log_sigmoid(u) + jax.nn.log_sigmoid(-u)
    return x, jnp.sum(jnp.where(both, log_slope, jnp.where(one, u, 0.0)))


class _StickBreaking:
    """The stick-breaking map onto a simplex, computed in logarithms.

    NumPyro's subtracts each share from 1, so that what is left of the stick is never below 1e-16.
    A Dirichlet distribution of small concentration has much of its mass there.
    """

    def __call__(self, u: Any) -> Any:
        return jnp.exp(self._log_shares(u))

    def inv(self, x: Any) -> Any:
        rest = jnp.cumsum(x[..., :0:-1], axis=-1)[..., ::-1]
        return jnp.log(x[..., :-1]) - jnp.log(rest) + self._offsets(rest)

    def inverse_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape[:-1], shape[-1] - 1)

    def log_abs_det_jacobian(self, u: Any, x: Any) -> Any:
        return self._log_shares(u).sum(axis=-1)

    def _log_shares(self, u: Any) -> Any:
        logits, zero = u - self._offsets(u), np.zeros((*u.shape[:-1], 1))
        taken = jnp.concatenate([jax.nn.log_sigmoid(logits), zero], axis=-1)
        left = jnp.concatenate([zero, jax.nn.log_sigmoid(-logits)], axis=-1)
        return taken + jnp.cumsum(left, axis=-1)

    def _offsets(self, u: Any) -> Any:
        """They put equal shares at u = 0."""
        return np.log(np.arange(u.shape[-1], 0, -1))
