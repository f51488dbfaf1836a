"""The Ising model."""

import functools
import math
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import attrs
import numpy as np

from mcframe.core import points
from mcframe.core.errors import InputError, warn
from mcframe.core.trace import Trace
from mcframe.core.types import Array, Points
from mcframe.graphical.exact.ordering import MANY
from mcframe.graphical.models.factors import FactorGraph, Group
from mcframe.graphical.models.labelled import by_label
from mcframe.graphical.models.model import Model
from mcframe.graphical.models.near_constants import nearly_certain
from mcframe.graphical.models.spaces import POINT_TYPE, Spins
from mcframe.graphical.models.tables import States
from mcframe.inputs.labels import is_frame, is_series, positions_of
from mcframe.inputs.memory import require_memory
from mcframe.spaces import Space
from mcframe.spaces.space import as_shape

_SPINS = np.array([-1.0, 1.0])
_BYTES_PER_SPIN = 1000  # with its edges, and what the methods work out from them


@attrs.frozen(eq=False, slots=False, repr=False, init=False)
class Ising(Model):
    """Spins s of -1 and +1, with p(s) ∝ exp(Σ Jᵢⱼ sᵢ sⱼ + Σ hᵢ sᵢ), the first sum over edges.

    A batch of points is an array `(n, *shape)` of spins, called "x" in a trace. One spin is named
    like `"x[0, 1]"`; `given` also takes its index, as in `{(0, 1): -1}`.

    Args:
        shape: The sides of a torus, or with `edges` the number of spins.
        coupling: J: one number, or one for each edge. A pandas Series may be indexed by the edges.
        field: h: one number, or one for each spin. A Series or DataFrame is matched by the spins'
            indices or names.
        edges: Pairs of spins, numbered from 0. By default each spin is joined to the next along
            every axis, around the ends: the edges of axis 0 come first.
    """

    shape: tuple[int, ...]
    coupling: Array
    field: Array
    edges: Array

    def __init__(self, shape: Any, coupling: Any, field: Any = 0.0, *, edges: Any = None) -> None:
        shape = as_shape(shape)
        count = math.prod(shape)
        require_memory(_BYTES_PER_SPIN * count, f"{count:,} spins", "Use a smaller lattice.")
        pairs = points.read_only(_torus(shape) if edges is None else _as_edges(edges, count))
        coupling = _as_numbers(_by_edge(coupling, pairs, edges), (len(pairs),), "coupling", "edge")
        field = _as_numbers(_by_spin(field, shape), shape, "field", "spin")
        self.__attrs_init__(shape, coupling, field, pairs)

    @functools.cached_property
    def space(self) -> Space:  # type: ignore[override]
        return Spins(self.shape)

    @functools.cached_property
    def states(self) -> States:
        return MappingProxyType(dict.fromkeys(points.labels(points.UNNAMED, self.shape), (-1, 1)))

    @functools.cached_property
    def _graph(self) -> FactorGraph:
        count = self.field.size
        spins = np.arange(count)
        # An edge that is listed twice, as around a side of 2, is one table.
        pairs, edge = np.unique(np.sort(self.edges, axis=1) @ [count, 1], return_inverse=True)
        coupling = np.bincount(edge, self.coupling, len(pairs))
        field, ends = self.field.ravel(), np.column_stack(np.divmod(pairs, count))
        fields = Group(spins[:, None], field[:, None] * _SPINS).select(field != 0)
        bonds = Group(ends, coupling[:, None, None] * np.outer(_SPINS, _SPINS))
        return FactorGraph(np.full(count, 2), spins, [fields, bonds.select(coupling != 0)])

    @functools.cached_property
    def _nearly_certain(self) -> frozenset[str]:
        spins = nearly_certain(self._query)
        whole = [points.UNNAMED] if len(spins) == self.field.size else []
        return frozenset([self._names[each] for each in spins] + whole)

    def _name(self, key: Any) -> str:
        if isinstance(key, tuple | int | np.integer):
            key = f"{points.UNNAMED}{np.ravel(key).tolist()}"
        return super()._name(key)

    def _codes(self, x: Any) -> Array:
        if is_frame(x):
            x = np.asarray(x)[:, _spin_positions(x.columns, self.shape, "The points' columns")]
        codes = points.rows(np.asarray(x) > 0).view(np.int8).T
        # A large model has few chains, and is quicker with each chain's spins side by side.
        return codes if len(codes) > MANY else np.ascontiguousarray(codes)

    def _points(self, codes: Array) -> Points:
        return np.ascontiguousarray((2 * codes - 1).T, POINT_TYPE).reshape(-1, *self.shape)

    def _columns(self, trace: Trace) -> Mapping[int, Array]:
        if not isinstance(trace, Trace) or trace[points.UNNAMED].shape[2:] != self.shape:
            raise InputError(f"Marginals need a trace of spins {self.shape}, not {trace!r:.80}.")
        codes = self._codes(points.merge_chains(trace[points.UNNAMED]))
        return dict(enumerate(codes.reshape(len(codes), *trace.shape)))


