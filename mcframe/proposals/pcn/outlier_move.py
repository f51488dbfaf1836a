"""A move of the one coordinate in which a chain is most unusual."""

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core.types import Array

_SIZE = 2.0  # standard deviations


@attrs.frozen(eq=False)
class Nudge:
    """Far out in a scale's tail the other coordinates are narrow, so moving them all is rejected.

    Moving the scale alone is not. The coordinate is chosen with a probability that grows with its
    distance from the centre, and the Hastings term allows for that.

    Attributes:
        lines: Row i moves coordinate i by one sd, and the others as they are correlated with it.
    """

    centre: Array
    sd: Array
    lines: Array

    @classmethod
    def fitted_to(cls, x: Array) -> "Nudge | None":
        """From draws `(n, d)`, if they vary."""
        centre, sd = x.mean(axis=0), x.std(axis=0)
        if not np.all((sd > 0) & (sd < np.inf)):
            return None
        return cls(centre, sd, ((x - centre) / sd).T @ (x - centre) / len(x))

    def propose(self, rng: Generator, x: Array) -> tuple[Array, Array]:
        """New points and their Hastings terms."""
        rows, here = np.arange(len(x)), self._chances(x)
        chosen = (here[:, :-1].cumsum(axis=1) < rng.random((len(x), 1))).sum(axis=1)
        y = x + _SIZE * rng.standard_normal((len(x), 1)) * self.lines[chosen]
        return y, np.log(self._chances(y)[rows, chosen] / here[rows, chosen])

    def _chances(self, x: Array) -> Array:
        weights = 1 + ((x - self.centre) / self.sd) ** 2
        result: Array = weights / weights.sum(axis=1, keepdims=True)
        return result
