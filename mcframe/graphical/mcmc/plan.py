"""The moves that make up a step of Gibbs on a given model."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from mcframe.core.types import Array
from mcframe.graphical.exact.elimination import Calibrated, CliqueTree
from mcframe.graphical.exact.ordering import MANY
from mcframe.graphical.mcmc.lattice import Lattice, is_lattice
from mcframe.graphical.mcmc.single_site import Sites
from mcframe.graphical.mcmc.spins import SpinSystem, is_spin_system
from mcframe.graphical.mcmc.tree_blocks import WIDEST, covering_blocks
from mcframe.graphical.models.factors import FactorGraph
from mcframe.graphical.models.query import DirectedQuery, Query
from mcframe.kernels.metropolis_hastings import accept

# A move changes the codes in place. It leaves invariant the density raised to its third argument,
# where None stands for 1. Every move but the sweep of a lattice is also in detailed balance.
Move = Callable[[Generator, Array, Any], None]

_CLUSTER_SHARE = 0.06  # of the steps on a large lattice, where a cluster move costs many sweeps


class SweepPlan(NamedTuple):
    """The moves of one step, by kind.

    Attributes:
        moves: For the core of the model, or for all of it where `collapsed` is false.
        collapsed: Whether the variables outside the core are drawn after the moves.
        log_density: That of the whole model, from codes.
    """

    moves: dict[str, Sequence[Move]]
    collapsed: bool
    log_density: Callable[[Array], Array]


def plan_for(query: Query, limit: int, *, tempered: bool, reversible: bool) -> SweepPlan:
    """The moves for a model, with no tree above `limit` entries. They are cached on the query."""
    key = limit, tempered, reversible
    if key not in query.moves:
        query.moves[key] = _plan(query, *key)
    plan: SweepPlan = query.moves[key]
    return plan


def _plan(query: Query, limit: int, tempered: bool, reversible: bool) -> SweepPlan:
    # A tempered table no longer sums to 1, and a tempered tree would have to be summed anew.
    collapsed = limit > 0 and not tempered
    part = query.core if collapsed else query
    graph, log_density = part.graph, query.graph.log_density
    if collapsed and (tree := part.cheap_tree(limit)):
        return SweepPlan({"exact": [functools.partial(_exact, tree)]}, collapsed, log_density)
    moves: dict[str, Sequence[Move]] = {}
    wants_blocks = limit > 0
    if is_spin_system(graph):
        spins, large = SpinSystem(graph), len(graph.variables) > MANY
        lattice = Lattice(spins) if large and not reversible and is_lattice(spins) else None
        moves["sites"] = [lattice.sweep] if lattice else spins.site_moves()
        if part is query:
            log_density = (lattice or spins).log_density
        # Annealing can make any coupling strong.
        if limit > 0 and (tempered or spins.is_strong):
            share = _CLUSTER_SHARE if large else 1.0
            moves["clusters"] = [functools.partial(_sometimes, share, spins.flip_clusters)]
        wants_blocks &= not tempered and not large and spins.is_strong and spins.may_be_frustrated
    else:
        moves["sites"] = [Sites(graph, variables) for variables in graph.colours]
        if limit > 0 and len(graph.variables) and not isinstance(part, DirectedQuery):
            moves["relabelling"] = [functools.partial(_relabel, graph)]
    if wants_blocks and (blocks := covering_blocks(graph, min(limit, WIDEST))):
        moves["blocks"] = [functools.partial(_one_block, blocks)]
    if collapsed and isinstance(part, DirectedQuery):
        moves["prior"] = [functools.partial(_from_prior, part)]
    return SweepPlan(moves, collapsed, log_density)


def _exact(tree: Calibrated, rng: Generator, codes: Array, power: None) -> None:
    """Replace the codes with independent, exact draws."""
    tree.sampler.fill(rng, codes)


def _one_block(blocks: list[CliqueTree], rng: Generator, codes: Array, power: Any) -> None:
    """Draw one block, chosen at random, from its full conditional."""
    blocks[rng.integers(len(blocks))].redraw(rng, codes, power)


def _sometimes(share: float, move: Move, rng: Generator, codes: Array, power: Any) -> None:
    if rng.random() < share:
        move(rng, codes, power)


def _from_prior(query: DirectedQuery, rng: Generator, codes: Array, power: None) -> None:
    """Propose a whole network by likelihood weighting, which can reach any possible state."""
    proposed, log_weights = query.weighted(rng, codes.shape[1])
    taken = accept(rng, log_weights - query.likelihood.log_density(codes))
    codes[:, taken] = proposed[:, taken]


def _relabel(graph: FactorGraph, rng: Generator, codes: Array, power: Any) -> None:
    """Propose to swap two states in every variable at once, as between a Potts model's modes."""
    sizes = graph.sizes[graph.variables]
    size = rng.choice(sizes)
    alike = graph.variables[sizes == size]
    first, second = rng.integers(size, size=(2, codes.shape[1]))
    now, proposed = codes[alike], codes.copy()
    proposed[alike] = np.where(now == first, second, np.where(now == second, first, now))
    log_ratio = graph.log_density(proposed) - graph.log_density(codes)
    taken = accept(rng, log_ratio if power is None else log_ratio * power)
    codes[:, taken] = proposed[:, taken]
