"""Coordinates for a proposal where the posterior leans on a bound.

After zero counts, a rate's posterior is highest at 0. Its logarithm then has a long tail on one
side and a cliff on the other, and a symmetric proposal wastes its points in the tail and gives
large weights at the cliff. In a power of the rate, the prior is flat and the bound is near again.
"""

import attrs
import numpy as np

from mcframe.core.types import Array
from mcframe.samplers.abc.coordinates import FlatPrior
from mcframe.samplers.abc.thin_tails import Stretches
from mcframe.statistics.mixtures.student_fit import flattened
from mcframe.transforms.inversion import NO_PULL_BACK, QuickInverse
from mcframe.transforms.transform import Image

_SKEWED = 1.25  # one tail's length over the other's; for the log of an exponential it is 1.8
_LEAST_FALL = 0.5  # of the log prior density along the long tail, if it is the prior that ends it
_MOST_GROWTH = 2.0  # of the log of dy/du along the short tail


@attrs.frozen(eq=False)
class BoxCox(QuickInverse):
    """y = (exp(λ (u - origin)) - 1) / λ on each axis: Box and Cox's (1964) map of exp(u).

    `forward` goes from y to u, and gives NaN where y is beyond the bound -1 / λ.

    Attributes:
        origin: `(d,)`.
        powers: λ, `(d,)`. With 0, an axis is only shifted.
    """

    origin: Array
    powers: Array

    @classmethod
    def flattening(cls, prior: FlatPrior, u: Array, log_weights: Array) -> "BoxCox":
        """The map that makes the prior flat along each long tail of the population `u`."""
        weights, levels = flattened(log_weights, len(u) / 4), [0.05, 0.5, 0.95]
        low, middle, high = np.quantile(u, levels, axis=0, weights=weights, method="inverted_cdf")
        below = middle - low > high - middle
        long, short = np.where(below, [low, high], [high, low]) - middle
        # `long` and `short` run from the median to the end of each tail. Along the long one, the
        # prior falls like exp(λu), and so it is flat in y.
        log_prior = prior.log_density(np.vstack([middle, middle + np.diag(long)]))
        fall = log_prior[0] - log_prior[1:]
        leans = (np.abs(long) > _SKEWED * np.abs(short)) & (fall > _LEAST_FALL) & np.isfinite(fall)
        slopes = np.minimum(fall / np.abs(long), _MOST_GROWTH / np.abs(short))
        return cls(middle, np.where(leans, np.sign(short) * slopes, 0))

    def forward(self, z: Array) -> Image:
        offsets = np.where(self.powers, np.log1p(z * self.powers) / self.powers, z)
        return self.origin + offsets, -offsets @ self.powers, NO_PULL_BACK

    def inverse_and_jacobian(self, x: Array) -> tuple[Array, Array]:
        offsets = x - self.origin
        return _bent(offsets, self.powers), -offsets @ self.powers

    def carried(self, stretches: Stretches) -> Stretches:
        """Stretches that reach about as far in y as these do in u."""
        powers = self.powers[stretches.axes]
        shifts = _bent(stretches.shifts, self.powers)
        own = np.abs(shifts[np.arange(len(powers)), stretches.axes])
        lengths = np.maximum(_bent(stretches.lengths, np.abs(powers)), own / 2)
        return attrs.evolve(stretches, shifts=shifts, lengths=lengths)


def _bent(offsets: Array, powers: Array) -> Array:
    # The limit keeps squared distances finite. No bump has any density so far out.
    return np.where(powers, np.expm1(np.minimum(powers * offsets, 100)) / powers, offsets)
