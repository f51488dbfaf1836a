"""Single-site Gibbs updates, made at once for variables that are conditionally independent."""

import math
from typing import Any

import numpy as np
from numpy.random import Generator

from mcframe.core.types import Array
from mcframe.graphical.models.factors import FactorGraph, normalize
from mcframe.graphical.sampling.ancestral import choose

_AT_ONCE = 2**21  # table entries looked up at once


class Sites:
    """Draws variables of one size that share no table, each given its Markov blanket.

    There is a row for each table of each variable. One sparse product finds where every row's
    other variables point in its table, and another sums the rows of each variable.
    """

    def __init__(self, graph: FactorGraph, variables: Array) -> None:
        from scipy.sparse import csr_array

        self._variables, self._entries = variables, graph.entries
        place = np.full(len(graph.sizes), -1)
        place[variables] = np.arange(len(variables))
        own = [np.empty((3, 0), np.intp)]  # each row's variable, its stride, and its table's start
        others = [np.empty((3, 0), np.intp)]  # a row, another variable, and that one's stride
        rows = start = 0
        for scopes, tables in graph.groups:
            strides = [math.prod(tables.shape[axis + 2 :]) for axis in range(scopes.shape[1])]
            for axis, stride in enumerate(strides):
                mine = np.flatnonzero(place[scopes[:, axis]] >= 0)
                starts = start + mine * tables[0].size
                own.append(_stack(place[scopes[mine, axis]], stride, starts))
                others += [
                    _stack(rows + np.arange(len(mine)), scopes[mine, other], strides[other])
                    for other in range(len(strides))
                    if other != axis
                ]
                rows += len(mine)
            start += tables.size
        owners, steps, firsts = np.concatenate(own, axis=1)
        row, other, weight = np.concatenate(others, axis=1)
        self._locate = csr_array((weight, (row, other)), shape=(rows, len(place)))
        self._gather = csr_array(
            (np.ones(rows), (owners, np.arange(rows))), shape=(len(variables), rows)
        )
        states = np.arange(graph.sizes[variables[0]])
        self._offsets = (firsts[:, None] + steps[:, None] * states)[:, :, None]

    def __call__(self, rng: Generator, codes: Array, power: Any) -> None:
        rows, size, _ = self._offsets.shape
        width = max(1, _AT_ONCE // (1 + rows * size))
        for start in range(0, codes.shape[1], width):
            columns = slice(start, start + width)
            some = codes[:, columns]
            terms = self._entries.take((self._locate @ some)[:, None] + self._offsets)
            log_weights = self._gather @ terms.reshape(rows, size * some.shape[1])
            log_weights = log_weights.reshape(len(self._variables), size, -1).swapaxes(0, 1)
            if power is not None:
                log_weights = log_weights * (power[columns] if np.ndim(power) else power)
            some[self._variables] = choose(rng, normalize(np.ascontiguousarray(log_weights))[0])


def _stack(*columns: Any) -> Array:
    return np.array(np.broadcast_arrays(*columns))
