"""Simulated points, and the nearest among a stream of them."""

import math

import attrs
import numpy as np

from mcframe.core.types import Array, Points
from mcframe.samplers.point_table import PointTable


@attrs.frozen(eq=False)
class Population(PointTable):
    """Points, each with the outcome of one simulation.

    Attributes:
        x: The points.
        u: `(n, d)`, where a proposal drew them in its coordinates; `(n, 0)` from the bare prior.
        summaries: `(n, k)`, or `(n, 0)` once they are no longer needed.
        distances: `(n,)`.
    """

    x: Points
    u: Array
    summaries: Array
    distances: Array

    def nearest(self, n: int) -> "Population":
        """The `n` points of least distance, in the order simulated. A tie goes to the earlier."""
        return self.take(np.sort(np.argsort(self.distances, kind="stable")[:n]))


@attrs.frozen(eq=False)
class Shortlist:
    """Holds the `size` nearest of all that it was offered, and about as many more at most."""

    size: int = 0
    parts: tuple[Population, ...] = ()
    cutoff: float = math.inf

    def offered(self, population: Population) -> "Shortlist":
        """The list after it has seen `population`."""
        near = population.distances < self.cutoff
        if not self.size or not near.any():
            return self
        parts = (*self.parts, population.take(near))
        if sum(map(len, parts)) < 2 * self.size:
            return Shortlist(self.size, parts, self.cutoff)
        kept = Population.joined(parts).nearest(self.size)
        return Shortlist(self.size, (kept,), float(kept.distances.max()))
