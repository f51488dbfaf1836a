"""Finding an operand's elements among the arrays that a replay has computed."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from mcframe.core.types import Array
from mcframe.targets.recording.tape import Node, Operand, Tape, size_of


class Results:
    """The results so far. Those of a group of nodes lie in one flat array."""

    def __init__(self, tape: Tape) -> None:
        self._firsts = np.array(tape.firsts)
        self._array_of, self._start = np.zeros((2, len(tape.nodes)), int)
        self._arrays: list[Any] = []

    def nodes_of(self, codes: Array) -> tuple[Array, Array]:
        """The node of each code, which is -1 for a constant, and its place in the node's result."""
        nodes = self._firsts.searchsorted(codes, side="right") - 1
        return nodes, codes - self._firsts[nodes]

    def keep(self, indices: Sequence[int], starts: Any, array: Any) -> None:
        """Enter the results of these nodes, which begin at `starts` in the flattened `array`."""
        self._array_of[indices], self._start[indices] = len(self._arrays), starts
        self._arrays.append(array)

    def keep_in_turn(self, indices: Sequence[int], nodes: Sequence[Node], array: Any) -> None:
        """Enter results that lie one after another."""
        self.keep(indices, np.cumsum([0, *map(size_of, nodes[:-1])]), array)

    def read(self, operand: Operand) -> Any:
        """The operand as an array: of JAX's, or of NumPy's if it is constant."""
        codes, values = np.asarray(operand.codes), np.asarray(operand.values)
        if not (varying := codes > 0).any():
            return values
        nodes, within = self.nodes_of(codes[varying])
        used, which = np.unique(self._array_of[nodes], return_inverse=True)
        arrays = [self._arrays[each].astype(values.dtype) for each in used]
        offsets = np.cumsum([0, *(each.size for each in arrays)])
        places = np.empty(codes.shape, int)
        places[varying] = offsets[which] + self._start[nodes] + within
        if len(constants := values[~varying]):
            arrays.append(constants)
            places[~varying] = offsets[-1] + np.arange(len(constants))
        return picked(arrays, places)


def picked(arrays: Sequence[Any], places: Array) -> Any:
    """The elements at `places` of these arrays laid end to end, as a slice if possible."""
    if len(arrays) == 1 and arrays[0].size == places.size and _step_of(places) == 1:
        return jnp.reshape(arrays[0], places.shape)
    flat = jnp.concatenate([jnp.ravel(each) for each in arrays])
    if (step := _step_of(places)) is None:
        return flat.at[places].get(mode="promise_in_bounds")
    if not step:
        return jnp.broadcast_to(flat[int(places.flat[0])], places.shape)
    first, last = int(places.flat[0]), int(places.flat[-1])
    return lax.slice(flat, (first,), (last + 1,), (step,)).reshape(places.shape)


def _step_of(places: Array) -> int | None:
    """The step by which they rise, if they rise evenly."""
    steps = np.diff(places.ravel())
    step = int(steps[0]) if len(steps) else 1
    return step if step >= 0 and (steps == step).all() else None


def stacked(operands: Sequence[Operand]) -> Operand:
    """Operands of one shape as one, with a new first axis."""
    return Operand(*(np.array(part) for part in zip(*operands, strict=True)))


def are_all_alike(operands: Sequence[Operand]) -> bool:
    """Whether they are one and the same, as is one that a loop does not change."""
    codes, values = operands[0]
    is_constant = codes == 0
    return all(
        (each.codes is codes or np.array_equal(each.codes, codes))
        and (each.values is values or np.array_equal(each.values[is_constant], values[is_constant]))
        for each in operands
    )
