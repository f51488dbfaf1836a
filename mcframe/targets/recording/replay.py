"""A tape as a JAX function."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcframe.targets.recording import operations
from mcframe.targets.recording.gathering import Results, are_all_alike, stacked
from mcframe.targets.recording.grouping import Graph, exact_likeness
from mcframe.targets.recording.recurrence import Recurrence, Slot, slots_of
from mcframe.targets.recording.tape import Kind, Node, Operand, Tape, UnrecordableError

_UNROLLED = 24  # operations of a recurrence, which compile sooner one by one than as a loop
_MOST_OPERATIONS = 1000  # after loops are rolled up; more take a minute to compile


class Replay:
    """Computes `wanted` from new values of a tape's parameters, which are its first nodes.

    Args:
        tape: That of one call.
        wanted: Arrays as they were read when the recorded call ended.
    """

    def __init__(self, tape: Tape, wanted: Sequence[Operand]) -> None:
        self._tape, self._wanted = tape, wanted
        self._graph = graph = Graph(tape, wanted)
        self._discardable = graph.discardable()
        self._stages: list[tuple[list[int], list[Slot]]] = []
        for indices, is_recurrence in graph.stages():
            if is_recurrence and len(indices) <= _UNROLLED:
                self._stages += [([each], []) for each in indices]
            else:
                self._stages.append((indices, slots_of(graph, indices) if is_recurrence else []))
        sizes = [len(slots) or 1 for _, slots in self._stages]
        if sum(sizes) > _MOST_OPERATIONS:
            raise UnrecordableError(
                f"its loops could not be rolled up, and {sum(sizes):,} operations are too many",
                graph.nodes[self._stages[int(np.argmax(sizes))][0][0]].site,
            )

    def __call__(self, *parameters: Any) -> list[Any]:
        results = Results(self._tape)
        for indices, slots in self._stages:
            nodes = [self._graph.nodes[each] for each in indices]
            if not nodes[0].operands:
                results.keep_in_turn(indices, nodes, jnp.asarray(parameters[indices[0]]))
            elif slots:
                Recurrence(self._graph, slots, results, self._function_of).run()
            else:
                is_even = len(set(map(exact_likeness, nodes))) == 1
                compute = self._at_once if is_even else self._end_to_end
                results.keep_in_turn(indices, nodes, compute(indices[0], nodes, results))
        return [results.read(each) for each in self._wanted]

    def _function_of(self, index: int, *, summed: bool = True) -> Callable[..., Any]:
        """A node's operation, with the dtypes that NumPy gave it."""
        node = self._graph.nodes[index]
        function, kind = node.operation.function, node.operation.kind
        if index in self._discardable and kind is Kind.ELEMENTWISE and node.dtype.kind == "f":
            function = operations.with_finite_slopes(function)
        widened = kind is Kind.TOTAL or (kind is Kind.ELEMENTWISE and node.dtype.kind in "fc")
        is_condition = node.operation.function is jnp.where

        def applied(*arrays: Any) -> Any:
            operands = map(jnp.asarray, arrays)
            given = [
                each.astype(np.result_type(each.dtype, node.dtype))
                if widened and not (is_condition and place == 0)
                else each
                for place, each in enumerate(operands)
            ]
            with _blaming(node):
                result = jnp.asarray(function(*given)).astype(node.dtype)
                if not summed:
                    return result
                return (result.sum() if kind is Kind.TOTAL else result).reshape(node.shape)

        return applied

    def _at_once(self, first: int, nodes: Sequence[Node], results: Results) -> Any:
        """The results of nodes whose operands have the same shapes."""
        columns = list(zip(*(each.operands for each in nodes), strict=True))
        axes = [None if are_all_alike(each) else 0 for each in columns]
        operands = [
            results.read(each[0] if axis is None else stacked(each))
            for each, axis in zip(columns, axes, strict=True)
        ]
        function = self._function_of(first)
        if len(nodes) == 1:
            return function(*operands)
        return jax.vmap(function, axes, axis_size=len(nodes))(*map(jnp.asarray, operands))

    def _end_to_end(self, first: int, nodes: Sequence[Node], results: Results) -> Any:
        """The results of elementwise nodes or totals of different sizes, on their joined arrays."""
        shapes = [np.broadcast_shapes(*(o.codes.shape for o in each.operands)) for each in nodes]

        def joined(part: Sequence[Any]) -> Any:
            return np.concatenate(
                [np.broadcast_to(*each).ravel() for each in zip(part, shapes, strict=True)]
            )

        columns = zip(*(each.operands for each in nodes), strict=True)
        operands = [Operand(*map(joined, zip(*each, strict=True))) for each in columns]
        flat = self._function_of(first, summed=False)(*map(results.read, operands))
        if nodes[0].operation.kind is Kind.ELEMENTWISE:
            return flat
        owners = np.repeat(np.arange(len(nodes)), [np.prod(each, dtype=int) for each in shapes])
        return jax.ops.segment_sum(flat, owners, len(nodes), indices_are_sorted=True)


@contextmanager
def _blaming(node: Node) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        reason = f"JAX cannot do as NumPy does ({str(error).partition(chr(10))[0]:.120})"
        raise UnrecordableError(reason, node.site) from error
