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
    """Variables to sum out, and the number of entries in all the tables that this makes."""

    variables: list[int]
    entries: int


class Remainder:
    """The graph of the variables that have not yet been summed out or conditioned on."""

    def __init__(self, graph: FactorGraph) -> None:
        self.neighbours = graph.neighbours()
        self.sizes: list[int] = graph.sizes.tolist()

    def entries(self, variable: int) -> int:
        """The size of the table that summing `variable` out would make."""
        others = self.neighbours[variable]
        return self.sizes[variable] * math.prod(map(self.sizes.__getitem__, others))

    def fill(self, variable: int) -> int:
        """The min-fill score: twice the number of edges that summing `variable` out would add."""
        others = self.neighbours[variable]
        shared = sum(len(others & self.neighbours[each]) for each in others)
        return len(others) * (len(others) - 1) - shared

    def weighted_fill(self, variable: int) -> int:
        """The weighted min-fill score: each new edge counts as the product of its ends' sizes."""
        others, size = self.neighbours[variable], self.sizes.__getitem__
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
        """Score these variables again, since their neighbours have changed."""
        for each in variables:
            if (degree := len(self._remainder.neighbours[each])) > _HOPELESS:
                key = degree << _HOPELESS, 0, each
            else:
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


def best_order(graph: FactorGraph, limit: float) -> Order | None:
    """The cheapest order that a few greedy rules find, or None if all exceed `limit` entries."""
    # Most of a huge graph is eliminated before its tables grow, so a piece of it fails sooner.
    if len(graph.variables) > MANY and best_order(_piece(graph), limit) is None:
        return None
    best: Order | None = None
    for score in _scores(graph):
        best = _greedy(graph, score, best.entries if best else limit) or best
        if best and best.entries <= _WORTH_ANOTHER_TRY * len(graph.variables):
            break
    return best


def _scores(graph: FactorGraph) -> Iterator[Score]:
    """The greedy rules to try: min-fill, weighted min-fill, smallest table, and a fixed sweep."""
    if len(graph.variables) <= MANY:
        yield Remainder.fill
        if np.ptp(graph.sizes[graph.variables]):
            yield Remainder.weighted_fill
    yield lambda remainder, variable: 0
    rank = np.argsort(_sweep(graph)).tolist()
    yield lambda remainder, variable: rank[variable]


def _sweep(graph: FactorGraph) -> Array:
    """An order that sweeps across the graph (reverse Cuthill-McKee), which suits a grid."""
    from scipy.sparse import coo_array, csgraph

    ends = graph.links().astype(np.int32)
    matrix = coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(len(graph.sizes),) * 2)
    return np.asarray(csgraph.reverse_cuthill_mckee(matrix.tocsr()))


def _piece(graph: FactorGraph) -> FactorGraph:
    """The variables at the end of the Cuthill-McKee order, with all the others held fixed."""
    order, known = _sweep(graph), np.zeros(len(graph.sizes), int)
    known[order[np.isin(order, graph.variables)][-_PIECE:]] = -1
    return graph.conditioned(known)


def _greedy(graph: FactorGraph, score: Score, limit: float) -> Order | None:
    """The order that always takes the lowest score, or None once it passes `limit` entries."""
    remainder = Remainder(graph)
    queue, variables, total = Queue(remainder, score), [], 0
    counts_fill = score in (Remainder.fill, Remainder.weighted_fill)
    while remainder.neighbours:
        variable = queue.first()
        total += remainder.entries(variable)
        if total > limit:
            return None
        joins = counts_fill and remainder.fill(variable) > 0
        touched = remainder.sum_out(variable)
        if joins:
            # A new edge also lowers the fill of whatever is next to both of its ends.
            near = set().union(*(remainder.neighbours[each] for each in touched))
            touched |= {each for each in near if len(remainder.neighbours[each] & touched) > 1}
        queue.rescore(touched)
        variables.append(variable)
    return Order(variables, total)
