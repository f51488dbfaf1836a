"""Solving a chain by the elimination of Grassmann, Taksar and Heyman (1985).

Taking a state out of a chain hands its traffic on to where it would have gone next. The
probability of leaving a state is found as a sum, never as 1 minus that of staying. Nothing is
subtracted, so even the smallest probabilities keep their relative precision.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dtrsm, dtrsv

from mcframe.core.errors import SamplingError
from mcframe.core.types import Array
from mcframe.finite.dissection import Separator
from mcframe.finite.matrices import Sparse, sources

_BLOCK = 64  # states taken out together, so that most of the work is a matrix product
_TINY = 1e-280  # below this, a probability may have lost terms to underflow


class _Eliminated(NamedTuple):
    """A block of eliminated states, with what is needed to recover their probabilities."""

    states: Array  # those taken out, and then those that were left
    rates: Array  # [i, j]: from i into j as j was taken out; on the diagonal, minus that out of j


class _TrapError(Exception):
    """Leaving a state for those that remain is too rare for a double to hold."""


def eliminated_log_law(moves: Sparse, pieces: list[Separator] | None = None) -> Array:
    """log π, up to a constant, of an irreducible chain. Without `pieces` it is treated as dense."""
    n = moves.shape[0]
    pieces, last = pieces or [Separator(np.arange(n))], n - 1
    for _ in range(2):
        try:
            return _substitute([block for block, _ in _eliminate_pieces(moves, pieces, last)], n)
        except _TrapError as trap:
            last = trap.args[0]  # the state that goes last need never be left
    raise SamplingError(
        f"Parts of this chain reach each other with a probability below {_TINY}, so double "
        "precision cannot weigh them against each other. Study each part as a chain of its own."
    )


def eliminated_totals(moves: Sparse, rewards: Array, pieces: list[Separator]) -> Array:
    """The expected totals of `rewards` `(states, columns)` until the last state, a sink.

    They are infinite if some states are left too rarely for a double to hold.
    """
    totals, taken_out = rewards.copy(), []
    try:
        # A state that is taken out hands its reward to those that lead to it.
        for (states, rates), onward in _eliminate_pieces(moves, pieces, moves.shape[0] - 1):
            k = len(onward)
            totals[states[:k]] = dtrsm(1.0, -rates[:k], totals[states[:k]], lower=True)
            totals[states[k:]] += rates[k:] @ totals[states[:k]]
            taken_out.append((states, -rates[:k], onward))
    except _TrapError:
        return np.full(rewards.shape, np.inf)
    for states, factors, onward in reversed(taken_out):
        k = len(onward)
        earned = totals[states[:k]] + onward @ totals[states[k:]]
        totals[states[:k]] = dtrsm(1.0, factors, earned, diag=True)
    return totals


def _eliminate_pieces(
    moves: Sparse, pieces: list[Separator], last: int
) -> Iterator[tuple[_Eliminated, Array]]:
    """Take out every state but `last`: each piece in a dense matrix of itself and its border.

    With each block come the probabilities of the moves from its states to those that were left.
    """
    groups = [piece.states[piece.states != last] for piece in pieces]
    order = np.concatenate([*groups, [last]])
    moves = moves[order][:, order]
    i, j = sources(moves), moves.indices
    # Each move is entered when the first of its two ends is taken out.
    entries = sparse.csr_array(
        (np.arange(moves.nnz), (np.minimum(i, j), np.arange(moves.nnz))), (len(order), moves.nnz)
    )
    borders: list[tuple[Array, Array]] = []
    end = 0
    for piece, group in zip(pieces, groups, strict=True):
        start, end = end, end + len(group)
        own = entries.indices[entries.indptr[start] : entries.indptr[end]]
        beneath = [borders.pop() for _ in range(piece.children)]
        involved = [np.arange(start, end), i[own], j[own], *(border for border, _ in beneath)]
        states = np.unique(np.concatenate(involved))
        front = np.zeros((len(states), len(states)))
        front[states.searchsorted(i[own]), states.searchsorted(j[own])] = moves.data[own]
        for border, rates in beneath:
            place = states.searchsorted(border)
            front[np.ix_(place, place)] += rates
        for done in range(0, len(group), _BLOCK):
            k = min(_BLOCK, len(group) - done)
            block, onward, front = _take_out(front, order[states[done:]], k)
            yield block, onward
        borders.append((states[len(group) :], front))


def _take_out(front: Array, states: Array, k: int) -> tuple[_Eliminated, Array, Array]:
    """Take out the first `k` states, and give the rates from them to the rest, and among the rest.

    No diagonal is read.
    """
    head = np.column_stack([front[:k, :k], front[:k, k:].sum(axis=1)])
    for row in range(k):
        exits = head[row, row + 1 :]
        leaving = exits.sum()
        if leaving < _TINY:
            raise _TrapError(states[row])
        exits /= leaving
        head[row, row] = -leaving
        head[row + 1 :, row + 1 :] += head[row + 1 :, row, None] * exits
    # In these triangles the diagonal and the rest differ in sign, so solving them only adds.
    factors = -head[:, :k]
    onward = dtrsm(1.0, factors, front[:k, k:], lower=True)
    inward = dtrsm(1.0, factors, front[k:, :k], side=1, diag=True)
    rest = inward @ onward
    rest += front[k:, k:]
    return _Eliminated(states, np.vstack([head[:, :k], inward])), onward, rest


def _substitute(blocks: list[_Eliminated], n: int) -> Array:
    """Back-substitution for log π: each state's inflow must equal its outflow.

    A block is solved directly if its values are within the range of a double, and otherwise one
    state at a time in log space.
    """
    log_law = np.zeros(n)
    for states, rates in reversed(blocks):
        k = rates.shape[1]
        known = log_law[states[k:]]
        with np.errstate(all="ignore"):
            inflow = np.exp(known - known.max()) @ rates[k:]
            law = dtrsv(-rates[:k], inflow, lower=True, trans=True)
            if ((law * -np.diag(rates) > _TINY) & (law < 1 / _TINY)).all():
                log_law[states[:k]] = np.log(law) + known.max()
                continue
            logs, log_rates = log_law[states], np.log(np.abs(rates))
            for row in reversed(range(k)):
                log_inflow = np.logaddexp.reduce(logs[row + 1 :] + log_rates[row + 1 :, row])
                logs[row] = log_inflow - log_rates[row, row]
            log_law[states] = logs
    return log_law
