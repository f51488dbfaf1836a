"""Blocks for Gibbs sampling: sets of variables that a small junction tree can draw jointly.

A block is every variable but a few that are *held* at their current values, which keeps its tables
small. A table with zeros or strong interactions *ties* its variables: holding one of them all but
freezes the others. So tied variables should be together in at least one block.

Where a connected set of tied variables is too wide for that, the aim is lowered to its *knots*: the
variables of one nearly deterministic table, or of all such tables around one variable.
"""

from collections import defaultdict

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core.types import Array
from mcframe.graphical.exact.elimination import CliqueTree
from mcframe.graphical.exact.ordering import Queue, Remainder
from mcframe.graphical.models.factors import FactorGraph, Group, all_but, components

WIDEST = 1024  # entries of a block's largest table, for each chain
_FEWEST, _MOST = 4, 16  # blocks
_MOST_FOR_KNOTS = 48  # further blocks
_KNOT_BUDGET = 30_000  # variables in all of those, which bounds the time to find them
_KNOTTED = 8.0  # like `_TIED`, for a table that all but forbids some states
_TIED = 3.0  # the range of a table's log interaction from which it ties its variables together
_KEEP_WHOLE = 30.0  # how much less readily a tied variable is held than a loose one


def covering_blocks(graph: FactorGraph, widest: int = WIDEST) -> list[CliqueTree]:
    """Overlapping blocks, none with a table of more than `widest` entries.

    Variables that are not tied are held first. Blocks are added until each connected set of tied
    variables lies whole in one, or there are `_MOST`. More are then added for any knots left out.
    """
    cluster = _tied_clusters(graph)
    tied = np.bincount(cluster) > 1
    never_whole, times_held = tied.copy(), np.zeros(len(cluster))
    # The plan must depend on the model alone, so the jitter has a generator of its own.
    jitter = np.random.default_rng(0)
    blocks: list[CliqueTree] = []
    while len(blocks) < _FEWEST or (len(blocks) < _MOST and never_whole.any()):
        cluster_cost = np.where(tied, _KEEP_WHOLE ** (1.0 + never_whole * len(blocks)), 1.0)
        cost = jitter.uniform(1, 2, len(cluster)) * 3**times_held
        order, held = _fit(graph, widest, cluster, cluster_cost, cost)
        if order:
            blocks.append(CliqueTree(graph, order))
        if not held or not order:
            break
        times_held[held] += 1
        never_whole &= np.bincount(cluster[held], minlength=len(tied)) > 0
    return blocks + _knot_blocks(graph, widest, blocks, jitter)


def _knot_blocks(
    graph: FactorGraph, widest: int, blocks: list[CliqueTree], jitter: Generator
) -> list[CliqueTree]:
    """Further blocks, for the knots that lie whole in none of `blocks`.

    Each attempt ranks those knots at random, and holds variables of the lowest ranked first.
    """
    knots, count = _knots(graph), len(graph.sizes)
    for block in blocks:
        free = {clique.scope[0] for clique in block.cliques}
        knots = [knot for knot in knots if not knot <= free]
    found: list[CliqueTree] = []
    failures = 0
    most = min(_MOST_FOR_KNOTS, _KNOT_BUDGET // max(1, len(graph.variables)))
    while knots and len(found) < most and failures < _FEWEST:
        cost = jitter.uniform(1, 2, count)
        # Costs far apart keep the last knots whole, whatever that takes of the earlier ones.
        for rank, index in enumerate(jitter.permutation(len(knots)), start=1):
            cost[list(knots[index])] = 10.0 ** (1 + 100 * rank / len(knots))
        order, _ = _fit(graph, widest, np.zeros(count, int), np.ones(1), cost)
        free = set(order)
        left = [knot for knot in knots if not knot <= free]
        if len(left) < len(knots):
            found.append(CliqueTree(graph, order))
        failures, knots = failures + (len(left) == len(knots)), left
    return found


def _knots(graph: FactorGraph) -> list[set[int]]:
    """Variables that may have to change together: those of a hard table, or of all around one."""
    scopes = [set(scope) for ties in _ties(graph, _KNOTTED) for scope in ties.scopes.tolist()]
    around: dict[int, set[int]] = defaultdict(set)
    for scope in scopes:
        for variable in scope:
            around[variable] |= scope
    return scopes + list(around.values())


def _fit(
    graph: FactorGraph, widest: int, cluster: Array, cluster_cost: Array, cost: Array
) -> tuple[list[int], list[int]]:
    """An order of elimination with no table above `widest`, and the variables held for that."""
    remainder = Remainder(graph)
    queue, order, held = Queue(remainder, lambda remainder, variable: 0), [], []

    def gain(each: int) -> float:
        return float(len(remainder.neighbours[each]) / (cost[each] * cluster_cost[cluster[each]]))

    while remainder.neighbours:
        variable = queue.first()
        if remainder.entries(variable) <= widest:
            order.append(variable)
            queue.rescore(remainder.sum_out(variable))
        else:
            held.append(max([variable, *sorted(remainder.neighbours[variable])], key=gain))
            cluster_cost[cluster[held[-1]]] = 1.0  # it is frozen now, so more costs nothing
            queue.rescore(remainder.hold(held[-1]))
    return order, held


def _tied_clusters(graph: FactorGraph) -> Array:
    """A label for each variable, shared by those that zeros or strong tables tie together."""
    ties = attrs.evolve(graph, groups=_ties(graph, _TIED))
    return components(len(graph.sizes), *ties.links())[1]


def _ties(graph: FactorGraph, strength: float) -> list[Group]:
    """The tables whose log interaction has a range above `strength`."""
    ties = []
    for scopes, tables in graph.groups:
        axes = scopes.shape[1]
        interaction = np.maximum(tables, tables.max() - 1e3)
        for axis in range(axes):
            interaction = interaction - interaction.mean(axis=all_but(axis, axes), keepdims=True)
        strong = np.ptp(interaction.reshape(len(scopes), -1), axis=1) > strength
        ties.append(Group(scopes, tables).select(strong))
    return ties
