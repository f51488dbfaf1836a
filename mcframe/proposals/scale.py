"""The size of a walk's step, as a user gives it."""

import contextlib
from typing import Any

import numpy as np

from mcframe.core.errors import InputError
from mcframe.core.points import read_only
from mcframe.core.types import Array


def as_scale(value: Any, name: str) -> Any:
    """A positive number, or a vector of them."""
    array = np.array(value)
    if (
        array.dtype.kind not in "fiu"
        or array.ndim > 1
        or not np.all((array > 0) & (array < np.inf))
    ):
        raise InputError(f"{name} must be a number above 0, or a vector of them, not {value!r}.")
    return read_only(array.astype(float)) if array.ndim else float(array)


def require_dimension(scale: Array, x: Array, name: str) -> None:
    """Refuse a vector or a matrix that does not fit the points."""
    if len(scale) != x.shape[1]:
        raise InputError(
            f"{name} has shape {scale.shape}, but the target has {x.shape[1]} unconstrained "
            "coordinates. Give one entry for each, or a single number."
        )


def as_root(value: Any, name: str) -> Any:
    """A standard deviation or a vector of them as it is; a covariance as its Cholesky factor."""
    if np.ndim(value) != 2:
        return as_scale(value, name)
    matrix = np.array(value, dtype=float)
    with contextlib.suppress(np.linalg.LinAlgError):
        factor, sd = np.linalg.cholesky(matrix), np.sqrt(np.diag(matrix))
        if np.all(np.abs(matrix - matrix.T) <= 1e-6 * np.outer(sd, sd)):
            return factor
    raise InputError(
        f"A matrix as {name} is a covariance, so it must be symmetric and positive definite. "
        f"This one is not:\n{matrix}"
    )
