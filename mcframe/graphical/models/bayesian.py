"""Directed models."""

import functools
import graphlib
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core.errors import InputError
from mcframe.core.types import Array
from mcframe.graphical.models.factors import Factor, FactorGraph
from mcframe.graphical.models.model import Model
from mcframe.graphical.models.query import DirectedQuery, log_graph
from mcframe.graphical.models.tables import States, as_conditional, as_scope, as_states
from mcframe.graphical.sampling.rejection import Matches


@attrs.frozen(eq=False, slots=False, repr=False, init=False)
class BayesianNetwork(Model):
    """p(x) = Π p(xᵢ | parents of i).

    Args:
        states: Each variable's states, as in `{"rain": ["no", "yes"], "wet": ["no", "yes"]}`.
        tables: Each variable's probabilities, with an axis for each parent and the last for itself,
            as in `{"rain": [0.8, 0.2], "wet": [[0.9, 0.1], [0.2, 0.8]]}`. A row that sums to 1 only
            after rounding is divided by its sum. A pandas Series or DataFrame is matched by label.
        parents: The parents of those that have any, as in `{"wet": ["rain"]}`.
    """

    _states: States
    _tables: Mapping[str, Array]
    _parents: Mapping[str, tuple[str, ...]]
    _order: tuple[str, ...]

    def __init__(
        self,
        states: Mapping[str, Any],
        tables: Mapping[str, Any],
        parents: Mapping[str, Any] | None = None,
    ) -> None:
        states, parents = as_states(states), {} if parents is None else parents
        for what, given in (("tables", tables), ("parents", parents)):
            if not isinstance(given, Mapping):
                raise InputError(f"{what} must be a dict by variable, not {given!r:.80}.")
            as_scope(list(given), states, what)
        parents = {
            name: as_scope(parents.get(name, ()), states, f"The parents of {name!r}")
            for name in states
        }
        order = _parents_first(parents)
        if missing := [name for name in states if name not in tables]:
            raise InputError(f"There is no table for {missing[0]!r}. Give every variable one.")
        tables = {
            name: as_conditional(tables[name], (*parents[name], name), states) for name in states
        }
        self.__attrs_init__(states, tables, parents, order)

    @property
    def states(self) -> States:
        return MappingProxyType(self._states)

    @property
    def tables(self) -> Mapping[str, Array]:
        """Each variable's probabilities, `(*parents, states)`."""
        return MappingProxyType(self._tables)

    @property
    def parents(self) -> Mapping[str, tuple[str, ...]]:
        """Each variable's parents, in the order of its table's axes."""
        return MappingProxyType(self._parents)

    @property
    def topological_order(self) -> tuple[str, ...]:
        """The variables, each after its parents."""
        return self._order

    @property
    def normalized(self) -> bool:  # type: ignore[override]
        return not self._evidence

    @functools.cached_property
    def _conditionals(self) -> list[Factor]:
        number, tables = self._numbers.__getitem__, self._tables
        return [
            (
                tuple(map(number, (name, *self._parents[name]))),
                tables[name].transpose(-1, *range(tables[name].ndim - 1)),
            )
            for name in self._order
        ]

    @functools.cached_property
    def _graph(self) -> FactorGraph:
        sizes = np.array([len(each) for each in self._states.values()])
        return log_graph(sizes, np.arange(len(sizes)), self._conditionals)

    def _new_query(self, known: Array, subject: str) -> DirectedQuery:
        return DirectedQuery(self._graph, known, subject, self._conditionals, self._observed)

    def _costly_draws(self, rng: Generator, n: int) -> Array:
        assert isinstance(self._query, DirectedQuery)
        matches, found = Matches(), [self._query.blank(0)]
        while matches.kept < n:  # Matches gives up on evidence that is too rare
            matches, codes, _ = matches.more(rng, self._query)
            found.append(codes)
        return np.concatenate(found, axis=1)[:, :n]


def _parents_first(parents: Mapping[str, tuple[str, ...]]) -> tuple[str, ...]:
    try:
        return tuple(graphlib.TopologicalSorter(parents).static_order())
    except graphlib.CycleError as error:
        raise InputError(
            f"The network has a cycle: {' -> '.join(error.args[1])}. Remove one of these arcs, or "
            "use a MarkovNetwork."
        ) from None
