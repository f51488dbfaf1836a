"""Taking out the states that can go without adding moves, such as those along a path.

Long paths are what iteration is slowest on. As in `elimination`, nothing is subtracted.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from mcframe.core.types import Array
from mcframe.finite.matrices import SMALL, Sparse, moves_of, sources

_ROUNDS = 60
_FEWEST = 16  # states, for a round to be worth its cost
_TINY = 1e-100  # the products of smaller probabilities would come near to underflow


class Round(NamedTuple):
    """Some states that were taken out together, and their moves from and to those that stayed."""

    gone: Array  # a mask
    entering: Sparse  # a row for each state gone, divided by its probability of leaving
    leaving: Sparse  # a row for each state gone


def thinned(moves: Sparse) -> tuple[Sparse, list[Round]]:
    """The chain as it is seen on the states that stay, and how it came to that. A sink stays."""
    rng, rounds = np.random.default_rng(0), []
    for _ in range(_ROUNDS):
        n, i, j = moves.shape[0], sources(moves), moves.indices
        outward, inward = np.diff(moves.indptr), np.bincount(j, minlength=n)
        gone = (outward * inward <= outward + inward) & (outward > 0)
        # No two neighbours may go at once, so lots are drawn between them.
        lot, clash = rng.permutation(n), gone[i] & gone[j]
        gone[np.where(lot[i] < lot[j], i, j)[clash]] = False
        if n <= SMALL or gone.sum() < _FEWEST or moves.data.min() < _TINY:
            break
        staying, leaving = moves[~gone], moves[gone][:, ~gone]
        entering = staying[:, gone] @ sparse.diags_array(1 / leaving.sum(axis=1))
        moves = moves_of(staying[:, ~gone] + entering @ leaving)
        rounds.append(Round(gone, sparse.csr_array(entering.T), leaving))
    return moves, rounds


def restored(log_law: Array, rounds: list[Round]) -> Array:
    """log π on all the states, from that on those that stayed."""
    for gone, entering, _ in reversed(rounds):
        whole = np.empty(len(gone))
        whole[~gone] = log_law
        terms = log_law[entering.indices] + np.log(entering.data)
        whole[gone] = np.logaddexp.reduceat(terms, entering.indptr[:-1])
        log_law = whole
    return log_law


def carried_rewards(rewards: Array, rounds: list[Round]) -> tuple[Array, list[Array]]:
    """The rewards of the states that stayed, and for each round those of the states that went.

    A state that stays also earns what the chain would have earned on its way through the others.
    """
    set_aside = []
    for gone, entering, _ in rounds:
        set_aside.append(rewards[gone])
        rewards = rewards[~gone] + entering.T @ rewards[gone]
    return rewards, set_aside


def restored_totals(totals: Array, set_aside: list[Array], rounds: list[Round]) -> Array:
    """The expected total rewards from all the states, given those from the states that stayed."""
    for (gone, _, leaving), rewards in zip(rounds[::-1], set_aside[::-1], strict=True):
        whole = np.empty((len(gone), totals.shape[1]))
        whole[~gone] = totals
        whole[gone] = (rewards + leaving @ totals) / leaving.sum(axis=1)[:, None]
        totals = whole
    return totals
