"""Paths of a chain: drawing them, and counting the transitions in observed ones."""

import bisect
import functools

import numpy as np
from numpy.random import Generator
from scipy import sparse

from mcframe.core.errors import InputError
from mcframe.core.types import Array
from mcframe.finite.matrices import SMALL, Matrix, Sparse, dense
from mcframe.finite.sequences import GAP
from mcframe.finite.state_names import StateNames

_FEW = 32  # paths, below which plain Python outruns NumPy's cost per call


def draw_paths(rng: Generator, graph: Sparse, starts: Array, steps: int) -> Array:
    """The indices `(len(starts), steps + 1)` of the states visited, by the inverse CDF."""
    paths = np.empty((len(starts), steps + 1), dtype=np.int64)
    paths[:, 0] = starts
    if len(starts) >= _FEW:
        _walk_together(rng, graph, paths)
        return paths

    @functools.cache
    def row(state: int) -> tuple[list[float], list[int]]:
        entries = slice(*graph.indptr[state : state + 2])
        return np.cumsum(graph.data[entries])[:-1].tolist(), graph.indices[entries].tolist()

    for path in paths:
        state = int(path[0])
        for begin in range(1, steps + 1, 2**16):
            visited = []
            for uniform in rng.random(min(2**16, steps + 1 - begin)).tolist():
                bounds, targets = row(state)
                state = targets[bisect.bisect(bounds, uniform)]
                visited.append(state)
            path[begin : begin + len(visited)] = visited
    return paths


def _walk_together(rng: Generator, graph: Sparse, paths: Array) -> None:
    """Fill `paths` from their first column, advancing all of them at each step.

    One binary search in the cumulative sum over all rows serves every path. That sum is held in
    integers, so that late rows lose no precision.
    """
    unit = 2 ** (62 - graph.shape[0].bit_length())
    bounds = np.concatenate([[0], np.cumsum(np.round(graph.data * unit).astype(np.int64))])
    edges, states = bounds[graph.indptr], paths[:, 0]
    for step in range(1, paths.shape[1]):
        mark = rng.integers(edges[states], edges[states + 1])
        paths[:, step] = states = graph.indices[bounds.searchsorted(mark, side="right") - 1]


def observed_matrix(visited: Array, names: StateNames, pseudocount: float) -> Matrix:
    """The share of each state's departures that went to each other. Sparse if it is large."""
    n, counted = len(names.states), (visited[:-1] != GAP) & (visited[1:] != GAP)
    if not counted.any():
        raise InputError(
            "There is no transition to count: a sequence needs a length of 2 or more, with no gap "
            "between. Each row of a 2-D array is a sequence, unless you pass time_axis=0."
        )
    pairs = visited[:-1][counted], visited[1:][counted]
    counts = sparse.csr_array((np.ones(counted.sum()), pairs), (n, n))
    totals = counts.sum(axis=1) + n * pseudocount
    if not totals.all():
        state = names.states[int(totals.argmin())]
        hint = " A tuple is one state: give several sequences as lists." * isinstance(state, tuple)
        raise InputError(
            f"The sequence never leaves the state {state!r:.80}, so it says nothing of where that "
            "leads. Pass pseudocount=, such as 1, or drop that state. If it is absorbing, repeat "
            f"it at the end of a sequence.{hint}"
        )
    if n > SMALL and not pseudocount:
        return sparse.diags_array(1 / totals) @ counts
    return (dense(counts) + pseudocount) / totals[:, None]
