"""The order in which to sum variables out, which decides the size of the tables on the way."""

import heapq
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from mcframe.core.types import Array
from mcframe.graphical.models.factors import FactorGraph

_HOPELESS = 64  # neighbours, beyond which a table could never be held, so is not worth scoring
MANY = 5000  # variables, beyond which a Python loop over them is too slow to make lightly
_PIECE = 2500  # variables
_WORTH_ANOTHER_TRY = 4000  # entries for each variable: summing these takes as long as ordering


class Order(NamedTuple):
    """Variables to sum out, with the entries of all the tables that this makes, and of the largest.

    A search that gave up has too few variables, and its figures are lower bounds.
    """

    variables: list[int]
    entries: int
    largest: int


class Remainder:
    """The graph of the variables that have not yet been summed out or held."""

    def __init__(self, graph: FactorGraph) -> None:
        self.neighbours = graph.neighbours()
        self.sizes: list[int] = graph.sizes.tolist()

    def entries(self, variable: int) -> int:
        """The size of the table that summing `variable` out would make."""
        others = self.neighbours[variable]
        if len(others) > _HOPELESS:
            return len(others) << _HOPELESS
        return self.sizes[variable] * math.prod(map(self.sizes.__getitem__, others))

    def fill(self, variable: int) -> int:
        """Twice the number of edges that it would add."""
        others = self.neighbours[variable]
        if len(others) > _HOPELESS:
            return len(others) << _HOPELESS
        shared = sum(len(others & self.neighbours[each]) for each in others)
        return len(others) * (len(others) - 1) - shared

    def weighted_fill(self, variable: int) -> int:
        """The same, with each edge counted as the product of the sizes of its ends."""
        others, size = self.neighbours[variable], self.sizes.__getitem__
        if len(others) > _HOPELESS:
            return len(others) << _HOPELESS
        return sum(
            size(each) * (sum(map(size, others - self.neighbours[each])) - size(each))
            for each in others
        )

    def hold(self, variable: int) -> set[int]:
        """Take a variable out as if it were observed, and give its neighbours."""
        others = self.neighbours.pop(variable)
        for each in others:
            self.neighbours[each].discard(variable)
        return others

    def sum_out(self, variable: int) -> set[int]:
        """Take a variable out, join its neighbours to each other, and give them."""
        others = self.hold(variable)
        for each in others:
            self.neighbours[each] |= others
            self.neighbours[each].discard(each)
        return others


Score = Callable[[Remainder, int], int]


class Queue:
    """The remaining variables, lowest score first, and then smallest table."""

    def __init__(self, remainder: Remainder, score: Score) -> None:
        self._remainder, self._score = remainder, score
        self._keys: dict[int, tuple[int, int, int]] = {}
        self._heap: list[tuple[int, int, int]] = []
        self.rescore(set(remainder.neighbours))

    def rescore(self, variables: set[int]) -> None:
        """Take note that these have other neighbours now."""
        for each in variables:
            key = self._score(self._remainder, each), self._remainder.entries(each), each
            self._keys[each] = key
            heapq.heappush(self._heap, key)

    def first(self) -> int:
        """The best variable that remains."""
        while True:  # stale keys are dropped, and each remaining variable has a fresh one
            key = self._heap[0]
            if key[2] in self._remainder.neighbours and self._keys[key[2]] == key:
                return key[2]
            heapq.heappop(self._heap)


def best_order(graph: FactorGraph, limit: float) -> Order:
    """The cheapest order that a few greedy rules find. Each gives up past `limit` entries."""
    # A huge graph is mostly used up before its tables grow, so a piece shows sooner if they will.
    if len(graph.variables) > MANY and (piece := best_order(_piece(graph), limit)).entries > limit:
        return piece
    best, complete = Order([], 0, 0), False
    for tried, score in enumerate(_scores(graph)):
        order = _greedy(graph, score, limit)
        if order.entries <= limit:
            best, complete, limit = order, True, order.entries
        elif not tried:
            best = order
        if complete and best.entries <= _WORTH_ANOTHER_TRY * len(graph.variables):
            break
    return best


def _scores(graph: FactorGraph) -> Iterator[Score]:
    if len(graph.variables) <= MANY:
        yield Remainder.fill
        if np.ptp(graph.sizes[graph.variables]):
            yield Remainder.weighted_fill
    yield lambda remainder, variable: 0
    rank = _sweep_ranks(graph)
    yield lambda remainder, variable: rank[variable]


def _sweep_ranks(graph: FactorGraph) -> list[int]:
    return list(np.argsort(_sweep(graph)).tolist())


def _sweep(graph: FactorGraph) -> Array:
    """An order that sweeps across the graph (reverse Cuthill-McKee), which suits a grid."""
    from scipy.sparse import coo_array, csgraph

    ends = graph.links().astype(np.int32)
    matrix = coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(len(graph.sizes),) * 2)
    return np.asarray(csgraph.reverse_cuthill_mckee(matrix.tocsr()))


def _piece(graph: FactorGraph) -> FactorGraph:
    """The part of the graph where that sweep ends, with the rest held."""
    order, known = _sweep(graph), np.zeros(len(graph.sizes), int)
    known[order[np.isin(order, graph.variables)][-_PIECE:]] = -1
    return graph.conditioned(known)


def _greedy(graph: FactorGraph, score: Score, limit: float) -> Order:
    remainder = Remainder(graph)
    queue, variables, total, largest = Queue(remainder, score), [], 0, 0
    counts_fill = score in (Remainder.fill, Remainder.weighted_fill)
    while remainder.neighbours:
        variable = queue.first()
        entries = remainder.entries(variable)
        total, largest = total + entries, max(largest, entries)
        if total > limit:
            break
        joins = counts_fill and remainder.fill(variable) > 0
        touched = remainder.sum_out(variable)
        if joins:
            # A new edge also lowers the fill of whatever is next to both of its ends.
            near = set().union(*(remainder.neighbours[each] for each in touched))
            touched |= {each for each in near if len(remainder.neighbours[each] & touched) > 1}
        queue.rescore(touched)
        variables.append(variable)
    return Order(variables, total, largest)
