"""Special functions that JAX lacks, or cannot differentiate in every argument."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.scipy import special

_FAR = 20.0  # from here on, the series for erfcx is exact to rounding after _TERMS terms
_TERMS = 7
_STEP = 1e-5  # about the cube root of the rounding error, which suits a central difference
# These go to SciPy even if JAX has them: it has no derivative in the shapes of the first, and
# loses many digits in parts of the second's range.
_BETTER_IN_SCIPY = {"betainc", "hyp2f1"}
_OF_A_PROBABILITY = {"betainc", "betaincinv", "gammaincinv", "gammainccinv"}  # the last argument


@functools.cache
def special_function(name: str) -> Callable[..., Any]:
    """The function of this name in `scipy.special`, for JAX arrays."""
    if name in _OWN:
        return _OWN[name]
    if hasattr(special, name) and name not in _BETTER_IN_SCIPY:
        return getattr(special, name)
    function = getattr(scipy.special, name)
    return called_back(function, functools.partial(_central_difference, name))


def called_back(function: Callable[..., Any], slope: Callable[..., Any]) -> Callable[..., Any]:
    """An elementwise function of NumPy arrays, which compiled code calls back.

    `slope(i, *arrays)` is its derivative in the argument `i`.
    """
    custom = jax.custom_jvp(_on_host(function))
    slope_in = functools.cache(lambda i: _on_host(functools.partial(slope, i)))

    def rule(arrays: Any, tangents: Any) -> tuple[Any, Any]:
        changes = (
            tangent * slope_in(i)(*arrays)
            for i, tangent in enumerate(tangents)
            if not isinstance(tangent, jax.custom_derivatives.SymbolicZero)
        )
        return custom(*arrays), sum(changes)

    custom.defjvp(rule, symbolic_zeros=True)
    return lambda *arrays: custom(*(jnp.asarray(each, np.float64) for each in arrays))


def _on_host(function: Callable[..., Any]) -> Callable[..., Any]:
    # The doubles travel as pairs of 32-bit words. The callback may run on a thread where JAX's
    # 64-bit mode is off, and they would be rounded there.
    def on_words(*words: Any) -> Any:
        arrays = [np.ascontiguousarray(each).view(np.float64)[..., 0] for each in words]
        with np.errstate(all="ignore"):
            return np.array(function(*arrays), np.float64, order="C")[..., None].view(np.uint32)

    def call(*arrays: Any) -> Any:
        words = [jax.lax.bitcast_convert_type(x, np.uint32) for x in jnp.broadcast_arrays(*arrays)]
        result = jax.ShapeDtypeStruct(words[0].shape, np.uint32)
        found = jax.pure_callback(on_words, result, *words, vmap_method="broadcast_all")
        return jax.lax.bitcast_convert_type(found, np.float64)

    return call


def _central_difference(name: str, i: int, *arrays: Any) -> Any:
    """The slope of SciPy's function in the argument `i`, by a step that stays in its domain."""
    function, x = getattr(scipy.special, name), arrays[i]
    is_probability = name in _OF_A_PROBABILITY and i == len(arrays) - 1
    step = _STEP * (np.minimum(x, 1 - x) if is_probability else np.where(x == 0, 1, np.abs(x)))
    above, below = x + step, x - step
    high, low = (function(*arrays[:i], each, *arrays[i + 1 :]) for each in (above, below))
    return (high - low) / (above - below)


def _erfcx(x: Any) -> Any:
    """exp(x²) erfc(x). Far out, where erfc underflows, it is the asymptotic series in 1/x²."""
    near, inverse = jnp.where(x < _FAR, x, 0), 1 / jnp.where(x < _FAR, _FAR, x)
    series = 1.0
    for k in range(_TERMS, 0, -1):
        series = 1 - (k - 0.5) * inverse**2 * series
    direct = jnp.exp(near**2) * special.erfc(near)
    return jnp.where(x < _FAR, direct, series * inverse / np.sqrt(np.pi))


_OWN: dict[str, Callable[..., Any]] = {
    "erfcx": _erfcx,
    "erfcinv": lambda p: -special.ndtri(p / 2) / np.sqrt(2),
    "polygamma": lambda n, x: special.polygamma(jnp.asarray(n, np.int64), x),
    "psi": special.digamma,
}
