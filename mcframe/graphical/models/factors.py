"""A product of tables over numbered variables: the form in which every method sees a model.

Throughout this package, `codes` is an integer array `(variables, n)`: a column for each point,
holding the number of each variable's state.
"""

import functools
import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from mcframe.core.types import Array
from mcframe.graphical.models.lookup import Lookup

Factor = tuple[tuple[int, ...], Array]  # variables, and a log table with an axis for each

_LARGE_GRAPH = 2000  # variables, beyond which greedy colouring in Python is slow


class Group(NamedTuple):
    """Factors whose tables have one shape, stacked so that one array operation serves them all."""

    scopes: Array  # (tables, axes)
    tables: Array  # (tables, *shape)

    def select(self, rows: Any) -> "Group":
        """The tables at `rows`."""
        return Group(self.scopes[rows], self.tables[rows])


def grouped(factors: Iterable[Factor]) -> list[Group]:
    """The factors, stacked by shape."""
    by_shape: dict[tuple[int, ...], list[Factor]] = defaultdict(list)
    for factor in factors:
        by_shape[factor[1].shape].append(factor)
    return [
        Group(np.array([f[0] for f in alike], np.intp), np.array([f[1] for f in alike]))
        for alike in by_shape.values()
    ]


def log_of(values: Array) -> Array:
    """The logarithm, which for 0 is `-inf` and no cause for a warning."""
    with np.errstate(divide="ignore"):
        result: Array = np.log(values)
    return result


def normalize(log_weights: Array) -> tuple[Array, Array]:
    """Probabilities along axis 0, and the log of the weights' sum. All zeros stay zeros."""
    top = np.maximum(log_weights.max(axis=0), -1e300)
    weights = log_weights - top
    np.exp(weights, out=weights)
    total = weights.sum(axis=0)
    weights /= np.maximum(total, 1)
    return weights, log_of(total) + top


def _without_empty(groups: Iterable[Group]) -> Sequence[Group]:
    return [group for group in groups if len(group.scopes)]


@attrs.frozen(eq=False, slots=False)
class FactorGraph:
    """log p(x) = constant + Σ tables[x[scope]], up to the normalising constant.

    Attributes:
        sizes: The number of states of every variable of the model.
        variables: Those that this graph is a density of. Scopes name no others.
        groups: The log tables.
        constant: What is left of the tables that have no variable.
    """

    sizes: Array
    variables: Array
    groups: Sequence[Group] = attrs.field(converter=_without_empty)
    constant: float = 0.0

    def factors(self) -> Iterator[Factor]:
        """The tables one at a time."""
        for scopes, tables in self.groups:
            yield from zip(map(tuple, scopes.tolist()), tables, strict=True)

    def log_density(self, codes: Array) -> Array:
        """The log density `(n,)`."""
        total = np.full(codes.shape[1], self.constant)
        for _, columns, index in self._lookup.tiles(codes):
            total[columns] += self.entries.take(index).sum(axis=0)
        return total

    @functools.cached_property
    def entries(self) -> Array:
        """All the tables, flat and end to end."""
        return np.concatenate([np.empty(0), *(tables.ravel() for _, tables in self.groups)])

    @functools.cached_property
    def _lookup(self) -> Lookup:
        return Lookup([(scopes, tables.shape[1:]) for scopes, tables in self.groups])

    def conditioned(self, known: Array) -> "FactorGraph":
        """The graph of the other variables, given the codes in `known` that are not -1."""
        constant, by_shape = self.constant, defaultdict(list)
        for group in self.groups:
            for scopes, tables in _sliced(group, known):
                if scopes.shape[1]:
                    by_shape[tables.shape[1:]].append((scopes, tables))
                else:
                    constant += float(tables.sum())
        groups = [
            Group(*(np.ascontiguousarray(np.concatenate(part)) for part in zip(*each, strict=True)))
            for each in by_shape.values()
        ]
        return FactorGraph(self.sizes, self.variables[known[self.variables] < 0], groups, constant)

    def neighbours(self) -> dict[int, set[int]]:
        """For each variable, those that share a table with it. The caller may change the result."""
        found: dict[int, set[int]] = {variable: set() for variable in self.variables.tolist()}
        for scopes, _ in self.groups:
            for scope in scopes.tolist() if scopes.shape[1] > 1 else ():
                for variable in scope:
                    found[variable].update(scope)
        for variable, others in found.items():
            others.discard(variable)
        return found

    @functools.cached_property
    def colours(self) -> list[Array]:
        """A colouring: sets of variables that share no table, so are independent given the rest.

        The variables of one set also have the same number of states.
        """
        if len(self.variables) > _LARGE_GRAPH and (sides := self._two_colouring()):
            return sides
        colour: dict[int, int] = {}
        sets, sizes = defaultdict(list), self.sizes.tolist()
        for variable, others in self.neighbours().items():
            taken = set(map(colour.get, others))
            colour[variable] = next(each for each in itertools.count() if each not in taken)
            sets[colour[variable], sizes[variable]].append(variable)
        return [np.array(sets[key]) for key in sorted(sets)]

    def _two_colouring(self) -> list[Array]:
        """The two colours of a bipartite graph, such as a checkerboard, and [] for any other."""
        if np.ptp(self.sizes[self.variables]) or any(s.shape[1] > 2 for s, _ in self.groups):
            return []
        # Join each variable to a twin of its neighbours. Only an odd cycle leads to its own twin.
        count, (first, second) = len(self.sizes), self.links()
        ends = np.concatenate([first, second]), np.concatenate([second, first]) + count
        own, twin = components(2 * count, *ends)[1].reshape(2, count)[:, self.variables]
        sides = [self.variables[own < twin], self.variables[own > twin]]
        return [] if (own == twin).any() else [side for side in sides if len(side)]

    def links(self) -> Array:
        """Edges `(2, links)` from the first variable of each table to each of its others."""
        links = [s[:, [0, axis]] for s, _ in self.groups for axis in range(1, s.shape[1])]
        return np.concatenate([np.empty((0, 2), np.intp), *links]).T

    @functools.cached_property
    def has_zeros(self) -> bool:
        """Whether any table rules a state out."""
        return any(tables.min() == -np.inf for _, tables in self.groups)


