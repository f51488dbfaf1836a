"""The log density of one site, entry by entry."""

import contextlib
import copy
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions
from numpyro.distributions import constraints

from mcframe_numpyro.bounds import (
    base_of,
    bounds_of,
    has_bounded_components,
    is_constant,
    is_unbounded,
)
from mcframe_numpyro.masks import last_axes, unwrap, with_axes

# NumPyro's test of these supports can fail through rounding alone, or for an angle beyond π. A
# latent value is in them by construction, and data are tested once, before the run.
_NOT_VALIDATED = (
    type(constraints.circular),
    type(constraints.corr_cholesky),
    type(constraints.corr_matrix),
    type(constraints.positive_definite),
    type(constraints.simplex),
    type(constraints.sphere),
    constraints.zero_sum,
)


def batch_shape(fn: Any, value: Any) -> tuple[int, ...]:
    """That of `fn.log_prob(value)`."""
    own = jnp.shape(value)[: max(jnp.ndim(value) - fn.event_dim, 0)]
    return jnp.broadcast_shapes(own, fn.batch_shape)


def broadcast(array: Any, shape: tuple[int, ...]) -> Any:
    """In NumPy if it is constant, as that needs no compiling."""
    return (np if is_constant(array) else jnp).broadcast_to(array, shape)


def counted(fn: Any, value: Any) -> Any:
    """Which entries of the value no mask hides, in the shape of the batch and the event."""
    base, mask = unwrap(fn)
    entries = True if mask is None else with_axes(mask, base.event_dim)
    return broadcast(entries, batch_shape(fn, value) + fn.event_shape)


def log_density(fn: Any, value: Any) -> Any:
    """As `fn.log_prob(value)`, but always -inf out of bounds, and never through rounding."""
    base, mask = unwrap(fn)
    if not is_constant(value) and jnp.issubdtype(value.dtype, jnp.floating):
        # A mask around a whole scan is not known at its steps, which must yet step over its NaN.
        missing = jnp.isnan(value)
        gaps = jnp.where(missing.any(last_axes(base.event_dim)), jnp.nan, 0.0)
        return _summed(fn, value, gaps + _of_base(base, _filled(base, value, ~missing), mask), mask)
    return _summed(fn, value, _of_base(base, value, mask), mask)


def unmasked_log_density(fn: Any, value: Any) -> Any:
    """What `log_density` would be with no mask."""
    return _summed(fn, value, _of_base(unwrap(fn).base, value, None), None)


def within_bounds(fn: Any, value: Any) -> Any:
    """Whether each entry of the value is within its bounds, or need not be."""
    if (bounds := bounds_of(fn)) is None or is_unbounded(bounds):
        return np.ones(jnp.shape(value), bool)
    base, (low, high) = unwrap(fn).base, bounds
    if hasattr(base, "left_censored"):  # The value holds the two ends of an interval.
        low, high, exempt = with_axes(low, 1), with_axes(high, 1), value[..., :1] != value[..., 1:]
    elif hasattr(base, "gate"):  # Zero has a probability of its own.
        exempt = value == 0
    else:
        exempt = getattr(base, "censored", False)
    return ((value >= low) & (value <= high)) | exempt


def _summed(fn: Any, value: Any, terms: Any, mask: Any) -> Any:
    """From terms for the batch of the distribution inside `fn`, to those for the batch of `fn`."""
    joined = fn.event_dim - unwrap(fn).base.event_dim
    shape = batch_shape(fn, value) + fn.event_shape[:joined]
    terms = terms if mask is None else jnp.where(mask, terms, 0.0)
    return jnp.broadcast_to(terms, shape).sum(last_axes(joined), dtype=float)


def _of_base(fn: Any, value: Any, mask: Any) -> Any:
    if isinstance(fn, distributions.Unit):  # that of numpyro.factor, whose value is empty
        return fn.log_prob(value)
    if not value.size:
        return 0.0
    if mask is not None:
        fn, value = _shielded(fn, mask), _filled(fn, value, with_axes(mask, fn.event_dim))
    if has_bounded_components(fn):
        each = [log_density(component, value) for component in fn.component_distributions]
        log_weights = jax.nn.log_softmax(fn.mixing_distribution.logits)
        return jax.nn.logsumexp(log_weights + jnp.stack(jnp.broadcast_arrays(*each), -1), axis=-1)
    lenient = isinstance(base_of(fn.support), _NOT_VALIDATED)
    with numpyro.validation_enabled(False) if lenient else contextlib.nullcontext():
        terms = fn.log_prob(value)
    # NumPyro tests the support only while its validation is on, and for some distributions never.
    possible = within_bounds(fn, value).all(last_axes(fn.event_dim))
    if bounds_of(fn) is None and not is_constant(fn.support):  # such as a multinomial's total
        possible &= fn.support(value)
    return jnp.where(possible, terms, -jnp.inf)


def _filled(fn: Any, value: Any, kept: Any) -> Any:
    """The value, with some point of the support in place of what is not `kept`."""
    try:
        return jnp.where(kept, value, jax.lax.stop_gradient(fn.support.feasible_like(value)))
    except NotImplementedError:
        return value


def _shielded(fn: Any, mask: Any) -> Any:
    """`fn`, whose masked entries pass no gradient to its parameters: 0 times NaN would be NaN."""
    shielded = copy.copy(fn)
    for name, constraint in fn.arg_constraints.items():
        parameter = vars(fn).get(name)
        if fn.event_dim or is_constant(parameter) or constraints.is_dependent(constraint):
            continue
        kept = with_axes(mask, constraint.event_dim)
        setattr(shielded, name, jnp.where(kept, parameter, jax.lax.stop_gradient(parameter)))
    return shielded
