"""Operations that feed on their own earlier results, as one `scan`.

The operations are cut into the steps of the loop that made them. Each has its *slot* in a step, and
each slot keeps as many of its latest results as are still read. A step may skip a slot, as a filter
does where an observation is missing. What an operand takes from outside the recurrence, such as the
data or the first state, is laid out by step beforehand.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from mcframe.core.types import Array
from mcframe.targets.recording.gathering import Results, are_all_alike, picked, stacked
from mcframe.targets.recording.grouping import Graph, exact_likeness
from mcframe.targets.recording.tape import Operand, UnrecordableError, size_of

_LONGEST_PERIOD = 64  # passes of inner loops that are unrolled in one step
_MOST_SLOTS = 160  # that unrolling may lead to; compiling takes about 20 ms for each
_LONGEST_MEMORY = 4096  # numbers that a slot keeps, all of which are moved at each step


class Slot(NamedTuple):
    """The nodes that one place in the loop's body stands for, and the step of each."""

    indices: list[int]
    steps: Array


def slots_of(graph: Graph, indices: Sequence[int]) -> list[Slot]:
    """The slots of a recurrence, in the order in which a step computes them."""
    groups = graph.grouped(indices, exact_likeness)
    groups.sort(key=lambda group: [place for place, _ in graph.nodes[group[0]].site])
    rank_of = {index: rank for rank, group in enumerate(groups) for index in group}
    ranks = np.array([rank_of[index] for index in indices])
    # A new pass begins wherever Python went back. Inner loops make several to one outer step.
    passes = np.append(0, np.cumsum(np.diff(ranks) <= 0))

    def places(period: int) -> Array:
        return np.asarray(passes % period * len(groups) + ranks)

    def work(period: int) -> float:
        slots = len(np.unique(places(period)))
        return slots / period if period == 1 or slots <= _MOST_SLOTS else np.inf

    # A longer step takes longer to compile, so it must save a clear share of the work.
    works = np.array([work(period) for period in range(1, min(_LONGEST_PERIOD, passes[-1]) + 2)])
    period = 1 + int(np.argmax(works <= 1.5 * works.min()))
    chosen, numbers = places(period), np.array(indices)
    return [
        Slot(numbers[chosen == place].tolist(), passes[chosen == place] // period)
        for place in np.unique(chosen)
    ]


class Recurrence:
    """The scan of some slots. `apply` computes the operation of the node with a given index."""

    def __init__(
        self,
        graph: Graph,
        slots: Sequence[Slot],
        results: Results,
        apply: Callable[[int], Callable[..., Any]],
    ) -> None:
        self._slots, self._results, self._apply = slots, results, apply
        self._nodes = [[graph.nodes[index] for index in slot.indices] for slot in slots]
        self._length = 1 + max(int(slot.steps[-1]) for slot in slots)
        self._slot_of, self._turn = np.full((2, max(graph.nodes) + 2), -1)
        for number, slot in enumerate(slots):
            self._slot_of[slot.indices], self._turn[slot.indices] = number, range(len(slot.indices))
        self._depths = np.ones(len(slots), int)
        self._by_step: list[Any] = []

    def run(self) -> None:
        """Compute it, and enter its results."""
        readers = [
            [self._reader(number, own) for own in zip(*(n.operands for n in nodes), strict=True)]
            for number, nodes in enumerate(self._nodes)
        ]
        every = np.arange(self._length)
        skips = [
            None if len(slot.steps) == self._length else self._sliced(np.isin(every, slot.steps))
            for slot in self._slots
        ]

        def step(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
            memories, found = list(carry), []
            for number, (slot, is_active) in enumerate(zip(self._slots, skips, strict=True)):
                operands = [read(memories, row) for read in readers[number]]
                if is_active is not None:  # What is computed in vain may be NaN.
                    operands = [
                        jnp.where(row[is_active], x, lax.stop_gradient(x)) for x in operands
                    ]
                found.append(jnp.ravel(self._apply(slot.indices[0])(*operands)))
                old = memories[number]
                new = jnp.concatenate([found[-1], old[: len(old) - len(found[-1])]])
                memories[number] = new if is_active is None else jnp.where(row[is_active], new, old)
            return memories, found

        firsts = [nodes[0] for nodes in self._nodes]
        empty = [
            np.zeros(d * size_of(n), n.dtype) for d, n in zip(self._depths, firsts, strict=True)
        ]
        found = lax.scan(step, empty, self._by_step, self._length)[1]
        for slot, node, array in zip(self._slots, firsts, found, strict=True):
            self._results.keep(slot.indices, slot.steps * size_of(node), array)

    def _sliced(self, array: Any) -> int:
        """Where each step finds its own row of `array`."""
        self._by_step.append(array)
        return len(self._by_step) - 1

    def _reader(self, number: int, operands: Sequence[Operand]) -> Callable[[Any, Any], Any]:
        """A function of the slots' memories and a step's rows, which gives one operand."""
        steps = self._slots[number].steps
        # A step that skips the slot takes the operand of the next one that does not.
        turns = np.minimum(steps.searchsorted(np.arange(self._length)), len(steps) - 1)
        if are_all_alike(operands) and not self._is_inner(operands[0].codes).any():
            fixed = self._results.read(operands[0])
            return lambda memories, row: fixed
        whole = stacked(operands)
        if not (inner := self._is_inner(whole.codes)).any():
            place = self._sliced(self._results.read(Operand(*(part[turns] for part in whole))))
            return lambda memories, row: row[place]
        recall = self._recaller(number, whole, inner, turns)
        if inner.all():
            return recall
        # Where only the first state comes from outside, it need not be laid out by step.
        outer = Operand(
            np.where(inner, 0, whole.codes),
            np.where(inner, 0, whole.values).astype(whole.values.dtype),
        )
        using = np.flatnonzero(~inner.reshape(len(inner), -1).all(axis=1))
        given = [Operand(outer.codes[each], outer.values[each]) for each in using]
        is_inner = self._sliced(inner[turns])
        if are_all_alike(given):
            first = self._results.read(given[0])
            return lambda memories, row: jnp.where(row[is_inner], recall(memories, row), first)
        place = self._sliced(self._results.read(Operand(*(part[turns] for part in outer))))
        return lambda memories, row: jnp.where(row[is_inner], recall(memories, row), row[place])

    def _is_inner(self, codes: Any) -> Array:
        return np.asarray(self._slot_of[self._results.nodes_of(codes)[0]] >= 0)

    def _recaller(
        self, number: int, whole: Operand, inner: Array, turns: Array
    ) -> Callable[[Any, Any], Any]:
        """A function that gives an operand's `inner` elements from the slots' memories."""
        nodes, within = self._results.nodes_of(whole.codes)
        sources, places, end, used = self._slot_of[nodes], np.full(inner.shape, -1), 0, []
        for source in np.unique(sources[inner]):
            here, size = sources == source, size_of(self._nodes[source][0])
            side: Any = "right" if source < number else "left"
            done = self._slots[source].steps.searchsorted(self._slots[number].steps, side)
            lags = (done.reshape(-1, *[1] * (inner.ndim - 1)) - 1 - self._turn[nodes])[here]
            depth = int(lags.max()) + 1
            if depth > 1 and depth * size > _LONGEST_MEMORY:
                site = self._nodes[number][0].site
                raise UnrecordableError("a loop looks too far back at its own results", site)
            self._depths[source] = max(self._depths[source], depth)
            places[here], end = end + lags * size + within[here], end + depth * size
            used.append((source, depth * size))

        def arrays(memories: Any) -> list[Any]:
            return [memories[each][:count].astype(whole.values.dtype) for each, count in used]

        usual = np.asarray(np.maximum(places.max(axis=0), 0))
        if np.all((places == usual) | ~inner):
            return lambda memories, row: picked(arrays(memories), usual)
        place = self._sliced(np.maximum(places, 0)[turns])
        return lambda memories, row: _among(jnp.concatenate(arrays(memories)), row[place])


def _among(numbers: Any, places: Any) -> Any:
    return numbers.at[places].get(mode="promise_in_bounds")
