"""A JAX function as it is now, with the data that it reads, and a digest to tell if it changed.

Both come from the function's jaxpr, whose classes JAX changes from release to release. So jaxprs
are read by their attributes alone, and only after that has worked on a function whose answer is
known. Otherwise `jax.jit` stands in, at the price of compiling again for each run.
"""

import functools
import hashlib
import uuid
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from mcframe.core.types import Array


class Snapshot(NamedTuple):
    """A traced function, with copies of the data that it read.

    Attributes:
        function: Computes what the function did, without calling it again.
        shapes: Those of the arrays that it returns.
        digest: The same for two snapshots only if they compute the same.
    """

    function: Callable[..., Any]
    shapes: list[tuple[int, ...]]
    digest: bytes


def snapshot_of(function: Callable[..., list[Any]], arguments: Sequence[Any]) -> Snapshot:
    """Trace `function` once, in double precision, on arrays of these shapes and dtypes."""
    with jax.enable_x64(True):
        return (_from_jaxpr if _jaxprs_are_readable() else _from_jit)(function, arguments)


def _from_jit(function: Callable[..., list[Any]], arguments: Sequence[Any]) -> Snapshot:
    traced = jax.jit(function)
    shapes = [each.shape for each in jax.eval_shape(traced, *arguments)]
    return Snapshot(traced, shapes, uuid.uuid4().bytes)


def _from_jaxpr(function: Callable[..., list[Any]], arguments: Sequence[Any]) -> Snapshot:
    record, results = jax.make_jaxpr(function, return_shape=True)(*arguments)
    copies = [each if isinstance(each, jax.Array) else np.array(each) for each in record.consts]
    digest = hashlib.sha256(str(record).encode())
    for each in _data_in(record):
        digest.update(each.tobytes())
    replay = functools.partial(jax.core.eval_jaxpr, open_jaxpr(record), copies)
    return Snapshot(replay, [each.shape for each in results], digest.digest())


@functools.cache
def _jaxprs_are_readable() -> bool:
    """Whether the digest follows data that lie in an inner function, and a replay can be traced."""

    def trial(data: Array) -> Snapshot:
        return _from_jaxpr(lambda x: [jax.jit(lambda y: y * data)(x)], [point])

    point = jax.ShapeDtypeStruct((), np.float64)
    try:
        first, same, other = (trial(np.arange(2.0) + shift) for shift in (0, 0, 1))
        jax.eval_shape(first.function, point)
    except Exception:
        return False
    return first.digest == same.digest != other.digest


def open_jaxpr(record: Any) -> Any:
    """The part of a traced function that has its variables. From JAX 0.12 on it is the whole."""
    return getattr(record, "jaxpr", record)


def is_literal(variable: Any) -> bool:
    """Whether an operand in a jaxpr is a constant, which is then its `val`."""
    return hasattr(variable, "val") and hasattr(variable, "aval")


def _data_in(part: Any) -> Iterator[Array]:
    """Every constant of a traced function, also those of the functions inside it."""
    if hasattr(part, "eqns"):
        yield from map(_as_numbers, getattr(part, "consts", ()))
        yield from _data_in(open_jaxpr(part).outvars)
        for equation in part.eqns:
            yield from _data_in([*equation.invars, *equation.params.values()])
    elif is_literal(part):
        yield _as_numbers(part.val)
    elif isinstance(part, list | tuple):
        for each in part:
            yield from _data_in(each)


def _as_numbers(constant: Any) -> Array:
    is_key = jax.dtypes.issubdtype(getattr(constant, "dtype", float), jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(constant) if is_key else constant)
