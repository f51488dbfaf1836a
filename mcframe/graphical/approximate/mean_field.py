"""The mean-field approximation."""

from collections.abc import Iterator

import attrs
import numpy as np
from scipy.special import entr

from mcframe.core.types import Array, Seed
from mcframe.graphical.approximate.iteration import Iteration, Solution
from mcframe.graphical.models.factors import FactorGraph, StateSlots, normalize
from mcframe.graphical.models.model import coded
from mcframe.graphical.sampling.starts import possible_points
from mcframe.inputs.validation import as_generator, counting_from


@attrs.frozen(eq=False)
class MeanField(Iteration):
    """The product of marginals q that maximises E_q[log p] + entropy(q), which is at most log Z.

    Coordinate ascent finds a local maximum (Jordan et al. 1999), so it is started several times and
    the best is kept. Its marginals are too sure of themselves where couplings are strong. Failing
    to converge is a `ConvergenceWarning`; the bound holds all the same.

    Args:
        model: A network or an Ising model.
        starts: How many. Each is a possible state, but for a uniform one if no table has a zero.
        tolerance: The change in the marginals below which they have converged.
        max_iterations: Where to give up, for each start.
        rng: A seed or a generator for the starts. The default gives the same answer every time.
    """

    starts: int = attrs.field(default=4, kw_only=True, validator=counting_from(1))
    rng: Seed | None = attrs.field(default=0, kw_only=True, repr=False)

    def __attrs_post_init__(self) -> None:
        ascent = _CoordinateAscent(coded(self.model).query.graph)
        tried = (ascent.solve(q, self.tolerance, self.max_iterations) for q in self._starts(ascent))
        self._conclude(max(tried, key=lambda each: each.log_normalizer), "Raise max_iterations.")

    @property
    def lower_bound(self) -> float:
        """A number that log Z is never below."""
        return self._solution.log_normalizer

    def _starts(self, ascent: "_CoordinateAscent") -> Iterator[Array]:
        query, slots = coded(self.model).query, ascent.slots
        uniform = not query.graph.has_zeros  # or else its bound would be -inf
        if uniform:
            yield 1 / slots.spread(slots.sizes)
        for codes in possible_points(as_generator(self.rng), query, self.starts - uniform).T:
            yield np.bincount(slots.starts + codes, minlength=slots.count).astype(float)


class _Tables:
    """Some tables of one group, with their finite part and their zeros apart."""

    def __init__(self, scopes: Array, tables: Array, slots: StateSlots) -> None:
        self.slots = [slots.of(variables).T for variables in scopes.T]
        tables = np.ascontiguousarray(np.moveaxis(tables, 0, -1))
        zeros = tables == -np.inf
        self._finite = np.where(zeros, 0, tables)
        self._zeros = zeros.astype(float) if zeros.any() else None

    def expected(self, q: Array) -> Array:
        """E_q[log table] for each state of the first axis, `(states, tables)`."""
        factors = [q[each] for each in self.slots[1:]]
        values = _contract(self._finite, factors)
        if self._zeros is None:
            return values
        return np.where(_contract(self._zeros, [each > 0 for each in factors]) > 0, -np.inf, values)


def _contract(tables: Array, factors: list[Array]) -> Array:
    for factor in reversed(factors):
        tables = np.einsum("...km,km->...m", tables, factor)
    return tables


class _CoordinateAscent:
    """Coordinate ascent on the bound, for one colour of variables at a time.

    Those share no table, so updating them together cannot lower the bound. The marginals q are one
    flat array, laid out by `StateSlots`.
    """

    def __init__(self, graph: FactorGraph) -> None:
        self.graph, self.slots = graph, StateSlots(graph.sizes)
        self._all = [_Tables(scopes, tables, self.slots) for scopes, tables in graph.groups]
        self._colours = [(self.slots.of(each).T, self._touching(each)) for each in graph.colours]

    def _touching(self, variables: Array) -> list[_Tables]:
        """The tables of these variables, each with its variable moved to the first axis."""
        found = []
        chosen = np.bincount(variables, minlength=len(self.graph.sizes)) > 0
        for scopes, tables in self.graph.groups:
            for axis in range(scopes.shape[1]):
                if (rows := chosen[scopes[:, axis]]).any():
                    moved = np.moveaxis(tables[rows], axis + 1, 1)
                    order = [axis, *(each for each in range(scopes.shape[1]) if each != axis)]
                    found.append(_Tables(scopes[rows][:, order], moved, self.slots))
        return found

    def solve(self, q: Array, tolerance: float, most: int) -> Solution:
        change, iterations = np.inf, 0
        while iterations < most and change > tolerance:
            before = q.copy()
            for slots, touching in self._colours:
                energy = np.zeros(len(q))
                for tables in touching:
                    np.add.at(energy, tables.slots[0].ravel(), tables.expected(q).ravel())
                q[slots] = normalize(energy[slots])[0]
            change, iterations = float(np.abs(q - before).max()), iterations + 1
        bound = self.graph.constant + self.slots.total(entr(q))[self.graph.variables].sum()
        for tables in self._all:
            own = q[tables.slots[0]]
            bound += (own * np.where(own > 0, tables.expected(q), 0)).sum()
        return Solution(self.slots.split(q, self.graph.variables), float(bound), iterations, change)
