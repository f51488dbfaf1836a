"""The stationary distribution by iteration, for sparse chains that elimination would fill in."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg
from scipy.special import softmax

from mcframe.core.types import Array
from mcframe.finite.elimination import eliminated_log_law
from mcframe.finite.matrices import SMALL, Sparse, jump_chain, moves_of, sources, tidy

_AGREEMENT = 1e-9
_ROUNDS, _STEPS = 12, 150
_WEAK = 1e-3  # A move is weak below this share of the probability of its state's likeliest move.
_TINY = 1e-300


def iterated_log_law(moves: Sparse) -> Array | None:
    """log π, up to a constant, of an irreducible chain; None if the iteration does not converge.

    A small residual proves little where a chain mixes slowly. So two iterations from different
    starts must also agree, to within `_AGREEMENT` summed over the states.
    """
    order = csgraph.breadth_first_order(moves, 0)[0]
    moves = tidy(moves[order][:, order])
    # The unknown is the flow out of each state, which is stationary for the chain of jumps.
    jumps, leaving = jump_chain(moves)
    balance = tidy(sparse.eye_array(len(order)) - jumps.T)
    sweep, regroup = gauss_seidel(balance), _aggregation(jumps)
    flows = [regroup(each) for each in np.random.default_rng(0).exponential(size=(2, len(order)))]
    gaps = [np.inf] * 3
    for _ in range(_ROUNDS):
        flows = [regroup(_improved(flow, jumps, balance, sweep)) for flow in flows]
        first, second = (np.log(flow) - np.log(leaving) for flow in flows)
        gaps.append(np.abs(softmax(first) - softmax(second)).sum())
        if gaps[-1] < _AGREEMENT and max(np.abs(balance @ flow).sum() for flow in flows) < 1e-13:
            return np.asarray(first[np.argsort(order)])
        if gaps[-1] > gaps[-4] / 10:
            break
    return None


def _improved(flow: Array, jumps: Sparse, balance: Sparse, sweep: linalg.LinearOperator) -> Array:
    """The flow after some steps of BiCGSTAB (van der Vorst 1992), which solve for its error."""
    # Each move takes from one state just what it gives another. In `balance @ flow`, rows whose
    # sums round below 1 would leak, which adds up to a false answer where a chain mixes slowly.
    along = flow[sources(jumps)] * jumps.data
    residual = np.bincount(sources(jumps), along) - np.bincount(jumps.indices, along)
    size = np.linalg.norm(residual) or 1.0
    rounding = 1e-16 * np.linalg.norm(flow) / size
    with np.errstate(all="ignore"):
        error, _ = linalg.bicgstab(
            balance, residual / size, rtol=1e-12, atol=rounding, maxiter=_STEPS, M=sweep
        )
    better = np.abs(flow - size * error) if np.isfinite(error).all() else flow
    # Lazy steps restore the relative precision of states that are rare but near common ones.
    for _ in range(20):
        better = better - 0.9 * (balance @ better)
    result: Array = np.maximum(better / better.sum(), _TINY)
    return result


def gauss_seidel(balance: Sparse) -> linalg.LinearOperator:
    """The symmetric Gauss-Seidel preconditioner: one sweep forward, and one back.

    A sweep carries probability along a whole path or cycle at once.
    """
    forward, back = (
        linalg.splu(part(balance, format="csc"), "NATURAL", diag_pivot_thresh=0, relax=1)
        for part in (sparse.tril, sparse.triu)
    )
    return linalg.LinearOperator(balance.shape, lambda v: back.solve(forward.solve(v)), dtype=float)


def _aggregation(jumps: Sparse) -> Callable[[Array], Array]:
    """The aggregation step of Koury, McAllister and Stewart (1984), as a function of the flow.

    Iteration is slow to move probability between groups of states that only weak moves join. This
    step keeps the distribution within each group, and solves exactly for the groups' totals.
    """
    i, j = sources(jumps), jumps.indices
    count, group = strong_groups(jumps)
    if not 1 < count <= SMALL:
        return lambda flow: flow / flow.sum()

    def regroup(flow: Array) -> Array:
        share = flow / np.bincount(group, flow)[group]
        between = sparse.csr_array((share[i] * jumps.data, (group[i], group[j])), (count, count))
        return np.asarray(
            np.maximum(share * softmax(eliminated_log_law(moves_of(between)))[group], _TINY)
        )

    return regroup


def strong_groups(jumps: Sparse) -> tuple[int, Array]:
    """The number of nearly closed groups of states, and the group of each state.

    They are the communicating classes once weak moves are dropped. A state that is then alone joins
    the group of its likeliest successor.
    """
    i, j, strong = sources(jumps), jumps.indices, jumps.copy()
    strong.data[jumps.data < _WEAK * np.maximum.reduceat(jumps.data, jumps.indptr[:-1])[i]] = 0
    _, label = csgraph.connected_components(tidy(strong), connection="strong")
    likeliest = np.lexsort((-jumps.data, i))[jumps.indptr[:-1]]
    joins = label[i] == label[j]
    joins[likeliest[np.bincount(label)[label] == 1]] = True
    graph = sparse.csr_array((jumps.data[joins], (i[joins], j[joins])), jumps.shape)
    count, group = csgraph.connected_components(graph, connection="weak")
    return count, group
