"""Eliminating the states of a sparse chain that can go without adding to its transitions.

A state with a transitions in and b out is replaced by a × b transitions that bypass it, which is no
more than before if a × b ≤ a + b. That holds along a path, and long paths are what iteration is
slowest on. As in `elimination`, nothing is subtracted, so small probabilities keep their precision.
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
    """Some states that were removed together. No two of them are neighbours.

    Attributes:
        removed: Their indices in the original chain.
        staying: The indices of the states that were left.
        entering: [r, s] is the probability of a move from `staying[s]` to `removed[r]`, divided by
            the probability of leaving `removed[r]`.
        leaving: [r, s] is the probability of a move from `removed[r]` to `staying[s]`.
    """

    removed: Array
    staying: Array
    entering: Sparse
    leaving: Sparse


def reduced(moves: Sparse) -> tuple[Sparse, Array, list[Round]]:
    """The chain censored to the states that stay, their indices, and the rounds of removal.

    A state that is never left always stays.
    """
    rng, rounds, kept = np.random.default_rng(0), [], np.arange(moves.shape[0])
    for _ in range(_ROUNDS):
        n, i, j = moves.shape[0], sources(moves), moves.indices
        outward, inward = np.diff(moves.indptr), np.bincount(j, minlength=n)
        gone = (outward * inward <= outward + inward) & (outward > 0)
        # No two neighbours may go at once, so one of each such pair is kept at random.
        lot, clash = rng.permutation(n), gone[i] & gone[j]
        gone[np.where(lot[i] < lot[j], i, j)[clash]] = False
        if n <= SMALL or gone.sum() < _FEWEST or moves.data.min() < _TINY:
            break
        staying, leaving = moves[~gone], moves[gone][:, ~gone]
        entering = staying[:, gone] @ sparse.diags_array(1 / leaving.sum(axis=1))
        moves = moves_of(staying[:, ~gone] + entering @ leaving)
        removed, kept = kept[gone], kept[~gone]
        rounds.append(Round(removed, kept, sparse.csr_array(entering.T), leaving))
    return moves, kept, rounds
