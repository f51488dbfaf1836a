"""Sorting a tape's operations into groups that can each be computed at once.

A Python loop leaves the same operation on the tape many times, all from one site. Those form a
group, whatever `if`s on the data lay between them. A group that does not depend on itself is one
array operation. Groups that depend on one another in a cycle are a recurrence.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from graphlib import TopologicalSorter
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from mcframe.targets.recording import operations
from mcframe.targets.recording.tape import Kind, Node, Operand, Tape

_SIGNS = {np.add: (1, 1), np.subtract: (1, -1)}


class Graph:
    """The nodes that some results need, by their indices on the tape.

    Attributes:
        nodes: Those nodes, in order. A running total is replaced by one sum of all its terms.
        sources: For each, the nodes that it reads.
    """

    def __init__(self, tape: Tape, results: Iterable[Operand]) -> None:
        self._tape, self._wanted = tape, {i for each in results for i in tape.sources(each)}
        self.nodes = dict(enumerate(tape.nodes))
        self.sources: dict[int, set[int]] = {}
        self._prune()
        self._join_running_totals()
        self._prune()

    def _prune(self) -> None:
        needed, kept = set(self._wanted), []
        for index, node in reversed(self.nodes.items()):
            if index in needed:
                if index not in self.sources:
                    self.sources[index] = {i for e in node.operands for i in self._tape.sources(e)}
                needed |= self.sources[index]
                kept.append((index, node))
        self.nodes = dict(reversed(kept))
        self.sources = {index: self.sources[index] for index in self.nodes}

    def _join_running_totals(self) -> None:
        """`total += term` in a loop would otherwise be a recurrence."""
        uses = defaultdict(int, dict.fromkeys(self._wanted, 1))
        for each in self.sources.values():
            for index in each:
                uses[index] += 1
        # For each sum of numbers, by its code: its signed terms, and the sites of its additions.
        chains: dict[int, tuple[list[tuple[int, Operand]], set[int]]] = {}
        ends: dict[int, int] = {}
        for index, node in self.nodes.items():
            signs = _SIGNS.get(node.operation.key)  # type: ignore[call-overload]
            if not signs or node.shape or node.dtype != float or len(self.sources[index]) == 0:
                continue
            terms = list(zip(signs, node.operands, strict=True))
            open_ = [
                place
                for place, (sign, each) in enumerate(terms)
                if sign == 1 and each.codes in ends and uses[ends[each.codes]] == 1
            ]
            chain: tuple[list[tuple[int, Operand]], set[int]] = [], set()
            if open_ and node.operands[0].codes != node.operands[1].codes:
                longest = max(open_, key=lambda place: len(chains[terms[place][1].codes][0]))
                chain = chains.pop(terms.pop(longest)[1].codes)
            chain[0].extend(terms)
            chain[1].add(id(node.site))
            chains[node.first], ends[node.first] = chain, index
        for code, (terms, sites) in chains.items():
            if len(terms) - 1 > len(sites):
                self.nodes[ends[code]] = _total_of(terms, self.nodes[ends[code]])
                del self.sources[ends[code]]

    def grouped(self, indices: Iterable[int], key: Callable[[Node], Hashable]) -> list[list[int]]:
        """These nodes, sorted by `key`."""
        groups = defaultdict(list)
        for index in indices:
            groups[key(self.nodes[index])].append(index)
        return list(groups.values())

    def stages(self) -> list[tuple[list[int], bool]]:
        """Sets of nodes in the order to compute them, and whether each is a recurrence."""
        groups = self.grouped(self.nodes, _likeness)
        group_of = {index: number for number, group in enumerate(groups) for index in group}
        edges = {(group_of[i], group_of[j]) for j, each in self.sources.items() for i in each}
        ends = np.array(sorted(edges), int).reshape(-1, 2).T
        links = coo_array((np.ones(ends.shape[1]), tuple(ends)), (len(groups),) * 2)
        count, labels = connected_components(links, connection="strong")
        members, needs = [list[int]() for _ in range(count)], [set[int]() for _ in range(count)]
        for label, group in zip(labels, groups, strict=True):
            members[label] += group
        for before, after in labels[ends.T]:
            needs[after].add(before)
        return [(sorted(members[each]), each in needs[each]) for each in _in_order(needs)]

    def discardable(self) -> set[int]:
        """The elementwise nodes whose results may be thrown away by `np.where`."""
        found: set[int] = set()
        for index, node in reversed(self.nodes.items()):
            if node.operation is operations.WHERE:
                found.update(i for each in node.operands[1:] for i in self._tape.sources(each))
            elif index in found and node.operation.kind is Kind.ELEMENTWISE:
                found |= self.sources[index]
        return found


def _total_of(terms: Sequence[tuple[int, Operand]], last: Node) -> Node:
    signs = np.array([sign for sign, _ in terms], float)
    codes, values = zip(*(each for _, each in terms), strict=True)
    operands = (
        Operand(np.array(codes), np.array(values, float)),
        Operand(0 * np.array(codes), signs),
    )
    return last._replace(operation=operations.DOT, operands=operands)


def _likeness(node: Node) -> Hashable:
    """Elementwise operations and totals can be joined even if their arrays differ in length."""
    return exact_likeness(node) if node.operation.kind is Kind.GENERAL else _kind_of(node)


def _kind_of(node: Node) -> Hashable:
    # Floats and whole numbers mix freely in a float result, as when a loop's state begins at 0.
    is_mixable = node.dtype.kind == "f" and node.operation.kind is not Kind.GENERAL
    dtypes: Any = () if is_mixable else tuple(each.values.dtype for each in node.operands)
    return id(node.site), node.operation.key, node.dtype, dtypes


def exact_likeness(node: Node) -> Hashable:
    """The same for nodes from one site whose operands have the same shapes."""
    return _kind_of(node), tuple(each.codes.shape for each in node.operands)


def _in_order(needs: Sequence[set[int]]) -> list[int]:

    return list(TopologicalSorter({i: each - {i} for i, each in enumerate(needs)}).static_order())
