"""PyTensor graphs as JAX functions.

A graph is evaluated node by node. Whatever does not depend on the point, such as a shape, is
computed in NumPy, because JAX needs it before it compiles. All real numbers are doubles, whatever
the model's `floatX`.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile import Mode, SharedVariable, get_mode
from pytensor.graph import Constant, FunctionGraph, clone_replace, graph_inputs

import mcframe as mc
from mcframe_pymc.errors import untranslatable
from mcframe_pymc.operations import is_random, translated


@contextlib.contextmanager
def folding_constants() -> Iterator[None]:
    """Compute constants in Python, which is far quicker than compiling C, and without warnings.

    PyMC computes both branches of a `switch`, so log(0) in one of them is no fault.
    """
    with pytensor.config.change_flags(cxx=""), np.errstate(all="ignore"):
        yield


def as_tensor(variable: Any) -> Any:
    """The variable without the named axes that it has if it comes from `pymc.dims`."""
    return pt.as_tensor(variable, allow_xtensor_conversion=True)


def value_of(variable: Any) -> np.ndarray:
    """The value of a graph that has no inputs."""
    return np.asarray(as_tensor(variable).eval(mode=Mode("py", None)))


class Graph:
    """A graph with a copy of its data. It is called on JAX arrays, and can be pickled."""

    def __init__(self, inputs: Sequence[Any], outputs: Sequence[Any]) -> None:
        shared = [each for each in graph_inputs(outputs) if isinstance(each, SharedVariable)]
        # A constant generator would let PyTensor replace a random number by one fixed draw.
        generators = {each: each.type() for each in shared if is_random(each)}
        data = copies_of_data(outputs)
        self._inputs, self._generators = list(inputs), list(generators.values())
        self._outputs = clone_replace(list(outputs), data | generators)

    def __getstate__(self) -> dict[str, Any]:
        return {name: each for name, each in vars(self).items() if name != "_function"}

    def __call__(self, *arrays: Any) -> list[Any]:
        with folding_constants():
            return self._function(*arrays, *[None] * len(self._generators))

    @functools.cached_property
    def _function(self) -> "_Interpreter":
        return _Interpreter(_rewritten(self._inputs + self._generators, self._outputs))


def copies_of_data(outputs: Sequence[Any]) -> dict[Any, Any]:
    """For each `pm.Data` that the graphs read, a constant with its present value."""
    return {
        each: each.type.make_constant(each.get_value(), each.name)
        for each in graph_inputs(outputs)
        if isinstance(each, SharedVariable) and not is_random(each)
    }


def _rewritten(inputs: Sequence[Any], outputs: Sequence[Any]) -> Any:
    """The graph after PyTensor's rewrites, which make such as log(1 + exp(x)) stable."""
    graph = FunctionGraph(list(inputs), list(outputs), clone=True)
    mode = get_mode("JAX").including("local_check_parameter_to_ninf_switch").excluding("fusion")
    mode.optimizer.rewrite(graph)
    return graph


def _inner_function(op: Any) -> "_Interpreter":
    """The graph inside an Op. PyTensor 3 has rewritten and frozen it, and PyTensor 2 has not."""
    if isinstance(op.fgraph, FunctionGraph):
        return _Interpreter(_rewritten(op.inner_inputs, op.inner_outputs))
    return _Interpreter(op.fgraph)


class _Interpreter:
    """Evaluates a graph. Each node is translated when JAX first has to compute it."""

    def __init__(self, graph: Any) -> None:
        self._graph, self._nodes = graph, graph.toposort()
        self._translations: dict[Any, Callable[..., Any]] = {}

    def __call__(self, *arrays: Any) -> list[Any]:
        known = dict(zip(self._graph.inputs, map(_standard, arrays), strict=True))

        def read(variables: Sequence[Any]) -> list[Any]:
            return [_standard(v.data) if isinstance(v, Constant) else known[v] for v in variables]

        for node in self._nodes:
            try:
                results = self._evaluate(node, read(node.inputs))
            except mc.InputError:
                raise
            except Exception as error:
                raise untranslatable(node.op, error) from error
            known.update(zip(node.outputs, map(_standard, results), strict=True))
        return read(self._graph.outputs)

    def _evaluate(self, node: Any, operands: list[Any]) -> Sequence[Any]:
        if (results := _in_numpy(node, operands)) is not None:
            return results
        if node not in self._translations:
            self._translations[node] = translated(node, _inner_function)
        result = self._translations[node](*operands)
        return [result] if len(node.outputs) == 1 and not isinstance(result, list) else result


def _in_numpy(node: Any, operands: list[Any]) -> list[Any] | None:
    """The node's results, if they are the same at every point and its Op can compute them."""
    if any(isinstance(each, jax.Array) for each in operands) or any(map(is_random, node.inputs)):
        return None
    if hasattr(node.op, "fgraph"):  # PyTensor would compile it.
        return None
    cells: list[list[Any]] = [[None] for _ in node.outputs]
    try:
        pairs = zip(node.inputs, operands, strict=True)
        node.op.perform(node, [v.type.filter(x, allow_downcast=True) for v, x in pairs], cells)
    except Exception:  # An Op need not have Python code. A real fault recurs in JAX.
        return None
    return None if any(cell[0] is None for cell in cells) else [cell[0] for cell in cells]


def _standard(value: Any) -> Any:
    """Numbers as an array, of doubles if they are real. A slice, for one, stays as it is."""
    if isinstance(value, np.generic | int | float | tuple):
        value = np.asarray(value, np.int64 if isinstance(value, tuple) and not value else None)
    if isinstance(value, np.ndarray | jax.Array) and value.dtype.kind == "f":
        return value if value.dtype == np.float64 else value.astype(np.float64)
    return value
