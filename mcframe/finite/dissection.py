"""An order in which to eliminate a sparse chain's states, so that little fills in."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph

from mcframe.core.types import Array
from mcframe.finite.matrices import Sparse, tidy

_LEAF = 192  # states; smaller pieces save arithmetic, but cost more than that in calls


class Separator(NamedTuple):
    """Some states that separate the pieces beneath them from each other.

    Attributes:
        states: Their indices.
        children: How many pieces lie directly beneath.
    """

    states: Array
    children: int = 0


class _TooWideError(Exception):
    """No small set of states cuts the graph in two."""


def dissect(moves: Sparse, widest: int) -> list[Separator] | None:
    """Nested dissection (George 1973): the pieces, each after those beneath it.

    The result is None if a piece would hold more than `widest` states.
    """
    graph = tidy(moves + moves.T)
    degree = np.diff(graph.indptr)
    # A hub, such as a state that all others may reset to, would put every state near every other.
    is_hub = degree > max(_LEAF, 10 * degree.mean())
    if is_hub.sum() > widest:
        return None
    rest = np.flatnonzero(~is_hub)
    try:
        return [*_pieces(graph[rest][:, rest], rest, widest), Separator(np.flatnonzero(is_hub), 1)]
    except _TooWideError:
        return None


def _pieces(graph: Sparse, states: Array, widest: int) -> list[Separator]:
    if len(states) <= _LEAF:
        return [Separator(states)]
    side = _sides(graph)
    if np.count_nonzero(side == 0) > widest:
        raise _TooWideError
    halves = np.flatnonzero(side < 0), np.flatnonzero(side > 0)
    first, second = (_pieces(graph[half][:, half], states[half], widest) for half in halves)
    return [*first, *second, Separator(states[side == 0], 2)]


def _sides(graph: Sparse) -> Array:
    """Bisect a graph: -1 or 1 for the side of each state, and 0 for the separator.

    Neither side has over 3/4 of the states.
    """
    n = graph.shape[0]
    _, labels = csgraph.connected_components(graph, connection="strong")
    sizes = np.bincount(labels)
    if sizes.max() <= 0.75 * n:
        order = np.argsort(-sizes, kind="stable")
        ends = np.cumsum(sizes[order])
        return np.where(np.isin(labels, order[: 1 + np.argmin(np.abs(ends - n / 2))]), -1, 1)
    # Seen from a far corner, the states at each distance cut the nearer off from the farther.
    corner = csgraph.breadth_first_order(graph, np.argmax(labels == sizes.argmax()))[0][-1]
    distance = csgraph.dijkstra(graph, indices=corner, unweighted=True)
    level = np.where(np.isfinite(distance), distance + 1, 0).astype(int)
    widths = np.bincount(level)
    nearer, farther = np.cumsum(widths) - widths, n - np.cumsum(widths)
    larger = np.maximum(nearer, farther)
    cost = widths / (n - larger + 1e-9) * (1 + larger / n)
    result: Array = np.sign(level - np.argmin(np.where(larger <= 0.75 * n, cost, np.inf)))
    return result
