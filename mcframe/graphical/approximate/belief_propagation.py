"""Loopy belief propagation."""

import numbers
from collections import defaultdict
from typing import Any

import attrs
import numpy as np

from mcframe.core.errors import InputError
from mcframe.core.types import Array
from mcframe.graphical.approximate.iteration import Iteration, Solution
from mcframe.graphical.exact.ordering import MANY
from mcframe.graphical.models.factors import (
    Factor,
    FactorGraph,
    StateSlots,
    components,
    grouped,
    normalize,
)
from mcframe.graphical.models.model import coded
from mcframe.graphical.models.query import Query

_FLOOR = -1e6  # of a finite log message; one far below would swamp the sums that it enters


def _below_one(owner: Any, field: Any, value: Any) -> None:
    if not (isinstance(value, numbers.Real) and 0 <= float(value) < 1):
        raise InputError(f"damping must be a number from 0 up to, but not, 1, not {value!r}.")


@attrs.frozen(eq=False)
class BeliefPropagation(Iteration):
    """Sum-product messages between tables and variables, all updated at once (Pearl 1988).

    It is exact on a tree, and an approximation with no error bar on any other graph. Failing to
    converge is a `ConvergenceWarning`.

    Args:
        model: A network or an Ising model.
        damping: The share of each old log message that is kept. A tree needs none, and gets none.
        tolerance: The change in the messages below which they have converged.
        max_iterations: Where to give up. A tree gets as many as it needs.
    """

    damping: float = attrs.field(default=0.3, kw_only=True, validator=_below_one)

    def __attrs_post_init__(self) -> None:
        coded(self.model).query.refuse_if_impossible()
        messages = _Messages(coded(self.model).query)
        self._conclude(
            messages.solve(self.damping, self.tolerance, self.max_iterations),
            "Raise damping or max_iterations, or use JunctionTree or mc.Sampler.",
        )

    @property
    def log_normalizer(self) -> float:
        """Bethe's approximation of log Z (Yedidia, Freeman and Weiss 2005)."""
        return self._solution.log_normalizer


def _absorbed(graph: FactorGraph) -> FactorGraph:
    """The graph with each table multiplied into another whose variables include its own.

    Left apart, two tables over the same pair of variables would form a needless loop.
    """
    kept: list[Factor] = []
    holding: dict[int, set[int]] = defaultdict(set)
    for scope, table in sorted(graph.factors(), key=lambda factor: -len(factor[0])):
        if covering := set.intersection(*(holding[each] for each in scope)):
            host, larger = kept[place := min(covering)]
            table = table.transpose(np.argsort([host.index(each) for each in scope]))
            shape = [size if v in scope else 1 for v, size in zip(host, larger.shape, strict=True)]
            kept[place] = host, larger + table.reshape(shape)
        else:
            for each in scope:
                holding[each].add(len(kept))
            kept.append((scope, table))
    return attrs.evolve(graph, groups=grouped(kept))


