"""Whether and when a chain reaches some of its states.

Each answer is the expected total of a reward r that is earned at every step until the chain leaves
some set of states. On that set it solves x = r + P x. For a time the reward is 1, and for a
probability it is the chance of stepping straight to the goal.

The solvers see the set as a chain of its own, whose last state is a *sink*. That stands for all
the states outside, and has no moves.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from mcframe.core.errors import SamplingError
from mcframe.core.types import Array
from mcframe.finite.matrices import Sparse, dense, jump_chain, sources, tidy
from mcframe.finite.solvers import expected_totals


def hitting_times(moves: Sparse, is_target: Array) -> Array:
    """The expected steps from each state to a target, which are infinite unless it is certain."""
    _, certain = _possible_and_certain(moves, is_target)
    times, inside = np.where(certain, 0.0, np.inf), certain & ~is_target
    times[inside] = _totals(moves, inside, np.ones((inside.sum(), 1)), "The hitting times")[:, 0]
    return times


def hitting_probabilities(moves: Sparse, is_target: Array) -> Array:
    """The probability of ever being at a target, from each state."""
    possible, certain = _possible_and_certain(moves, is_target)
    chances, inside = certain.astype(float), possible & ~certain
    direct = moves[inside] @ chances[:, None]
    chances[inside] = _totals(moves, inside, direct, "The hitting probabilities")[:, 0]
    return np.asarray(np.minimum(chances, 1))


def absorption_probabilities(moves: Sparse, recurrent: list[Array]) -> Array:
    """The probability `(states, classes)` of ending in each recurrent class."""
    if len(recurrent) == 1:
        return np.ones((moves.shape[0], 1))
    chances = np.zeros((moves.shape[0], len(recurrent)))
    for column, members in enumerate(recurrent):
        chances[members, column] = 1
    inside = chances.sum(axis=1) == 0
    direct = dense(moves[inside] @ sparse.csr_array(chances))
    chances[inside] = _totals(moves, inside, direct, "The absorption probabilities")
    return np.asarray(chances / chances.sum(axis=1, keepdims=True))


def _possible_and_certain(moves: Sparse, is_target: Array) -> tuple[Array, Array]:
    """From which states a target can be reached, and from which it will be, by the graph alone."""
    stopped = moves.copy()
    stopped.data[is_target[sources(moves)]] = 0
    backward = tidy(stopped.T)

    def leads_to(goal: Array) -> Array:
        if not goal.any():
            return goal
        starts = np.flatnonzero(goal)
        steps = csgraph.dijkstra(backward, indices=starts, unweighted=True, min_only=True)
        return np.asarray(np.isfinite(steps))

    possible = leads_to(is_target)
    return possible, ~leads_to(~possible)


def _totals(moves: Sparse, inside: Array, rewards: Array, what: str) -> Array:
    """The expected totals of `rewards`, a column for each, until the chain leaves `inside`."""
    if not inside.any():
        return rewards
    (rows, leaving), sink = jump_chain(moves[inside]), len(rewards)
    destinations = np.where(inside, np.cumsum(inside) - 1, sink)[rows.indices]
    jumps = tidy(sparse.csr_array((rows.data, (sources(rows), destinations)), (sink + 1, sink + 1)))
    with np.errstate(over="ignore", invalid="ignore"):
        per_visit = np.vstack([rewards / leaving[:, None], np.zeros(rewards.shape[1])])
        totals = expected_totals(jumps, per_visit, what)[:-1]
    if not np.isfinite(totals).all():
        raise SamplingError(
            f"{what} are beyond double precision: the chain is expected to stay among some of its "
            "states for more than 1e280 steps. Merge those states, or choose a nearer goal."
        )
    return totals
