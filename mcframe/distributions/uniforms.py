"""Drawing and checking the uniform numbers that quantile functions are applied to."""

import math

import numpy as np
from numpy.random import Generator

from mcframe.core.errors import InputError
from mcframe.core.types import Array
from mcframe.inputs.memory import require_memory
from mcframe.inputs.validation import as_generator

SMALLEST = 2.0**-54  # half the spacing of NumPy's uniform numbers, which can be 0 but not 1


def open_uniforms(rng: Generator, shape: int | tuple[int, ...]) -> Array:
    """Uniform numbers strictly between 0 and 1, where every quantile is finite."""
    count = math.prod(shape if isinstance(shape, tuple) else (shape,))
    require_memory(32 * count, f"{count:,} random numbers", "Take fewer draws at a time.")
    u: Array = as_generator(rng).random(shape)
    np.maximum(u, SMALLEST, out=u)
    return u


def as_uniforms(u: Array, count: int, owner: str) -> Array:
    """What `from_uniform` was given, as `(n, count)`. For a count of 1, `(n,)` will do."""
    u = np.asarray(u, dtype=float)
    if u.ndim == 0 or u.size != len(u) * count:
        raise InputError(f"{owner} takes uniform numbers of shape (n, {count}), not {u.shape}.")
    if u.size and not (u.min() >= 0 and u.max() <= 1):
        raise InputError(
            f"{owner} takes uniform numbers from 0 to 1, not from {u.min()} to {u.max()}."
        )
    return u.reshape(len(u), count)
