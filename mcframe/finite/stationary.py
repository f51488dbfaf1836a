"""The stationary distribution of an irreducible chain, by whichever method suits its graph."""

import numpy as np
from scipy.special import softmax

from mcframe.core.types import Array
from mcframe.finite.elimination import eliminated_log_law
from mcframe.finite.iteration import iterated_log_law
from mcframe.finite.matrices import Sparse
from mcframe.finite.state_reduction import restored, thinned
from mcframe.finite.strategy import solved
from mcframe.finite.structure import balanced_log_law


def stationary_law(moves: Sparse) -> Array:
    """π, from the transition matrix without its diagonal."""
    if (log_law := balanced_log_law(moves)) is None:
        core, rounds = thinned(moves)
        core_log_law = solved(
            core,
            lambda pieces: eliminated_log_law(core, pieces),
            lambda: iterated_log_law(core),
            "The stationary distribution",
        )
        log_law = restored(core_log_law, rounds)
    return np.asarray(softmax(log_law))
