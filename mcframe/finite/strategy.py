"""The choice between elimination and iteration, for a linear system on a chain's graph."""

from collections.abc import Callable

import numpy as np

from mcframe.core.errors import SamplingError
from mcframe.core.types import Array
from mcframe.finite.dissection import Separator, dissect
from mcframe.finite.matrices import SMALL, Sparse
from mcframe.inputs.memory import total_memory

NARROW = 1000  # states in a cut of the graph, up to which elimination is quick
_WIDE = 5000  # and up to which it is a last resort


def solved(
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
