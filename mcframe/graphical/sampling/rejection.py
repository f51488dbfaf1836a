"""Rejection on the evidence, with a bound on its work."""

import attrs
from numpy.random import Generator

from mcframe.core.errors import SamplingError
from mcframe.core.types import Array
from mcframe.graphical.models.query import DirectedQuery

_PATIENCE = 2**20  # tries allowed for the first draw; each draw kept earns a tenth as many
_AT_ONCE = 2**23  # codes in a batch


def batch_size(query: DirectedQuery) -> int:
    """Points to draw at once: enough to hide the cost of the Python loop over the variables."""
    return min(2**14, max(64, _AT_ONCE // len(query.known)))


@attrs.frozen
class Matches:
    """How many draws from the prior were tried, and how many agreed with the evidence."""

    tried: int = 0
    kept: int = 0

    def more(self, rng: Generator, query: DirectedQuery) -> tuple["Matches", Array, Array]:
        """Try one more batch. Gives the new counts, the draws kept, and the try that each was.

        Tries are numbered from 1, over all batches.
        """
        if self.tried >= _PATIENCE * (1 + self.kept / 10):
            raise SamplingError(
                f"The {query.subject} was met by {self.kept:,} of {self.tried:,} draws, so it is "
                "impossible, or too rare for rejection. Use JunctionTree, LikelihoodWeighting or "
                "mc.Sampler."
            )
        size = batch_size(query)
        codes, hits = query.matching(rng, size)
        return Matches(self.tried + size, self.kept + len(hits)), codes, self.tried + hits + 1
