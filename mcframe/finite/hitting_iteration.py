"""Expected rewards until absorption by iteration, for chains that elimination would fill in."""

import contextlib

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from mcframe.core.types import Array
from mcframe.finite.dissection import Separator
from mcframe.finite.elimination import eliminated_totals
from mcframe.finite.matrices import Sparse, jump_chain, moves_of, tidy
from mcframe.finite.stationary_iteration import gauss_seidel, strong_groups

# A residual of this share of each state's value adds as much to the relative error at every jump.
# So the error is at most about the product of these two numbers.
_RESIDUAL, _MOST_JUMPS = 1e-14, 1e7
_ROUNDS, _STEPS = 60, 300  # a round gains some 10 digits, and the values may span 300
_STOPS = 32, 256  # numbers of stopping states to try; each state costs one linear solve
_TINY = 1e-290


class _NotConvergedError(Exception):
    """The iteration does not converge."""


def iterated_totals(moves: Sparse, rewards: Array) -> Array | None:
    """The expected totals of `rewards` until the last state, a sink; None without convergence.

    Where some group of states is rarely left, the system is singular to working precision. So the
    chain is also stopped, with probability 1/2 at each visit, at one state of each group. Let u be
    the reward until it ends, and Q the probabilities of ending at each of those states S. The
    totals are x = u + Q x[S], and x[S] are those of a small chain, which elimination solves.
    """
    jumps, leaving = jump_chain(moves[:-1])
    candidates = _often_visited(jumps)
    for count in sorted({min(each, len(candidates)) for each in _STOPS}):
        with contextlib.suppress(_NotConvergedError):
            totals = _totals_by_stopping(jumps, rewards[:-1] / leaving[:, None], candidates[:count])
            return np.vstack([totals, rewards[-1]])
    return None


def _totals_by_stopping(jumps: Sparse, rewards: Array, stops: Array) -> Array:
    """The totals x = u + Q x[S] from each state but the sink, where S are the `stops`."""
    n = jumps.shape[0]
    system = tidy(sparse.diags_array(1.0 + np.isin(np.arange(n), stops)) - jumps[:, :-1])
    sweep = gauss_seidel(system)
    if _solution(system, sweep, np.ones(n)).max() > _MOST_JUMPS:
        raise _NotConvergedError
    endings = [np.arange(n) == each for each in stops] + [jumps[:, [-1]].toarray()[:, 0]]
    ends = np.column_stack([_solution(system, sweep, each) for each in endings])
    u = np.column_stack([_solution(system, sweep, each) for each in rewards.T])
    small = moves_of(np.vstack([ends[stops], np.zeros(len(endings))]))
    small_rewards = np.vstack([u[stops], np.zeros(u.shape[1])])
    at_stops = eliminated_totals(small, small_rewards, [Separator(np.arange(len(stops)))])
    return np.asarray(u + ends @ at_stops)


def _often_visited(jumps: Sparse) -> Array:
    """One often visited state from each nearly closed group, the most visited first.

    The visits are judged from 100 steps of the lazy chain, from a uniform start.
    """
    n = jumps.shape[0]
    law = np.ones(n)
    for _ in range(100):
        law = (law + (law @ jumps)[:-1]) / 2
    _, group = strong_groups(tidy(sparse.vstack([jumps, sparse.eye_array(1, n + 1, k=n)])))
    ranked = np.argsort(-law, kind="stable")
    _, first = np.unique(group[ranked], return_index=True)
    return np.asarray(ranked[np.sort(first)])


def _solution(system: Sparse, sweep: linalg.LinearOperator, right: Array) -> Array:
    """Solve by BiCGSTAB with iterative refinement, until even the smallest values are accurate.

    A residual that is only rounding error is set to 0, or it would drown those of smaller values.
    """
    x = np.zeros(len(right))
    for _ in range(_ROUNDS):
        residual = right - system @ x
        residual[np.abs(residual) <= _RESIDUAL * x + _TINY] = 0
        if not (size := np.abs(residual).max()):
            return x
        residual /= size
        # BiCGSTAB breaks down if its first residual has only a few entries, so a sweep spreads it.
        start = sweep @ residual
        with np.errstate(all="ignore"):
            error, _ = linalg.bicgstab(system, residual, start, rtol=1e-10, maxiter=_STEPS, M=sweep)
            if not np.abs(residual - system @ error).max() < 0.1:
                break
        x = np.maximum(x + size * error, 0)
    raise _NotConvergedError
