"""The terms that a JAX function adds up, read from its jaxpr."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from mcframe.targets.jax.snapshot import is_literal, open_jaxpr

_KEEP_THE_SUM = {"reduce_sum", "reshape", "squeeze", "broadcast_in_dim", "convert_element_type"}
_ARITHMETIC = _KEEP_THE_SUM | {"add", "sub", "neg", "mul", "div", "select_n"}
_MOST_PARTS = 20_000

Scaling = Callable[[Any], Any]


def with_terms(record: Any, arguments: Sequence[Any]) -> tuple[Any, list[Any]]:
    """A vector whose sum is the first result of a traced function, and its other results."""
    parts: list[Any] = []
    results = _split(record, arguments, 0, lambda term: term, parts)
    return jnp.concatenate([jnp.ravel(each).astype(float) for each in parts]), results[1:]


def _split(
    record: Any, arguments: Sequence[Any], output: int, scaling: Scaling, parts: list[Any]
) -> list[Any]:
    """Add to `parts` the terms of one result, and give all the results."""
    jaxpr = open_jaxpr(record)
    makers = {each: equation for equation in jaxpr.eqns for each in equation.outvars}
    wanted = [each for equation in jaxpr.eqns for each in equation.invars] + list(jaxpr.outvars)
    variables = list(dict.fromkeys(each for each in wanted if not is_literal(each)))
    opened = jaxpr.replace(
        outvars=variables, debug_info=jaxpr.debug_info._replace(result_paths=None)
    )
    known = dict(
        zip(variables, jax.core.eval_jaxpr(opened, record.consts, *arguments), strict=True)
    )

    def read(variable: Any) -> Any:
        return variable.val if is_literal(variable) else known[variable]

    pending = [(jaxpr.outvars[output], scaling)]
    while pending:
        variable, scaled = pending.pop()
        equation = None if is_literal(variable) else makers.get(variable)
        if equation is None or len(parts) + len(pending) > _MOST_PARTS:
            parts.append(scaled(read(variable)))
            continue
        operands = list(map(read, equation.invars))
        if _size(variable) == 1 and (inner := _function_in(equation)) is not None:
            _split(inner, operands, equation.outvars.index(variable), scaled, parts)
        elif summands := _summands(equation, operands, scaled, makers):
            pending += summands
        elif equation.primitive.name == "dot_general" and {jnp.ndim(a) for a in operands} == {1}:
            is_inner = _size(variable) == 1
            parts.append(scaled(operands[0] * operands[1] if is_inner else read(variable)))
        else:
            parts.append(scaled(read(variable)))
    return list(map(read, jaxpr.outvars))


def _function_in(equation: Any) -> Any:
    """The traced function that an equation calls, if its derivative is the same without it."""
    if equation.primitive.name in ("jit", "pjit"):
        return equation.params["jaxpr"]
    if equation.primitive.name == "custom_jvp_call":
        inner = equation.params["call_jaxpr"]
        return inner if _is_arithmetic(inner) else None
    return None


def _is_arithmetic(record: Any) -> bool:
    return all(
        each.primitive.name in _ARITHMETIC
        or ((inner := _function_in(each)) is not None and _is_arithmetic(inner))
        for each in open_jaxpr(record).eqns
    )


def _size(variable: Any) -> int:
    return math.prod(variable.aval.shape)


def _summands(
    equation: Any, operands: list[Any], scaled: Scaling, makers: dict[Any, Any]
) -> list[tuple[Any, Scaling]]:
    """The operands whose entries, so scaled, have the sum of the result's. Empty if none do."""
    name, inputs, result = equation.primitive.name, equation.invars, equation.outvars[0]
    if not jnp.issubdtype(result.aval.dtype, jnp.floating):
        return []
    if name in _KEEP_THE_SUM and (name == "reduce_sum" or _size(inputs[0]) == _size(result)):
        return [(inputs[0], scaled)]
    if _size(result) != 1:
        return []
    numbers = [jnp.reshape(each, ()) if jnp.size(each) == 1 else None for each in operands]
    match name:
        case "add" | "add_any":
            return [(each, scaled) for each in inputs]
        case "sub" | "neg":
            return [(each, scaled) for each in inputs[:-1]] + [(inputs[-1], lambda t: scaled(-t))]
        case "div":
            return [(inputs[0], lambda t: scaled(t / numbers[1]))]
        case "mul":
            side = int(_holds_a_sum(inputs[1], makers) and not _holds_a_sum(inputs[0], makers))
            return [(inputs[side], lambda t: scaled(t * numbers[1 - side]))]
        case "select_n":
            return [
                (each, lambda t, case=case: scaled(jnp.where(numbers[0] == case, t, 0)))  # type: ignore[misc]
                for case, each in enumerate(inputs[1:])
            ]
    return []


def _holds_a_sum(variable: Any, makers: dict[Any, Any], depth: int = 4) -> bool:
    """Whether a number is made, within a few operations, from an array."""
    if is_literal(variable) or variable not in makers or not depth:
        return False
    inputs = makers[variable].invars
    return any(_size(each) > 1 or _holds_a_sum(each, makers, depth - 1) for each in inputs)
