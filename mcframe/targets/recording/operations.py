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
from jax import lax
from jax.scipy import special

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


def flat_where(function: _Function, is_harmless: _Function = jnp.isfinite) -> _Function:
    """An elementwise `function`, with a derivative of 0 wherever its result is not harmless.

    JAX multiplies the derivative by 0 if the result is discarded, and 0 × ∞ is NaN.
    """

    def guarded(*operands: Any) -> Any:
        held = [lax.stop_gradient(each) for each in operands]
        harmless = is_harmless(function(*held))
        return function(*map(functools.partial(jnp.where, harmless), operands, held))

    return guarded


def _is_regular(result: Any) -> Any:
    return jnp.isfinite(result) & (result != 0)


def _erfcx(x: Any) -> Any:
    far = jnp.maximum(x, 25)
    series = jnp.polyval(np.array([-945 / 32, 105 / 16, -15 / 8, 3 / 4, -1 / 2, 1]), far**-2)
    near = jnp.minimum(x, 25)
    return jnp.where(x < 25, jnp.exp(near**2) * special.erfc(near), series / far / np.sqrt(np.pi))


def _log_beta(a: Any, b: Any) -> Any:
    return special.gammaln(a) + special.gammaln(b) - special.gammaln(a + b)


def _binomial(n: Any, k: Any) -> Any:
    return jnp.exp(-_log_beta(k + 1, n - k + 1)) / (n + 1)


def _box_cox(log: Any, power: Any) -> Any:
    safe = jnp.where(power == 0, 1, power)
    return jnp.where(power == 0, log, jnp.expm1(safe * log) / safe)


def _exprel(x: Any) -> Any:
    return _box_cox(1.0, x)


def _student_cdf(df: Any, t: Any) -> Any:
    tail = special.betainc(df / 2, 0.5, df / (df + t * t)) / 2
    return jnp.where(t > 0, 1 - tail, tail)


def _times_log(x: Any, log: Any) -> Any:
    return x * jnp.where(x == 0, jnp.where(jnp.isinf(log), 0, log), log)


_log, _log1p = flat_where(jnp.log), flat_where(jnp.log1p)
_UFUNCS: dict[str, _Function] = {
    "sqrt": flat_where(jnp.sqrt, _is_regular),
    "cbrt": flat_where(jnp.cbrt, _is_regular),
    "power": flat_where(jnp.power, _is_regular),
    "exp": flat_where(jnp.exp),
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
    "erfcx": _erfcx,
    "erfcinv": lambda y: -special.ndtri(y / 2) / np.sqrt(2),
    "log_expit": jax.nn.log_sigmoid,
    "exprel": _exprel,
    "boxcox": lambda x, power: _box_cox(jnp.log(x), power),
    "boxcox1p": lambda x, power: _box_cox(jnp.log1p(x), power),
    "inv_boxcox": lambda y, power: jnp.exp(jnp.log1p(power * y) / power),
    "powm1": lambda x, y: jnp.expm1(y * jnp.log(x)),
    "cosm1": lambda x: -2 * jnp.sin(x / 2) ** 2,
    "exp10": lambda x: 10.0**x,
    "stdtr": _student_cdf,
    "pdtr": lambda k, rate: special.gammaincc(jnp.floor(k) + 1, rate),
    "pdtrc": lambda k, rate: special.gammainc(jnp.floor(k) + 1, rate),
    "chdtr": lambda df, x: special.gammainc(df / 2, x / 2),
    "chdtrc": lambda df, x: special.gammaincc(df / 2, x / 2),
    "huber": lambda d, r: jnp.where(jnp.abs(r) <= d, r * r / 2, d * (jnp.abs(r) - d / 2)),
    "pseudo_huber": lambda d, r: d * d * jnp.expm1(jnp.log1p((r / d) ** 2) / 2),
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
    name = ufunc.__name__
    function = _UFUNCS.get(name) or namesake(ufunc) or getattr(jnp, name, None)
    kind = Kind.GENERAL if ufunc.signature else Kind.ELEMENTWISE
    return Operation(name, function, kind) if function and ufunc.nout == 1 else None


@functools.cache
def fixed_power(exponent: float) -> Operation:
    """A small whole or half power, which is several times quicker than a general one."""
    whole = int(2 * exponent) // (2 if exponent == int(exponent) else 1)
    base = (lambda x: x) if exponent == int(exponent) else _UFUNCS["sqrt"]
    return Operation(("power", exponent), lambda x: base(x) ** whole, Kind.ELEMENTWISE)


def namesake(function: Any) -> _Function | None:
    """JAX's function with the same public name, if there is one."""
    name = getattr(function, "__name__", "")
    for module, counterpart in _NAMESAKES.items():
        if module in sys.modules and vars(sys.modules[module]).get(name) is function:
            return getattr(counterpart, name, None)
    return None
