"""A special function that JAX lacks, computed by SciPy from inside the compiled program."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from mcframe.core.types import Array

_STEP = 1e-5  # of a central difference, as a share of the argument


def called_back(ufunc: Any) -> Callable[..., Any]:
    """A real ufunc as a JAX function. Its derivatives are central differences."""

    def slope(place: int, *operands: Array) -> Array:
        x = operands[place]
        step = _STEP * np.where(x == 0, _STEP, np.abs(x))
        above, below = (
            ufunc(*operands[:place], x + e, *operands[place + 1 :]) for e in (step, -step)
        )
        found = (above - below) / (2 * step)
        return np.where(np.isfinite(found), found, 0.0)

    function: Any = jax.custom_jvp(lambda *operands: _on_host(ufunc, operands))

    def with_change(operands: Any, changes: Any) -> tuple[Any, Any]:
        result = function(*operands)
        terms = (
            _on_host(functools.partial(slope, place), operands) * change
            for place, change in enumerate(changes)
            if not isinstance(change, SymbolicZero)
        )
        return result, sum(terms, jnp.zeros_like(result))

    function.defjvp(with_change, symbolic_zeros=True)
    return function  # type: ignore[no-any-return]


def _on_host(function: Callable[..., Any], operands: Any) -> Any:
    """The doubles travel as bytes, as XLA's own threads may be set to single precision."""

    def of_bytes(packed: Any) -> Array:
        table = np.ascontiguousarray(packed).view(np.float64)[..., 0]
        with np.errstate(all="ignore"):
            result = np.real(function(*np.moveaxis(table, -1, 0)))
        return np.array(result, np.float64, order="C")[..., None].view(np.uint8)

    if any(jnp.iscomplexobj(each) for each in operands):
        raise TypeError("this special function is known only for real numbers")
    table = jnp.stack(jnp.broadcast_arrays(*operands), axis=-1).astype(np.float64)
    shape = jax.ShapeDtypeStruct((*table.shape[:-1], 8), np.uint8)
    packed = lax.bitcast_convert_type(table, np.uint8)
    found = jax.pure_callback(of_bytes, shape, packed, vmap_method="broadcast_all")
    return lax.bitcast_convert_type(found, np.float64)
