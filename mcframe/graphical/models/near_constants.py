"""The variables that are always, or nearly always, in one state.

A run cannot be asked to see such a variable move, so diagnostics skip it. The proof comes from the
tables and never from the draws: a chain that is merely stuck is still caught.
"""

import numpy as np

from mcframe.core.types import Array
from mcframe.graphical.models.factors import FactorGraph, StateSlots, all_but, along
from mcframe.graphical.models.query import DirectedQuery, Query

RARE = 1e-4  # the most that all of its other states may hold together


def nearly_certain(query: Query) -> list[int]:
    """The variables that are proven to be in one state with probability 1 - `RARE` or more."""
    slots = StateSlots(query.graph.sizes)
    bounds = _upper_bounds(query, slots)
    elsewhere = slots.total(bounds) - np.maximum.reduceat(bounds, slots.starts)
    return list(np.flatnonzero((query.known >= 0) | (elsewhere <= RARE)).tolist())


def _upper_bounds(query: Query, slots: StateSlots) -> Array:
    """An upper bound on the probability of each state of each free variable."""
    tree = query.cheap_tree()
    bounds = np.ones(slots.count) if tree else _blanket_bounds(query.graph, slots)
    if exact := tree or query.core.cheap_tree():
        by_variable = slots.split(bounds, np.arange(len(query.known)))  # views of `bounds`
        for variable, marginal in exact.marginals.items():
            by_variable[variable][:] = marginal
    if not tree and isinstance(query, DirectedQuery):
        _pass_downstream(query, slots.split(bounds, np.arange(len(query.known))))
    return bounds


def _blanket_bounds(graph: FactorGraph, slots: StateSlots) -> Array:
    """Upper bounds on each P(state) that hold whatever the variable's Markov blanket is.

    For any other state a, P(s) ≤ P(s) / P(a), which is at most the product over the variable's
    tables of the largest ratio of their entries at s and at a. The first 16 states are tried as a.
    """
    bounds = np.ones(slots.count)
    for anchor in range(min(16, int(graph.sizes.max()))):
        log_ratio = np.zeros(slots.count)
        for scopes, tables in graph.groups:
            for axis, variables in enumerate(scopes.T):
                other = tables.take([anchor % tables.shape[axis + 1]], axis=axis + 1)
                with np.errstate(invalid="ignore"):
                    # Where the state is impossible it has no weight, whatever the other has.
                    ratios = np.fmax(tables - other, -np.inf)
                    most = ratios.max(axis=all_but(axis, scopes.shape[1]))
                    log_ratio += np.bincount(slots.of(variables).ravel(), most.ravel(), slots.count)
        bounds = np.fmin(bounds, np.exp(np.minimum(log_ratio, 0)))
    return bounds


def _pass_downstream(query: DirectedQuery, bounds: dict[int, Array]) -> None:
    """Tighten the bounds of the variables with no evidence below them, from their parents'."""
    for (variable, *parents), table in query.conditionals:
        if query.known[variable] >= 0:
            bounds[variable][:] = np.arange(len(table)) == query.known[variable]
        elif not query.upstream[variable]:
            # The parents are jointly in some states no more often than any one of them is.
            joint = np.ones((1, *table.shape[1:]))
            for axis, parent in enumerate(parents):
                joint = np.minimum(joint, along(bounds[parent][None], axis, len(parents)))
            own = (table * joint).reshape(len(table), -1).sum(axis=1)
            np.minimum(bounds[variable], own, out=bounds[variable])
