"""`jax.vmap` for a processor's vector registers: the batch is the last axis of every array.

`vmap` moves it to the front, and a model's own axes are often short, or gathered by index, so XLA
then computes one number at a time. Here each innermost loop runs across the points of the batch.

A `record` is the jaxpr of a function of one point. If JAX changes its form, these functions raise,
and `Batched` falls back on `vmap`.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mcframe.targets.jax.snapshot import is_literal, open_jaxpr

FEW_LANES = 8  # the doubles in the widest vector register
# For a small model, starting each operation costs more than any lanes that go unused.
_MANY_LANES, _LITTLE_WORK = 32, 2**14
_LOOP_OVERHEAD = 16  # times as much work is little beside a scan, which starts many operations
_OF_UNKNOWN_COST = {"while", "cond", "pure_callback", "io_callback", "ffi_call"}
_CALLS = {"jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call"}
# Functions of one operand need no rule: `vmap` leaves their batch axis where it is.
_ELEMENTWISE = {"add", "add_any", "sub", "mul", "div", "pow", "max", "min", "select_n", "and", "or"}
_ELEMENTWISE |= {"eq", "ne", "lt", "le", "gt", "ge"}
_COSTLY: dict[str, Callable[[Any], Any] | None] = {
    "log": lambda x: _log(x, x - 1),
    "log1p": lambda x: _log(x + 1, x),
    **dict.fromkeys(["exp", "expm1", "logistic", "tanh"]),
}
_WORTH_A_LOOP = 16  # calls of one of those for each point
_ROOT_HALF = int(np.sqrt(0.5).view(np.int64))
_TERMS = 10  # the next is below 1e-18 of the sum


def lanes_for(record: Any) -> int:
    """How many points to compute at once, whether or not a batch has that many."""
    once, whole = work_of(record, loops=False), work_of(record)
    little = _LITTLE_WORK * (_LOOP_OVERHEAD if whole > once else 1)
    return _MANY_LANES if once < little else FEW_LANES


def work_of(record: Any, *, loops: bool = True) -> float:
    """The numbers that its operations read. Without `loops`, a scan counts for one of its steps."""
    total = 0.0
    for equation in record.eqns:
        if (name := equation.primitive.name) in _OF_UNKNOWN_COST:
            return math.inf
        if name == "scan" or name in _CALLS:
            steps = equation.params["length"] if loops and name == "scan" else 1
            total += steps * work_of(_called(equation), loops=loops)
        else:
            total += sum(math.prod(each.aval.shape) for each in equation.invars)
    return total


def _called(equation: Any) -> Any:
    return equation.params.get("jaxpr") or equation.params["call_jaxpr"]


def across_lanes(record: Any, columns: Any) -> Any:
    """A traced function of one vector, applied to each of `columns`. The results are columns."""
    lanes = columns.shape[-1]
    (result,) = _evaluate(record, [columns], lanes)
    return _spread(result, record.out_avals[0].shape, record.out_avals[0].shape, lanes)


def _evaluate(record: Any, arguments: Sequence[Any], lanes: int) -> list[Any]:
    """A value that differs among the points is known by its extra axis."""
    jaxpr = open_jaxpr(record)
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*record.consts, *arguments], strict=True))

    def read(variables: Sequence[Any]) -> list[Any]:
        return [each.val if is_literal(each) else known[each] for each in variables]

    for equation in jaxpr.eqns:
        result = _apply(equation, read(equation.invars), lanes)
        results = result if equation.primitive.multiple_results else [result]
        known.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _apply(equation: Any, operands: list[Any], lanes: int) -> Any:
    name, params = equation.primitive.name, equation.params
    shapes = [each.aval.shape for each in equation.invars]
    batched = [np.ndim(each) > len(shape) for each, shape in zip(operands, shapes, strict=True)]

    def bind(*arrays: Any, **changes: Any) -> Any:
        return equation.primitive.bind(*arrays, **params | changes)

    def spread(index: int, shape: Any = None) -> Any:
        own = shapes[index]
        return _spread(operands[index], own, own if shape is None else shape, lanes)

    if name in _CALLS:
        return _evaluate(_called(equation), operands, lanes)
    if not any(batched):
        return bind(*operands)
    x, out = operands[0], equation.outvars[0].aval.shape if equation.outvars else ()
    match name:
        case _ if name in _ELEMENTWISE:
            return bind(*(spread(index, out) for index in range(len(operands))))
        case _ if name in _COSTLY and x.dtype == np.float64 and math.prod(out) >= _WORTH_A_LOOP:
            # XLA vectorises these only in a flat loop, into which nothing else is fused.
            flat = lax.optimization_barrier(x.ravel())
            return lax.optimization_barrier((_COSTLY[name] or bind)(flat)).reshape(x.shape)
        case "broadcast_in_dim":
            axes = (*params["broadcast_dimensions"], len(out))
            return lax.broadcast_in_dim(x, (*out, lanes), axes)
        case "reshape" | "squeeze" if name == "squeeze" or params["dimensions"] is None:
            return x.reshape(*out, lanes)
        case "concatenate":
            return bind(*map(spread, range(len(operands))))
        case "gather" if not batched[1]:
            numbers = params["dimension_numbers"]
            numbers = numbers._replace(offset_dims=(*numbers.offset_dims, len(out)))
            sizes = (*params["slice_sizes"], lanes)
            return bind(*operands, dimension_numbers=numbers, slice_sizes=sizes)
        case "scatter-add" if not batched[1]:
            numbers = params["dimension_numbers"]
            window = (*numbers.update_window_dims, len(shapes[2]))
            numbers = numbers._replace(update_window_dims=window)
            return bind(spread(0), operands[1], spread(2), dimension_numbers=numbers)
    return jax.vmap(bind, tuple(-1 if each else None for each in batched), -1)(*operands)


def _spread(array: Any, own: tuple[int, ...], shape: tuple[int, ...], lanes: int) -> Any:
    """An array of shape `own` for one point, broadcast to `shape` for each."""
    axes = [*range(len(own)), len(shape)][: np.ndim(array)]
    return lax.broadcast_in_dim(array, (*shape, lanes), axes)


def _log(x: Any, excess: Any) -> Any:
    """log x to two roundings, given x - 1 too. XLA's own calls the C library for each number.

    With x = 2^e m and m within √2 of 1, it is e log 2 + 2 artanh s, where s = (m - 1) / (m + 1).
    """
    bits = lax.bitcast_convert_type(x, np.int64)
    exponent = (bits - _ROOT_HALF) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), np.float64)
    fraction = jnp.where(exponent == 0, excess, mantissa - 1)
    s, series = fraction / (2 + fraction), 0.0
    for k in range(_TERMS, 0, -1):
        series = (series + 2 / (2 * k + 1)) * (s * s)
    result = exponent * math.log(2) + (fraction - s * (fraction - series))
    special = jnp.where(x == 0, -np.inf, jnp.where(x > 0, np.inf, np.nan))
    return jnp.where((x > 0) & (x < np.inf), result, special)