def _sliced(group: Group, known: Array) -> Iterator[Group]:
    """The group without the axes of known variables, split by which axes those are."""
    codes = known[group.scopes]
    if codes.max() < 0:
        yield group
        return
    patterns = (codes >= 0) @ (1 << np.arange(codes.shape[1]))
    for pattern in set(patterns.tolist()):
        rows = np.flatnonzero(patterns == pattern)
        given = codes[rows[0]] >= 0
        # The row's index comes first, so the axis of the rows stays first.
        index = (codes[rows, axis] if each else slice(None) for axis, each in enumerate(given))
        yield Group(group.scopes[rows][:, ~given], group.tables[(rows, *index)])


def along(values: Array, axis: int, axes: int) -> Array:
    """Values `(tables, states)` shaped to meet `axis` of a stack of tables with `axes` axes."""
    return values.reshape(len(values), *(1,) * axis, -1, *(1,) * (axes - axis - 1))


def all_but(axis: int, axes: int) -> tuple[int, ...]:
    """The axes to reduce in a stack of tables, to leave `(tables, states)` for `axis`."""
    return tuple(each + 1 for each in range(axes) if each != axis)


def components(count: int, first: Array, second: Array) -> tuple[int, Array]:
    """The number of connected components of a graph with these edges, and each node's."""
    from scipy.sparse import coo_array, csgraph

    edges = coo_array((np.ones(len(first)), (first, second)), shape=(count, count))
    found, labels = csgraph.connected_components(edges, directed=False)
    return int(found), labels


class StateSlots:
    """The layout of one flat array that holds a number for every state of every variable.

    A *slot* is a position in that array. Each variable's states take consecutive slots, so one
    NumPy call can work on variables with different numbers of states.
    """

    def __init__(self, sizes: Array) -> None:
        self.sizes = sizes
        self.starts = np.cumsum(sizes) - sizes
        self.count = int(sizes.sum())

    def of(self, variables: Array) -> Array:
        """The slots `(variables, states)` of one or more variables of the same size."""
        result: Array = self.starts[variables][:, None] + np.arange(self.sizes[variables[0]])
        return result

    def spread(self, values: Array) -> Array:
        """Each variable's value, at each of its slots."""
        return np.repeat(values, self.sizes)

    def total(self, values: Array) -> Array:
        """The sum over each variable's slots."""
        return np.add.reduceat(values, self.starts)

    def log_total(self, log_values: Array) -> Array:
        """The log of the sum over each variable's slots, from the logs of the terms."""
        return np.logaddexp.reduceat(log_values, self.starts)

    def split(self, values: Array, variables: Array) -> dict[int, Array]:
        """For each of `variables`, a view of its own part of `values`."""
        return {v: values[self.starts[v] :][: self.sizes[v]] for v in variables.tolist()}
