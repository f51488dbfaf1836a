"""Points that fit the evidence, to start from."""

import numpy as np
from numpy.random import Generator

from mcframe.core.points import rows
from mcframe.core.types import Array
from mcframe.graphical.exact.elimination import CliqueTree
from mcframe.graphical.mcmc.tree_blocks import covering_blocks
from mcframe.graphical.models.factors import FactorGraph, Group
from mcframe.graphical.models.query import Query
from mcframe.graphical.models.support import ImpossibleEvidenceError

_ROUNDS = 100
_ROUNDS_ONCE_FOUND = 20  # after which the chains that are left start where others do
_PENALTIES = (12.0, 3.0, 6.0)  # for each zero met; a low one lets a search out of a dead end


def possible_points(rng: Generator, query: Query, n: int) -> Array:
    """Codes of positive density: exact draws if they are cheap, or else scattered."""
    exact = query.exact_draws(rng, n)
    if exact is not None:
        return exact
    core = query.core
    codes = core.guesses(rng, n)
    if core.graph.has_zeros:
        _repair(rng, core, codes)
    query.complete(rng, codes)
    return codes


def _repair(rng: Generator, query: Query, codes: Array) -> None:
    """Move impossible points by block Gibbs on a model that only counts the zeros they meet."""
    graph = query.graph
    blocks: list[CliqueTree] = []
    lost = np.flatnonzero(graph.log_density(codes) == -np.inf)
    for attempt in range(_ROUNDS):
        if not len(lost) or (attempt >= _ROUNDS_ONCE_FOUND and len(lost) < codes.shape[1]):
            break
        blocks = blocks or covering_blocks(_zeros_as_penalties(graph))
        some = codes[:, lost]
        blocks[attempt % len(blocks)].redraw(rng, some, rng.choice(_PENALTIES))
        codes[:, lost] = some
        lost = lost[graph.log_density(some) == -np.inf]
    if len(lost):
        found = np.setdiff1d(np.arange(codes.shape[1]), lost)
        if not len(found):
            raise ImpossibleEvidenceError(
                f"No state that fits the {query.subject} was found in {_ROUNDS} rounds of search, "
                "so it may be impossible. Check it, or pass a state that fits as init=."
            )
        codes[:, lost] = codes[:, rng.choice(found, len(lost))]


def _zeros_as_penalties(graph: FactorGraph) -> FactorGraph:
    """The graph whose log density is minus the number of tables in which a point meets a zero."""
    penalties = [Group(scopes, -1.0 * np.isinf(tables)) for scopes, tables in graph.groups]
    groups = [each.select(rows(each.tables).any(axis=1)) for each in penalties]
    return FactorGraph(graph.sizes, graph.variables, groups)
