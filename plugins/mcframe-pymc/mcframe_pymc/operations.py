"""The JAX function for each node of a graph.

Most come from PyTensor's `jax_funcify`. The rules here replace those that are missing or that would
give a wrong density. They are found by the name of the Op's class, so an Op that moves to another
module keeps its rule, and one that is renamed falls back on PyTensor's translation.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.link.jax.dispatch import jax_funcify, jax_typify

import mcframe as mc
from mcframe_pymc.loops import scanned
from mcframe_pymc.slopes import eigh, with_finite_slopes, with_named_failure, with_shared_slope
from mcframe_pymc.special import called_back, special_function

Function = Callable[..., Any]

_LINEAR = {"Add", "Sub", "Neg", "Second", "Identity", "Cast"}
_KINKED = {"Abs", "Clip", "Maximum", "Minimum", "ScalarMaximum", "ScalarMinimum", "Switch"}
_SPECIAL = "scipy.special."


def is_random(variable: Any) -> bool:
    """Whether the variable is a random number generator."""
    return "RandomType" in _kinds(variable.type)


def translated(node: Any, inner_function: Callable[[Any], Function]) -> Function:
    """The node's function. `inner_function(op)` gives that of the graph inside an Op."""
    op, kinds = node.op, _kinds(node.op)
    if jax_funcify.dispatch(type(op)) is jax_funcify.dispatch(OpFromGraph):
        return inner_function(op)
    if "Scan" in kinds and (loop := scanned(op, inner_function(op))):
        return loop
    if any(map(is_random, node.inputs)):
        raise mc.InputError(
            "It draws random numbers of its own. Make them a variable of the model, or draw them "
            "after the run, with mc.predict. For a pm.Simulator, use mc.AbcSmc."
        )
    for kind in kinds:
        if kind in _RULES:
            return _RULES[kind](node)
    function = _pytensors_own(node)
    if any(each.type.dtype.startswith("float") for each in node.outputs):
        return with_named_failure(op, function)
    return function


def _kinds(instance: Any) -> list[str]:
    """The names of its class and of that class's bases."""
    return [kind.__name__ for kind in type(instance).__mro__]


def _pytensors_own(node: Any) -> Function:
    function = jax_funcify(node.op, node=node)

    def operand(position: int, value: Any) -> Any:
        """Indices and lengths stay in NumPy, but JAX must own an array that it indexes."""
        if not isinstance(value, np.ndarray):
            return jax_typify(value)
        if value.dtype.kind == "f" or (value.ndim and position == 0):
            return jnp.asarray(value)
        return value if value.ndim else value.item()

    return lambda *operands: function(*(operand(*each) for each in enumerate(operands)))


def _elementwise(node: Any) -> Function:
    scalar_op = getattr(node.op, "scalar_op", node.op)
    kind, gives_reals = type(scalar_op).__name__, node.outputs[0].dtype.startswith("float")
    numpy_name = (getattr(scalar_op, "nfunc_spec", None) or [""])[0]
    if numpy_name.startswith(_SPECIAL):
        function = special_function(numpy_name.removeprefix(_SPECIAL))
    elif kind == "Cast" and gives_reals:
        function = functools.partial(jnp.asarray, dtype=np.float64)
    else:
        function = jax_funcify(node.op, node=node)
    if not gives_reals:
        return function
    if kind not in _LINEAR:
        function = with_finite_slopes(node.op, function, kinked=kind in _KINKED)
    if any(each.dtype.startswith("float") for each in node.inputs):
        return function
    # JAX would give the log of a small integer in single precision.
    return lambda *operands: function(*(each.astype(np.float64) for each in operands))


def _check(node: Any) -> Function:
    """Compiled code cannot raise. An invalid parameter gives -inf, and any other failure NaN."""
    if not node.outputs[0].dtype.startswith("float"):
        return _pytensors_own(node)
    failed = -np.inf if getattr(node.op, "can_be_replaced_by_ninf", False) else np.nan
    return lambda value, *conditions: jnp.where(jnp.array(conditions).all(), value, failed)


def _extreme(node: Any) -> Function:
    return with_shared_slope(node.op, _pytensors_own(node))


def _is_positive_definite(matrix: Any) -> Any:
    return ~jnp.isnan(jnp.linalg.cholesky(jax.lax.stop_gradient(matrix))).any(axis=(-2, -1))


def _eigh(node: Any) -> Function:
    if len(node.inputs) > 1:  # the generalised problem
        return _pytensors_own(node)
    reads_lower = getattr(node.op, "lower", getattr(node.op, "UPLO", "L") == "L")
    return lambda x: eigh(_mirrored(x if reads_lower else x.T))


def _mirrored(matrix: Any) -> Any:
    """The symmetric matrix that has this one's lower triangle."""
    return jnp.tril(matrix) + jnp.tril(matrix, -1).T


def _spline(node: Any) -> Function:
    spline = node.op.spline
    return called_back(spline, lambda _, x: spline(x, nu=1))


_RULES: dict[str, Callable[[Any], Function]] = {
    "CheckAndRaise": _check,
    "Eigh": _eigh,
    "Elemwise": _elementwise,
    "Max": _extreme,
    "Min": _extreme,
    "PosDefMatrix": lambda node: _is_positive_definite,
    "Reshape": lambda node: lambda x, shape: jnp.reshape(x, tuple(shape)),
    "ScalarOp": _elementwise,
    "SplineWrapper": _spline,
}
