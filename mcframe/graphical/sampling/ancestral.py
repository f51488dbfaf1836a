"""Drawing variables from tables of conditional probabilities, parents first."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
from numpy.random import Generator

from mcframe.core.types import Array
from mcframe.graphical.models.factors import Factor, grouped
from mcframe.graphical.models.lookup import Lookup

_FEW_STATES = 8  # up to here, comparing with every threshold is quicker than bisection


def thresholds(probabilities: Array) -> Array:
    """The cumulative probabilities along axis 0, without the last.

    They reach exactly 1 at the last possible state, so an impossible one is never drawn.
    """
    cumulative = np.cumsum(probabilities, axis=0)
    result: Array = cumulative[:-1] / np.maximum(cumulative[-1], 1e-300)
    return result


def choose(rng: Generator, probabilities: Array) -> Array:
    """One draw from each distribution along axis 0."""
    result: Array = (rng.random(probabilities.shape[1:]) >= thresholds(probabilities)).sum(axis=0)
    return result


class Ancestral:
    """Draws all the variables of one generation, and of one size, at once.

    Args:
        conditionals: For each variable, after its parents: the scope `(variable, *parents)`, and
            its probabilities, with the axes in that order.
    """

    def __init__(self, conditionals: Iterable[Factor]) -> None:
        depth: dict[int, int] = {}
        generations = defaultdict(list)
        for scope, table in conditionals:
            depth[scope[0]] = 1 + max((depth.get(each, 0) for each in scope[1:]), default=0)
            generations[depth[scope[0]], len(table)].append((scope, table))
        self._layers = [_layer(generations[key]) for key in sorted(generations)]

    def fill(self, rng: Generator, codes: Array) -> None:
        """Draw into `codes`, which must already hold any parent that is not drawn here."""
        for variables, lookup, cuts in self._layers:
            search = _compare if len(cuts) < _FEW_STATES else _bisect
            for rows, columns, index in lookup.tiles(codes):
                codes[variables[rows], columns] = search(cuts, index, rng.random(index.shape))


def _layer(conditionals: list[Factor]) -> tuple[Array, Lookup, Array]:
    """The variables, how to find their rows, and the thresholds `(states - 1, rows)`."""
    groups = grouped(conditionals)
    lookup = Lookup([(scopes[:, 1:], tables.shape[2:]) for scopes, tables in groups])
    variables = np.concatenate([scopes[:, 0] for scopes, _ in groups])
    rows = [tables.swapaxes(0, 1).reshape(tables.shape[1], -1) for _, tables in groups]
    cuts = np.ascontiguousarray(thresholds(np.concatenate(rows, axis=1)))
    return variables[lookup.order], lookup, cuts


def _compare(cuts: Array, index: Array, u: Array) -> Array:
    """The inverse CDF at `u` for the rows at `index`, by comparing with every threshold."""
    drawn = np.zeros(index.shape, np.int8)
    for cut in cuts:
        drawn += (u >= cut.take(index)).view(np.int8)
    return drawn


def _bisect(cuts: Array, index: Array, u: Array) -> Array:
    """The inverse CDF at `u` for the rows at `index`, by binary search."""
    drawn = np.zeros(index.shape, np.intp)
    for bit in reversed(range(len(cuts).bit_length())):
        tried = np.minimum(drawn + (1 << bit), len(cuts))
        drawn = np.where(u >= cuts.take((tried - 1) * cuts[0].size + index), tried, drawn)
    return drawn
