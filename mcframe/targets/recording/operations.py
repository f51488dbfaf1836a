"""The JAX function that stands for each function of NumPy and SciPy.

Most have a namesake in JAX. Those that are defined here have none, or one whose derivative is NaN
where the function is 0 or infinite, although the result goes on to do no harm.
"""

import functools
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import jax.scipy.signal
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.scipy import special

from mcframe.targets.recording.callback import called_back
from mcframe.targets.recording.tape import Kind, Operation

_Function = Callable[..., Any]
_NAMESAKES = {
    "numpy": jnp,
    "numpy.linalg": jnp.linalg,
    "numpy.fft": jnp.fft,
    "scipy.fft": jnp.fft,
    "scipy.special": special,
    "scipy.linalg": jax.scipy.linalg,
    "scipy.signal": jax.scipy.signal,
}


@functools.cache
def with_finite_slopes(function: _Function) -> _Function:
    """An elementwise `function`, whose derivatives are 0 wherever they would not be finite.

    Such a result is discarded or does no harm, as does the root of a number that underflows. But
    JAX would multiply its derivative by 0, and 0 × ∞ is NaN.
    """

    def with_change(operands: Any, changes: Any) -> tuple[Any, Any]:
        result = function(*operands)
        total = jnp.zeros_like(result)
        for place, (x, change) in enumerate(zip(operands, changes, strict=True)):
            if not isinstance(change, SymbolicZero):

                def along(own: Any, place: int = place) -> Any:
                    return function(*operands[:place], own, *operands[place + 1 :])

                slope = jax.jvp(along, [x], [jnp.ones_like(x)])[1]
                total += jnp.where(jnp.isfinite(slope), slope, 0) * change
        return result, total

    guarded = jax.custom_jvp(lambda *operands: function(*operands))
    guarded.defjvp(with_change, symbolic_zeros=True)
    return lambda *given: (function if any(map(jnp.iscomplexobj, given)) else guarded)(*given)


def _log_beta(a: Any, b: Any) -> Any:
    return special.gammaln(a) + special.gammaln(b) - special.gammaln(a + b)


def _binomial(n: Any, k: Any) -> Any:
    return jnp.exp(-_log_beta(k + 1, n - k + 1)) / (n + 1)


def _box_cox(log: Any, power: Any) -> Any:
    safe = jnp.where(power == 0, 1, power)
    return jnp.where(power == 0, log, jnp.expm1(safe * log) / safe)


def _exprel(x: Any) -> Any:
    return _box_cox(1.0, x)


def _times_log(x: Any, log: Any) -> Any:
    return x * jnp.where(x == 0, jnp.where(jnp.isinf(log), 0, log), log)


_log, _log1p = with_finite_slopes(jnp.log), with_finite_slopes(jnp.log1p)
_UFUNCS: dict[str, _Function] = {
    "sqrt": with_finite_slopes(jnp.sqrt),
    "cbrt": with_finite_slopes(jnp.cbrt),
    "power": with_finite_slopes(jnp.power),
    "exp": with_finite_slopes(jnp.exp),
    "log": _log,
    "log1p": _log1p,
    "xlogy": lambda x, y: _times_log(x, _log(y)),
    "xlog1py": lambda x, y: _times_log(x, _log1p(y)),
    "psi": special.digamma,
    "loggamma": special.gammaln,
    "rgamma": lambda x: 1 / special.gamma(x),
    "betaln": _log_beta,
    "binom": _binomial,
    "poch": lambda z, m: jnp.exp(special.gammaln(z + m) - special.gammaln(z)),
    "erfcinv": lambda y: -special.ndtri(y / 2) / np.sqrt(2),
    "log_expit": jax.nn.log_sigmoid,
    "exprel": _exprel,
    "boxcox": lambda x, power: _box_cox(jnp.log(x), power),
    "boxcox1p": lambda x, power: _box_cox(jnp.log1p(x), power),
    "powm1": lambda x, y: jnp.expm1(y * jnp.log(x)),
    "cosm1": lambda x: -2 * jnp.sin(x / 2) ** 2,
    "exp10": lambda x: 10.0**x,
    "huber": lambda d, r: jnp.where(jnp.abs(r) <= d, r * r / 2, d * (jnp.abs(r) - d / 2)),
    "pseudo_huber": lambda d, r: d * d * jnp.expm1(jnp.log1p((r / d) ** 2) / 2),
}

# Those of SciPy's special functions that JAX has to full precision, with every derivative.
_SOUND_IN_JAX = {
    *("gammaln", "gamma", "gammasgn", "erf", "erfc", "erfinv", "ndtr", "log_ndtr", "ndtri", "wofz"),
    *("expit", "logit", "entr", "rel_entr", "kl_div", "i0", "i0e", "i1", "i1e"),
}

# `WHERE` discards values that may be anything. `CHOOSE` is for rules that see to that themselves.
WHERE = Operation("where", jnp.where, Kind.ELEMENTWISE)
CHOOSE = Operation("choose", jnp.where, Kind.ELEMENTWISE)
SUM = Operation("sum", lambda x: x, Kind.TOTAL)
DOT = Operation("dot", jnp.multiply, Kind.TOTAL)
# The result is cast to the dtype that it had in NumPy, as that of every operation is.
CAST = Operation("cast", lambda x: x, Kind.ELEMENTWISE)


@functools.cache
def of_ufunc(ufunc: Any) -> Operation | None:
    """The operation for a ufunc of NumPy's or SciPy's, if there is one."""
    name, kind = ufunc.__name__, Kind.GENERAL if ufunc.signature else Kind.ELEMENTWISE
    function = _UFUNCS.get(name) or getattr(jnp, name, None)
    if function is None and kind is Kind.ELEMENTWISE:
        function = (name in _SOUND_IN_JAX and namesake(ufunc)) or called_back(ufunc)
    return Operation(ufunc, function, kind) if function and ufunc.nout == 1 else None


@functools.cache
def fixed_power(exponent: float) -> Operation:
    """A small whole or half power, which is several times quicker than a general one."""
    whole = int(2 * exponent) // (2 if exponent == int(exponent) else 1)
    base: _Function = (lambda x: x) if exponent == int(exponent) else _UFUNCS["sqrt"]
    return Operation(("power", exponent), lambda x: base(x) ** whole, Kind.ELEMENTWISE)


def namesake(function: Any) -> _Function | None:
    """JAX's function with the same public name, if there is one."""
    name = getattr(function, "__name__", "")
    for module, counterpart in _NAMESAKES.items():
        if module in sys.modules and vars(sys.modules[module]).get(name) is function:
            return getattr(counterpart, name, None)
    return None
