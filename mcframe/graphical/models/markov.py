"""Undirected models."""

import functools
from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import Any

import attrs
import numpy as np

from mcframe.core.errors import InputError
from mcframe.core.types import Array
from mcframe.graphical.models.factors import FactorGraph, grouped, log_of
from mcframe.graphical.models.model import Model
from mcframe.graphical.models.tables import States, as_scope, as_states, as_table


@attrs.frozen(eq=False, slots=False, repr=False, init=False)
class MarkovNetwork(Model):
    """p(x) ∝ Π table(x[scope]).

    Args:
        states: Each variable's states, as in `{"a": ["off", "on"], "b": ["off", "on"]}`.
        factors: Tables of weights by scope, as in `{("a", "b"): [[3, 1], [1, 3]], "a": [1, 2]}`,
            or a list of `(scope, table)` pairs. A table has an axis for each variable of its scope.
            A pandas Series or DataFrame is matched by label.
    """

    _states: States
    _factors: tuple[tuple[tuple[str, ...], Array], ...]

    def __init__(
        self, states: Mapping[str, Any], factors: Mapping[Any, Any] | Iterable[tuple[Any, Any]]
    ) -> None:
        states, checked = as_states(states), []
        pairs = factors.items() if isinstance(factors, Mapping) else factors
        for pair in pairs if isinstance(pairs, Iterable) else [pairs]:
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise InputError(
                    'A factor is a scope and a table, as in (("a", "b"), [[3, 1], [1, 3]]), not '
                    f"{pair!r:.80}."
                )
            scope = as_scope(pair[0], states, "The variables of a factor")
            checked.append((scope, as_table(pair[1], scope, states, f"The factor over {scope}")))
        self.__attrs_init__(states, tuple(checked))

    @property
    def states(self) -> States:
        return MappingProxyType(self._states)

    @property
    def factors(self) -> tuple[tuple[tuple[str, ...], Array], ...]:
        """The `(scope, table)` pairs."""
        return self._factors

    @functools.cached_property
    def _graph(self) -> FactorGraph:
        # Tables over the same variables become one, so that their strength is judged together.
        merged: dict[tuple[int, ...], Array] = {}
        for names, table in self._factors:
            numbers = [self._numbers[name] for name in names]
            axes = sorted(range(len(numbers)), key=numbers.__getitem__)
            scope = tuple(sorted(numbers))
            merged[scope] = merged.get(scope, 0) + log_of(table.transpose(axes))
        constant = float(merged.pop((), 0.0))
        if constant == -np.inf:
            raise InputError("A factor over no variables is 0, so every state is impossible.")
        sizes = np.array([len(each) for each in self._states.values()])
        return FactorGraph(sizes, np.arange(len(sizes)), grouped(merged.items()), constant)
