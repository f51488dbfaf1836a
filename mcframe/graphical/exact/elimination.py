"""Summing variables out one at a time, on a tree of cliques (bucket elimination; Dechter 1999).

Summing out v joins the tables that hold it into one, over v and its separator S. Divided by its
sum over v, that table is P(v | S); the sum goes on to the clique of the first variable of S. Sums
are taken in log space, so nothing underflows, and what is left is a directed model, which gives
marginals and exact draws from the root outward.

The axes of every table are in the order of elimination, with one more at the end for the chains.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from mcframe.core.types import Array
from mcframe.graphical.models.factors import FactorGraph, normalize
from mcframe.graphical.sampling.ancestral import Ancestral, choose

BYTES_PER_ENTRY = 40  # the conditionals, their thresholds, and room to work
_AT_ONCE = 2**22  # entries of all the chains' tables together


class _Term(NamedTuple):
    """A table in a clique. Its last axis runs over the joint states of its held variables."""

    table: Array
    held: list[int]
    strides: Array | None


class _Clique(NamedTuple):
    scope: tuple[int, ...]  # the variable, and then its separator
    terms: list[_Term]
    children: list[int]


class CliqueTree:
    """The cliques that summing out the variables of `order` makes.

    The graph's other variables are *held*: each chain conditions on its own values of them. So the
    same class gives a whole junction tree, and one block of a blocked Gibbs sampler.
    """

    def __init__(self, graph: FactorGraph, order: list[int]) -> None:
        self._sizes: list[int] = graph.sizes.tolist()
        rank = {variable: place for place, variable in enumerate(order)}
        buckets: list[list[tuple[list[int], Array]]] = [[] for _ in order]
        for scope, table in graph.factors():
            ranks = [rank.get(variable, len(order)) for variable in scope]
            axes = sorted(range(len(scope)), key=ranks.__getitem__)
            if ranks[axes[0]] < len(order):
                buckets[ranks[axes[0]]].append(([scope[a] for a in axes], table.transpose(axes)))
        self.cliques: list[_Clique] = []
        children: list[list[int]] = [[] for _ in order]
        for place, (variable, bucket) in enumerate(zip(order, buckets, strict=True)):
            members = {variable}.union(
                *(names for names, _ in bucket),
                *(self.cliques[child].scope[1:] for child in children[place]),
            )
            scope = tuple(sorted(members & rank.keys(), key=rank.__getitem__))
            self.cliques.append(_Clique(scope, self._terms(scope, bucket), children[place]))
            if len(scope) > 1:
                children[rank[scope[1]]].append(place)

    def _terms(self, scope: tuple[int, ...], bucket: list[tuple[list[int], Array]]) -> list[_Term]:
        terms = []
        for names, table in bucket or [([scope[0]], np.zeros(self._sizes[scope[0]]))]:
            held = [each for each in names if each not in scope]
            strides = self._strides(held) if held else None
            terms.append(_Term(table.reshape(*self._shape(scope, names), -1), held, strides))
        return terms

    def _shape(self, scope: tuple[int, ...], members: Any) -> list[int]:
        return [self._sizes[each] if each in members else 1 for each in scope]

    def _strides(self, variables: Any) -> Array:
        sizes = [self._sizes[each] for each in variables]
        return np.array([math.prod(sizes[axis + 1 :]) for axis in range(len(sizes))], np.intp)

    def collect(self, codes: Array, power: Any = None) -> tuple[list[Array], Any]:
        """Each clique's P(v | S), and the log of the sum of the product of its tables.

        Args:
            codes: The states of the held variables, in each chain.
            power: What the density is raised to: a number, one for each chain, or None for 1.
        """
        conditionals: list[Array] = []
        messages: dict[int, Array] = {}
        log_sum: Any = 0.0
        for place, (scope, terms, children) in enumerate(self.cliques):
            parts = [
                table if strides is None else table.take(strides @ codes[held], axis=-1)
                for table, held, strides in terms
            ]
            if power is not None:
                parts = [part * power for part in parts]
            for child in children:
                shape = self._shape(scope, self.cliques[child].scope)
                parts.append(messages.pop(child).reshape(*shape, -1))
            # Adding the small tables first keeps most of the sums small.
            joined = functools.reduce(np.add, sorted(parts, key=np.size))
            conditional, message = normalize(np.ascontiguousarray(joined))
            conditionals.append(conditional)
            if len(scope) > 1:
                messages[place] = message
            else:
                log_sum = log_sum + message
        return conditionals, log_sum

    def redraw(self, rng: Generator, codes: Array, power: Any) -> None:
        """Draw the tree's variables into `codes`, exactly, given each chain's held variables."""
        entries, plan = self._drawing
        width = max(1, _AT_ONCE // entries)
        for start in range(0, codes.shape[1], width):
            columns = slice(start, start + width)
            some = codes[:, columns]
            tables, _ = self.collect(some, power[columns] if np.ndim(power) else power)
            chain = np.arange(some.shape[1])
            for table, (variable, given, strides) in zip(tables[::-1], plan, strict=True):
                index = strides @ some[given]
                if table.shape[-1] > 1:
                    index = index * len(chain) + chain
                some[variable] = choose(rng, table.reshape(len(table), -1).take(index, axis=1))

    @functools.cached_property
    def _drawing(self) -> tuple[int, list[tuple[int, Array, Array]]]:
        """The entries of one chain's tables, and how to look up each variable's, root first."""
        scopes = [clique.scope for clique in reversed(self.cliques)]
        entries = sum(math.prod(self._shape(scope, scope)) for scope in scopes)
        return entries, [(s[0], np.array(s[1:], np.intp), self._strides(s[1:])) for s in scopes]


class Calibrated:
    """The junction tree of a whole graph, which gives log Z, the marginals and exact draws."""

    def __init__(self, graph: FactorGraph, order: list[int]) -> None:
        tree = CliqueTree(graph, order)
        tables, log_sum = tree.collect(np.empty(0))
        self.log_normalizer = graph.constant + float(np.sum(log_sum))
        self._tables = [table[..., 0] for table in tables]
        self._scopes = [clique.scope for clique in tree.cliques]
        self._children = [clique.children for clique in tree.cliques]

    @functools.cached_property
    def sampler(self) -> Ancestral:
        """Exact draws of the graph's variables."""
        return Ancestral(zip(self._scopes[::-1], self._tables[::-1], strict=True))

    @functools.cached_property
    def marginals(self) -> dict[int, Array]:
        """Each variable's probabilities."""
        found: dict[int, Array] = {}
        separators: dict[int, Array] = {}
        for place in reversed(range(len(self._scopes))):
            scope = self._scopes[place]
            joint = self._tables[place] * separators.pop(place, 1.0)
            marginal = joint.reshape(len(joint), -1).sum(axis=1)
            found[scope[0]] = marginal / marginal.sum()
            # A separator is summed from the smallest table so far that holds it.
            known = {scope: joint}
            for child in sorted(self._children[place], key=lambda c: -len(self._scopes[c])):
                wanted = self._scopes[child][1:]
                source = min((each for each in known if set(each).issuperset(wanted)), key=len)
                known[wanted] = separators[child] = _sum_to(known[source], source, wanted)
        return found


def _sum_to(table: Array, scope: tuple[int, ...], wanted: tuple[int, ...]) -> Array:
    # One axis at a time, outermost first, keeps NumPy's inner loops long.
    for done, axis in enumerate(a for a, variable in enumerate(scope) if variable not in wanted):
        table = table.sum(axis=axis - done)
    return table
