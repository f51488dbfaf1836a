"""Derivatives of single operations, where JAX's own would spoil the gradient of a density."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcframe_pymc.errors import not_differentiable

_REPEATED = 1e-10  # the gap, as a share of the largest eigenvalue, within which two count as equal


def with_finite_slopes(op: Any, function: Callable[..., Any], *, kinked: bool) -> Any:
    """An elementwise function whose slope counts as 0 wherever it is infinite or NaN.

    Both branches of a `switch` are computed, and the chain rule multiplies the slope of the unused
    one by 0. If that slope is infinite, as that of log x is at 0, the whole gradient would be NaN.

    Args:
        op: The Op, to name in an error.
        function: Its translation.
        kinked: Whether the slope jumps, as that of `clip` does. Such a slope is computed once and
            stored. XLA would compute it again for each use, with different rounding, and so put a
            number that lies on the kink now on one side and now on the other. The squared distances
            on the diagonal of a Gaussian process's covariance are such numbers.
    """

    def differential(bound: Any, arrays: Any, tangents: Any) -> tuple[Any, Any]:
        change = 0.0
        for i, (array, tangent) in enumerate(zip(arrays, tangents, strict=True)):
            if _is_real(array):
                along = _with_others_held(bound, arrays, i)
                value, slope = jax.jvp(along, [array], [jnp.ones_like(array)])
                slope = jnp.where(jnp.isfinite(slope), slope, 0)
                change += tangent * (jax.lax.optimization_barrier(slope) if kinked else slope)
        return value, change

    return _differentiated_by(differential, op, function)


def with_shared_slope(op: Any, function: Callable[..., Any]) -> Any:
    """A maximum or minimum over `op.axis`, whose slope is shared by the entries that equal it.

    JAX's own rule may find no such entry, and the slope is then lost or NaN: XLA computes them
    again for the comparison, with different rounding. Here they are computed once and stored.
    PyTensor puts a maximum into every log of a sum of exponentials, such as a summed CDF.
    """

    def differential(bound: Any, arrays: Any, tangents: Any) -> tuple[Any, Any]:
        entries = jax.lax.optimization_barrier(arrays[0])
        value, axes = bound(entries), range(entries.ndim) if op.axis is None else op.axis
        equal = entries == jnp.expand_dims(value, tuple(axes))
        count = jnp.maximum(equal.sum(op.axis), 1)  # Nothing equals the NaN of an unused branch.
        return value, jnp.where(equal, tangents[0], 0).sum(op.axis) / count

    return _differentiated_by(differential, op, function)


def with_named_failure(op: Any, function: Callable[..., Any]) -> Any:
    """A function with JAX's own derivative, or an error that names the Op if there is none."""
    return _differentiated_by(jax.jvp, op, function)


@jax.custom_jvp
def eigh(matrix: Any) -> tuple[Any, Any]:
    """The eigenvalues and eigenvectors of a symmetric matrix, where eigenvalues may be repeated.

    The derivative of an eigenvector divides by the gaps between eigenvalues. A rotation among
    vectors of one eigenvalue changes no density, so it is left out. Kronecker covariances have
    many such eigenvalues.
    """
    return tuple(jnp.linalg.eigh(matrix))


@eigh.defjvp
def _eigh_differential(arrays: Any, tangents: Any) -> tuple[Any, Any]:
    values, vectors = eigh(*arrays)
    change = vectors.T @ tangents[0] @ vectors
    gaps = values - values[:, None]
    distinct = jnp.abs(gaps) > _REPEATED * jnp.abs(values).max()
    rotation = change * jnp.where(distinct, 1 / gaps, 0)
    return (values, vectors), (jnp.diag(change), vectors @ rotation)


def _differentiated_by(differential: Any, op: Any, function: Callable[..., Any]) -> Any:
    """`function`, where `differential(f, arrays, tangents)` gives a value and its tangent."""

    def call(*operands: Any) -> Any:
        moving = [i for i, each in enumerate(operands) if isinstance(each, jax.Array)]
        if not any(_is_real(operands[i]) for i in moving):
            return function(*operands)
        fixed = {i: each for i, each in enumerate(operands) if i not in moving}

        def bound(*arrays: Any) -> Any:
            placed = fixed | dict(zip(moving, arrays, strict=True))
            return function(*(placed[i] for i in sorted(placed)))

        def rule(arrays: Any, tangents: Any) -> Any:
            try:
                return differential(bound, arrays, tangents)
            except Exception as error:
                raise not_differentiable(op, error) from error

        custom = jax.custom_jvp(bound)
        custom.defjvp(rule)
        return custom(*(operands[i] for i in moving))

    return call


def _with_others_held(function: Any, arrays: Any, i: int) -> Callable[[Any], Any]:
    return lambda array: function(*arrays[:i], array, *arrays[i + 1 :])


def _is_real(array: Any) -> bool:
    return bool(np.issubdtype(array.dtype, np.floating))
