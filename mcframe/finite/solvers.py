"""The two linear systems of a chain: its stationary distribution, and its expected rewards.

Both are solved in three steps. States that can be eliminated at no cost are removed first
(`state_reduction`). The chain that remains is solved by elimination if little would fill in, and
otherwise by iteration. The values of the removed states then follow from those of their neighbours.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import softmax

from mcframe.core.errors import SamplingError
from mcframe.core.types import Array
from mcframe.finite.dissection import Separator, dissect
from mcframe.finite.elimination import eliminated_log_law, eliminated_totals
from mcframe.finite.hitting_iteration import iterated_totals
from mcframe.finite.matrices import SMALL, Sparse
from mcframe.finite.state_reduction import reduced
from mcframe.finite.stationary_iteration import iterated_log_law
from mcframe.finite.structure import balanced_log_law
from mcframe.inputs.memory import total_memory

NARROW = 1000  # Elimination is quick if no separator of the graph has more states than this.
_WIDE = 5000  # With separators up to this size it is slow, and is used only if iteration fails.


def stationary_law(moves: Sparse) -> Array:
    """The stationary distribution of an irreducible chain, from its matrix without the diagonal."""
    if (log_law := balanced_log_law(moves)) is None:
        core, kept, rounds = reduced(moves)
        log_law = np.empty(moves.shape[0])
        log_law[kept] = _solved(
            core,
            lambda pieces: eliminated_log_law(core, pieces),
            lambda: iterated_log_law(core),
            "The stationary distribution",
        )
        # The flow into a removed state equals the flow out of it.
        for removed, staying, entering, _ in reversed(rounds):
            terms = log_law[staying[entering.indices]] + np.log(entering.data)
            log_law[removed] = np.logaddexp.reduceat(terms, entering.indptr[:-1])
    return np.asarray(softmax(log_law))


def expected_totals(moves: Sparse, rewards: Array, what: str) -> Array:
    """The expected total reward from each state until the chain reaches its last state, a sink.

    Args:
        moves: The transition matrix without its diagonal. The sink's row is empty.
        rewards: What is earned at a step in each state, `(states, kinds of reward)`.
        what: The name of the result, for an error message.
    """
    core, kept, rounds = reduced(moves)
    totals = rewards.copy()
    # A state that stays also earns what the chain would earn on its way through the removed ones.
    for removed, staying, entering, _ in rounds:
        totals[staying] += entering.T @ totals[removed]
    totals[kept] = _solved(
        core[:-1, :-1],
        lambda pieces: eliminated_totals(core, totals[kept], pieces),
        lambda: iterated_totals(core, totals[kept]),
        what,
    )
    for removed, staying, _, leaving in reversed(rounds):
        totals[removed] += leaving @ totals[staying]
        totals[removed] /= leaving.sum(axis=1)[:, None]
    return totals


def _solved(
    graph: Sparse,
    eliminate: Callable[[list[Separator]], Array],
    iterate: Callable[[], Array | None],
    what: str,
) -> Array:
    """The solution by elimination where little fills in, and otherwise by iteration.

    Args:
        graph: The moves among the states whose values are unknown.
        eliminate: Solves the system, taking the states out in the order of the pieces.
        iterate: Solves the system, or gives None if the result cannot be trusted.
        what: The solution, for the message if neither method works.
    """
    n = graph.shape[0]
    if n <= SMALL or graph.nnz > 0.05 * n**2:
        return eliminate([Separator(np.arange(n))])
    if (pieces := dissect(graph, NARROW)) is None:
        if (solution := iterate()) is not None:
            return solution
        # A front can be four cuts wide, and a few are held at once.
        pieces = dissect(graph, min(_WIDE, int(np.sqrt(total_memory() / 1000))))
    if pieces is None:
        raise SamplingError(
            f"{what} could not be found accurately: {n:,} of the states mix too slowly for "
            "iteration, and are too interconnected for elimination. Merge states into a smaller "
            "chain, or study its slowly connected parts one at a time."
        )
    return eliminate(pieces)
