"""What `mask`, `expand` and `to_event` have wrapped around a distribution."""

import copy
from typing import Any, NamedTuple

import jax.numpy as jnp
from numpyro import distributions


class Unwrapped(NamedTuple):
    """A distribution without its wrappers.

    Attributes:
        base: The distribution inside.
        mask: Which of the batch of `base` counts, by all the masks together; None if it has none.
    """

    base: Any
    mask: Any


def unwrap(fn: Any) -> Unwrapped:
    """Take off the wrappers, in whatever order they were put on."""
    mask = None
    while True:
        if type(fn) is distributions.MaskedDistribution:
            mask = _mask_of(fn) if mask is None else mask & _mask_of(fn)
        elif type(fn) is distributions.Independent:
            mask = None if mask is None else with_axes(mask, fn.reinterpreted_batch_ndims)
        elif type(fn) is not distributions.ExpandedDistribution:
            return Unwrapped(fn, mask)
        fn = fn.base_dist


def with_axes(array: Any, count: int) -> Any:
    """`array` with `count` more axes at its end, so that it broadcasts over an event."""
    return jnp.reshape(array, jnp.shape(array) + (1,) * count) if count else array


def last_axes(count: int) -> tuple[int, ...]:
    """The axes of an event that has `count` of them."""
    return tuple(range(-count, 0))


class _One(distributions.Distribution):
    """Its log density is 1 everywhere."""

    support = distributions.constraints.real

    def log_prob(self, value: Any) -> Any:
        return 1.0


def _mask_of(fn: Any) -> Any:
    """NumPyro has no public name for a mask, so it is read from its effect on a log density."""
    stand_in = copy.copy(fn)
    stand_in.base_dist = _One()
    return jnp.asarray(stand_in.log_prob(0.0)) > 0
