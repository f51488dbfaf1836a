"""Python's own functions of numbers: the builtins, `math` and `cmath`."""

import builtins
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from mcframe.targets.recording import calls
from mcframe.targets.recording.rules.arithmetic import apply
from mcframe.targets.recording.rules.table import rule

_AS_IN_NUMPY = """
    sqrt cbrt exp exp2 expm1 log1p log2 log10 sin cos tan sinh cosh tanh asin acos atan atan2 asinh
    acosh atanh fabs copysign fmod isfinite isinf isnan degrees radians
"""
_FUNCTIONS: dict[str, Any] = {name: getattr(np, name) for name in _AS_IN_NUMPY.split()} | {
    "pow": lambda x, y: _as_number(float, x) ** y,
    "log": lambda x, base=None: apply(np.log, x) / (1 if base is None else apply(np.log, base)),
    "hypot": lambda *sides: np.sqrt(sum(each**2 for each in sides)),
    "dist": lambda p, q: np.sqrt(sum((a - b) ** 2 for a, b in zip(p, q, strict=True))),
    "isclose": lambda a, b, rel_tol=1e-9, abs_tol=0: apply(np.isclose, a, b, rel_tol, abs_tol),
    "floor": lambda x: np.floor(x).astype(int),
    "ceil": lambda x: np.ceil(x).astype(int),
    "trunc": lambda x: x.astype(int),
    "lgamma": special.gammaln,
    "gamma": special.gamma,
    "erf": special.erf,
    "erfc": special.erfc,
}


def _of_numbers(function: Callable[..., Any], kind: type) -> Callable[..., Any]:
    def record(*args: Any, **kwargs: Any) -> Any:
        given = (each if np.iterable(each) else _as_number(kind, each) for each in args)
        return function(*given, **kwargs)

    return record


def _as_number(kind: type, x: Any = 0) -> Any:
    if not calls.varies(x):
        return kind(calls.plain(x))
    return (x if type(x.value) is not np.ndarray else x.item()).astype(kind, copy=False)


for _name, _function in _FUNCTIONS.items():
    rule("math", _name)(_of_numbers(_function, float))
    rule("cmath", _name)(_of_numbers(_function, complex))
rule("cmath", "phase")(np.angle)
rule("builtins", "float")(functools.partial(_as_number, float))
rule("builtins", "int")(functools.partial(_as_number, int))


@rule("builtins", "complex")
def _complex(real: Any, imag: Any = 0) -> Any:
    return real + 1j * imag


for _kind in np.float64, np.float32, np.int64, np.int32, np.complex128:
    rule("numpy", _kind.__name__)(lambda x, kind=_kind: calls.as_stand_in(x).astype(kind))


@rule("math", "fsum", always=True)
def _exact_sum(terms: Any) -> Any:
    terms = list(terms)
    return np.sum(calls.as_stand_in(terms)) if calls.varies(terms) else math.fsum(terms)


rule("math", "prod", always=True)(math.prod)


def _extreme(name: str) -> Callable[..., Any]:
    def record(*args: Any, **options: Any) -> Any:
        items = list(args[0]) if len(args) == 1 else list(args)
        are_numbers = all(isinstance(each, float | int | np.number) for each in items)
        if options or not (are_numbers and calls.varies(items)):
            return getattr(builtins, name)(items, **options)
        if len(items) == 2:
            return getattr(np, f"{name}imum")(*items)
        return apply(getattr(np, name), items)

    return record


for _name in "min", "max":
    rule("builtins", _name, always=True)(_extreme(_name))


@rule("numpy.lib", "vectorize.__call__", always=True)
def _for_each(vectorized: Any, *args: Any, **kwargs: Any) -> Any:
    if vectorized.signature or vectorized.excluded:
        return NotImplemented
    arrays = apply(np.broadcast_arrays, *map(calls.as_stand_in, (*args, *kwargs.values())))
    results = [
        vectorized.pyfunc(*row[: len(args)], **dict(zip(kwargs, row[len(args) :], strict=True)))
        for row in zip(*map(np.ravel, arrays), strict=True)
    ]
    return apply(np.array, results).reshape(arrays[0].shape)
