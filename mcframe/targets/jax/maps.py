"""The commonest spaces' maps from unconstrained coordinates, in JAX, for one point."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcframe.spaces import Fixed, Space
from mcframe.spaces.variables import variables_of
from mcframe.targets.jax.bijection import ROUND_TRIP, round_trip
from mcframe.targets.jax_space import JaxSpace, flat_bounds

# NumPy's map rounds differently, and must not put on a bound what is inside here.
_MARGIN = 4 * np.finfo(float).eps


def constrain(space: Space, u: Any) -> tuple[dict[str, Any], Any, Any]:
    """The variables, log |dx/du|, and whether they are inside the space."""
    x, log_jacobian, inside, start = {}, 0.0, jnp.isfinite(u).all(), 0
    for name, part in variables_of(space).items():
        own, start = u[start : start + part.dimension], start + part.dimension
        if isinstance(part, Fixed):
            x[name] = jnp.asarray(part.value, part.dtype)
            continue
        if isinstance(part, JaxSpace):
            x[name], log_slopes = part.forward(own)
            log_jacobian += log_slopes
            held = jax.lax.stop_gradient(x[name])
            inside &= round_trip(part.forward, part.inverse, held, ROUND_TRIP / 16)[0]
            continue
        low, high = flat_bounds(part)
        if np.isfinite([low, high]).any():
            own, log_slopes = _between(low, high, own)
            log_jacobian += log_slopes.sum()
            gaps = np.nan_to_num(_MARGIN * np.abs([low, high]), posinf=0)
            inside &= ((own > low + gaps[0]) & (own < high - gaps[1])).all()
        x[name] = own.reshape(part.shape)
    return x, log_jacobian, inside


def _between(low: Any, high: Any, u: Any) -> tuple[Any, Any]:
    if not np.isfinite(width := high - low).all():
        rising = low > -np.inf
        return np.where(rising, low, high) + np.where(rising, 1.0, -1.0) * jnp.exp(u), u
    # x is measured from the nearest of the bounds and their middle, where floats may be dense.
    gap = width * jax.nn.sigmoid(-jnp.abs(u))
    middle = (low + high + width * jnp.tanh(u / 2)) / 2
    x = jnp.where(u < -1, low + gap, jnp.where(u > 1, high - gap, middle))
    return x, np.log(width) - jnp.abs(u) - 2 * jnp.log1p(jnp.exp(-jnp.abs(u)))