class _Messages:
    """The log messages from tables to variables, held as one flat array.

    Each axis of each group has a stretch of it, `(states, tables)`. The tables' own axis is last
    here, which keeps NumPy's inner loops long.
    """

    def __init__(self, query: Query) -> None:
        self.query = query
        self.graph = _absorbed(query.graph) if len(query.graph.variables) <= MANY else query.graph
        self.slots = StateSlots(self.graph.sizes)
        self.groups: list[tuple[Array, list[slice]]] = []
        targets, start = [np.empty(0, np.intp)], 0
        for scopes, tables in self.graph.groups:
            spans = []
            for variables in scopes.T:
                targets.append(self.slots.of(variables).T.ravel())
                spans.append(slice(start, start := start + len(targets[-1])))
            self.groups.append((np.ascontiguousarray(np.moveaxis(tables, 0, -1)), spans))
        self.targets = np.concatenate(targets)
        self.degrees = np.bincount(self.targets, minlength=self.slots.count)[self.slots.starts]

    def solve(self, damping: float, tolerance: float, most: int) -> Solution:
        forest = self._is_forest()
        if forest:
            damping, most = 0.0, len(self.graph.variables) + 2
        messages, change, iterations = np.zeros(len(self.targets)), np.inf, 0
        while iterations < most and change > tolerance:
            beliefs, cavities = self._gather(messages)
            new = self._send(cavities)
            with np.errstate(invalid="ignore"):
                step = np.minimum(np.nan_to_num(np.abs(new - messages), nan=0.0), 1.0)
            if not forest:
                # Around a loop with zeros, a vanishing state's log message can fall for ever.
                step *= np.exp(np.maximum(np.maximum(new, messages), beliefs[self.targets]))
            change, iterations = float(step.max(initial=0)), iterations + 1
            messages = damping * messages + (1 - damping) * new if damping else new
        beliefs, cavities = self._gather(messages)
        marginals = self.slots.split(np.exp(beliefs), self.graph.variables)
        return Solution(marginals, self._bethe(beliefs, cavities), iterations, change)

    def _gather(self, messages: Array) -> tuple[Array, Array]:
        """The log beliefs, and for each message the belief that all the others would give."""
        # -inf cannot be taken out of a sum again, so the zeros are counted apart.
        zero = messages == -np.inf
        finite = np.where(zero, 0, np.maximum(messages, _FLOOR))
        total, zeros = (np.bincount(self.targets, w, self.slots.count) for w in (finite, zero))
        shift = self.slots.log_total(np.where(zeros > 0, -np.inf, total))
        if (shift == -np.inf).any():
            raise self.query.impossible()
        total = total - self.slots.spread(shift)
        cavities = np.where(zeros[self.targets] > zero, -np.inf, total[self.targets] - finite)
        return np.where(zeros > 0, -np.inf, total), cavities

    def _send(self, cavities: Array) -> Array:
        """The new messages from every table, given the messages into it."""
        messages = np.empty_like(cavities)
        for tables, spans in self.groups:
            incoming = _incoming(tables, spans, cavities)
            for axis, span in enumerate(spans):
                joined = sum(incoming[:axis] + incoming[axis + 1 :], tables)
                joined = np.moveaxis(joined, axis, -2).reshape(-1, span.stop - span.start)
                message = normalize(joined)[1].reshape(tables.shape[axis], -1)
                messages[span] = (message - np.maximum(message.max(axis=0), -1e300)).ravel()
        return messages

    def _bethe(self, beliefs: Array, cavities: Array) -> float:
        """Σ tables (E log table + entropy) - Σ variables (degree - 1) entropy."""
        entropies = -self.slots.total(_expected(np.exp(beliefs), beliefs))
        total = self.graph.constant - ((self.degrees - 1) * entropies)[self.graph.variables].sum()
        for tables, spans in self.groups:
            count = tables.shape[-1]
            joined = sum(_incoming(tables, spans, cavities), tables).reshape(-1, count)
            joint, log_sum = normalize(joined)
            total += _expected(joint, tables.reshape(-1, count)).sum()
            total -= _expected(joint, joined - log_sum).sum()
        return float(total)

    def _is_forest(self) -> bool:
        first, second = self.graph.links()
        count = len(self.graph.sizes)
        return len(first) == count - components(count, first, second)[0]


def _incoming(tables: Array, spans: list[slice], cavities: Array) -> list[Array]:
    """The messages to a group's tables, each shaped to meet its axis."""
    return [
        cavities[span].reshape(-1, *(1,) * (len(spans) - axis - 1), tables.shape[-1])
        for axis, span in enumerate(spans)
    ]


def _expected(probabilities: Array, logs: Array) -> Array:
    """The terms p log q, with 0 log 0 as 0."""
    result: Array = probabilities * np.where(probabilities > 0, logs, 0)
    return result
