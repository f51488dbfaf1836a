"""What follows from a chain's graph: its classes, its period, and whether it is reversible."""

import numpy as np
from scipy.sparse import csgraph

from mcframe.core.types import Array
from mcframe.finite.matrices import Sparse, sources, tidy


def communicating_classes(moves: Sparse) -> tuple[list[Array], list[Array]]:
    """The recurrent classes and the transient ones, each in the order of their first states."""
    count, labels = csgraph.connected_components(moves, connection="strong")
    origins = labels[sources(moves)]
    leaks = np.zeros(count, dtype=bool)
    leaks[origins[origins != labels[moves.indices]]] = True
    classes = np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
    classes.sort(key=lambda members: members[0])
    return (
        [members for members in classes if not leaks[labels[members[0]]]],
        [members for members in classes if leaks[labels[members[0]]]],
    )


def periods(graph: Sparse, recurrent: list[Array]) -> Array:
    """The period of each recurrent class.

    With d the distance from one of its states, that is the greatest common divisor of
    d[i] + 1 - d[j] over its edges (Denardo 1977).
    """
    roots = np.array([members[0] for members in recurrent])
    distance, _, root = csgraph.dijkstra(
        graph, indices=roots, unweighted=True, min_only=True, return_predecessors=True
    )
    i, j = sources(graph), graph.indices
    i, j = i[root[i] >= 0], j[root[i] >= 0]
    result = np.zeros(graph.shape[0], dtype=int)
    np.gcd.at(result, root[i], (distance[i] + 1 - distance[j]).astype(int))
    return np.asarray(result[roots])


def balanced_log_law(moves: Sparse) -> Array | None:
    """log π, up to a constant, if this irreducible chain is in detailed balance; else None.

    π[j] / π[i] = P[i, j] / P[j, i] along a spanning tree fixes π. Every other edge then tests it.
    """
    back = tidy(moves.T)
    if not (
        np.array_equal(moves.indptr, back.indptr) and np.array_equal(moves.indices, back.indices)
    ):
        return None
    i, j = sources(moves), moves.indices
    rise = np.log(moves.data) - np.log(back.data)
    _, ancestor = csgraph.breadth_first_order(moves, 0)
    on_tree = ancestor[j] == i
    # The rises are summed from the root by doubling. Whole multiples of a power of 2 add exactly,
    # so with those kept apart, a long climb costs no precision at the top.
    coarse = np.round(rise[on_tree] * 2**16) / 2**16
    sums = np.zeros((len(ancestor), 2))
    sums[j[on_tree]] = np.column_stack([coarse, rise[on_tree] - coarse])
    ancestor[0] = 0
    while ancestor.any():
        sums, ancestor = sums + sums[ancestor], ancestor[ancestor]
    log_law: Array = sums[:, 0] - sums[:, 0].max() + sums[:, 1]
    mismatch = np.abs(log_law[j] - log_law[i] - rise)
    return log_law if (mismatch <= 1e-11 + 1e-14 * np.abs(log_law[i])).all() else None