def _torus(shape: tuple[int, ...]) -> Array:
    spins = np.arange(math.prod(shape)).reshape(shape)
    pairs = [
        np.column_stack([spins.ravel(), np.roll(spins, -1, axis).ravel()])
        for axis, side in enumerate(shape)
        if side > 1
    ]
    return np.concatenate([np.empty((0, 2), np.intp), *pairs])


def _as_edges(given: Any, count: int) -> Array:
    try:
        edges = np.array(
            list(given.to_numpy() if is_frame(given) else given) or np.empty((0, 2), np.intp)
        )
    except (TypeError, ValueError):
        edges = np.empty(0)
    if edges.shape[1:] != (2,) or edges.dtype.kind not in "iu":
        raise InputError(f"edges must be pairs of integers, as in [(0, 1)], not {given!r:.80}.")
    bad = ((edges < 0) | (edges >= count)).any(axis=1) | (edges[:, 0] == edges[:, 1])
    if bad.any():
        raise InputError(
            f"The edge {tuple(edges[bad][0].tolist())} must join two different spins, numbered "
            f"from 0 to {count - 1}."
        )
    return edges.astype(np.intp)


def _by_edge(coupling: Any, pairs: Array, edges: Any) -> Any:
    """A Series of couplings in the order of `pairs`, which were given as `edges`."""
    if not is_series(coupling):
        return coupling
    labels = coupling.index.tolist()
    if (is_frame(edges) or is_series(edges)) and edges.index.equals(coupling.index):
        return coupling
    if all(isinstance(each, tuple) for each in labels):
        wanted: Any = list(map(tuple, pairs.tolist()))
        if labels == wanted:  # an edge may be listed twice
            return coupling
        known = set(wanted)
        labels = [each if each in known else each[::-1] for each in labels]
    elif is_frame(edges) or is_series(edges):
        wanted = edges.index
    elif edges is not None and coupling.index.dtype.kind in "iu":
        # These may number the edges, or the rows of a table that the edges were taken from.
        if labels != sorted(labels):
            warn(
                f"Ising's coupling has the labels {labels!r:.80}, but edges has none, so they were "
                "paired by position. If that is right, pass coupling.to_numpy(). If the labels "
                "number the edges, pass coupling.sort_index().",
                UserWarning,
            )
        return coupling
    else:
        wanted = range(len(pairs))
    return np.asarray(coupling)[positions_of(wanted, labels, "Ising's coupling")]


def _by_spin(field: Any, shape: tuple[int, ...]) -> Any:
    """A Series or DataFrame of fields as an array of the lattice's shape."""
    if is_series(field) and field.index.nlevels == 1:
        order = _spin_positions(field.index, shape, "Ising's field")
        return np.asarray(field)[order].reshape(shape)
    axes = {f"axis {axis}": range(side) for axis, side in enumerate(shape)}
    return by_label(field, tuple(axes), axes, "Ising's field")


def _spin_positions(labels: Any, shape: tuple[int, ...], what: str) -> list[int]:
    """Where each spin stands among labels that are the spins' names, indices or numbers."""
    wanted: Any = range(math.prod(shape))
    if any(str(each).startswith(f"{points.UNNAMED}[") for each in labels):
        wanted = points.labels(points.UNNAMED, shape)
    elif any(isinstance(each, tuple) for each in labels):
        wanted = np.ndindex(shape)
    return positions_of(wanted, labels, what)


def _as_numbers(given: Any, shape: tuple[int, ...], name: str, owner: str) -> Array:
    try:
        values = np.array(given, dtype=float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.shape not in ((), shape) or not np.isfinite(values).all():
        raise InputError(
            f"Ising's {name} must be a finite number, or one for each {owner} in shape {shape}, "
            f"not {given!r:.80}."
        )
    return np.broadcast_to(values, shape)
