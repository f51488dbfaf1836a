"""PyTensor graphs as JAX functions."""

import importlib
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.multivariate import PosDefMatrix
from pytensor.compile import SharedVariable, mode
from pytensor.graph import FunctionGraph, clone_replace, graph_inputs
from pytensor.link.jax.dispatch import jax_funcify, jax_typify
from pytensor.link.utils import fgraph_to_python

import mcframe as mc


def without_c() -> Any:
    """A context in which constants are folded in Python, which is far quicker than compiling C."""
    return pytensor.config.change_flags(cxx="")


def value_of(variable: Any) -> np.ndarray:
    """The value of a graph that has no inputs."""
    return np.asarray(pt.as_tensor(variable).eval(mode=mode.Mode("py", None)))


def _as_constant(data: Any, **options: Any) -> Any:
    """PyTensor keeps 0.5 in single precision, and JAX would round a weakly typed double to that."""
    if isinstance(data, np.ndarray | np.floating) and data.dtype.kind == "f":
        return jax.numpy.asarray(data, np.float64) if data.ndim else np.float64(data)
    return jax_typify(data, **options)


class Graph:
    """A graph with a copy of its data. It is called on JAX arrays, and can be pickled."""

    def __init__(self, inputs: Sequence[Any], outputs: Sequence[Any]) -> None:
        shared = [each for each in graph_inputs(outputs) if isinstance(each, SharedVariable)]
        frozen = {each: pt.constant(each.get_value(), each.name) for each in shared}
        self._inputs, self._outputs = list(inputs), clone_replace(list(outputs), frozen)
        self._function: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_function": None}

    def __call__(self, *arrays: Any) -> Sequence[Any]:
        self.translate()
        typed = zip(arrays, self._inputs, strict=True)
        return self._function(*(array.astype(each.dtype) for array, each in typed))

    def translate(self) -> None:
        """Do so now, and not at the first call."""
        if self._function is None:
            with without_c(), jax.enable_x64(True), jax.ensure_compile_time_eval():
                self._function = self._translated()

    def _translated(self) -> Any:
        graph = FunctionGraph(self._inputs, self._outputs, clone=True)
        # An invalid parameter must give -inf. PyMC's own JAX samplers drop those checks.
        mode.JAX.including("local_check_parameter_to_ninf_switch").optimizer.rewrite(graph)
        if any(isinstance(node.op, PosDefMatrix) for node in graph.apply_nodes):
            importlib.import_module("pymc.sampling.jax")  # It translates that, and sets XLA_FLAGS.
        try:
            return fgraph_to_python(graph, jax_funcify, type_conversion_fn=_as_constant)
        except NotImplementedError as error:
            raise mc.InputError(
                f"PyTensor cannot translate this model to JAX: {error}. Write that part with "
                "pytensor.tensor, or the whole density as a Python function for mc.Density."
            ) from error
