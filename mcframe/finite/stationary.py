"""The stationary distribution of an irreducible chain, by whichever method suits its graph."""

import numpy as np
from scipy.special import softmax

from mcframe.core.errors import SamplingError
from mcframe.core.memory import total_memory
from mcframe.core.types import Array
from mcframe.finite.dissection import dissect
from mcframe.finite.elimination import eliminated_log_law
from mcframe.finite.iteration import AGREEMENT, iterated_log_law
from mcframe.finite.matrices import SMALL, Sparse
from mcframe.finite.state_reduction import restored, thinned
from mcframe.finite.structure import balanced_log_law

NARROW = 1000  # states in a cut of the graph, up to which elimination is quick
_WIDE = 5000  # and up to which it is a last resort


def stationary_law(moves: Sparse) -> Array:
    """π, from the transition matrix without its diagonal."""
    if (log_law := balanced_log_law(moves)) is None:
        core, rounds = thinned(moves)
        log_law = restored(_log_law(core), rounds)
    return np.asarray(softmax(log_law))


def _log_law(moves: Sparse) -> Array:
    n = moves.shape[0]
    if n <= SMALL or moves.nnz > 0.05 * n**2:
        return eliminated_log_law(moves)
    if (pieces := dissect(moves, NARROW)) is None:
        if (log_law := iterated_log_law(moves)) is not None:
            return log_law
        # A front can be four cuts wide, and a few are held at once.
        pieces = dissect(moves, min(_WIDE, int(np.sqrt(total_memory() / 1000))))
    if pieces is None:
        raise SamplingError(
            f"The stationary distribution could not be found to within {AGREEMENT}: {n:,} of the "
            "states mix too slowly for iteration, and are too interconnected for elimination. "
            "Merge states into a smaller chain, or study its slowly connected parts one at a time."
        )
    return eliminated_log_law(moves, pieces)
