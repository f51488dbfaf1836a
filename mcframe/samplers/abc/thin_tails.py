"""Long, thin tails of an ABC posterior, which simulations reach rarely and with large weights.

Summaries often stop telling large values of one parameter apart. Such a tail can hold much of the
variance and yet give a generation no particle at all, so what earlier ones saw is remembered.
"""

from collections.abc import Callable

import attrs
import numpy as np
from scipy.special import logsumexp, softmax

from mcframe.core.types import Array
from mcframe.statistics.resampling import kish

_FAR = 3.0  # interquartile ranges from the median, which for a normal is 4 sd
# A region of mass m seems to hold 1% with a chance of at most 100 m (Markov). Over all generations
# and sides, that is under 1 in 1,000 for a normal beyond so many sd.
_LONG = 5.0
_FAIR_WEIGHT = 2.0  # times the mean
_CROWDED = 0.15  # so many of the particles are a mode, which their own bumps serve better
_MEMORY = 0.8  # what is left of a tail after a generation that has not seen it
_EVEN_SHARE = 0.2  # of a proposal, spread over all the axes whatever has been seen
_TAIL_WIDTH = 1.3  # in the other coordinates, a tail's shape is all but unknown
_FULL_MASS = 0.03  # at which the tails get all of the share that is allowed them
_SLIGHT_MASS, _ENOUGH_DRAWS = 0.01, 20


@attrs.frozen(eq=False)
class Stretches:
    """Bumps that are each moved from the centre, and stretched along one axis.

    Attributes:
        axes: `(m,)`.
        shifts: `(m, d)`.
        lengths: The standard deviation that each gains along its axis.
        widths: Their size otherwise, as a multiple of the population's.
        shares: Each one's share of the whole proposal.
    """

    axes: Array
    shifts: Array
    lengths: Array
    widths: Array
    shares: Array


@attrs.frozen(eq=False)
class ThinTails:
    """The posterior mass that too few particles stand for, below and above the bulk.

    Attributes:
        mass: `(2, d)`, on each side of each axis.
        offsets: `(2, d, d)`: the centre of each such mass, less the median.
    """

    mass: Array
    offsets: Array

    @classmethod
    def unseen(cls, dimension: int) -> "ThinTails":
        """No tails, as before the first generation."""
        return cls(np.zeros((2, dimension)), np.zeros((2, dimension, dimension)))

    def updated(self, u: Array, log_weights: Array) -> "ThinTails":
        """The tails once the weighted generation `u`, which is `(n, d)`, has been seen."""
        weights = softmax(log_weights)
        middle, far = _outliers(u)
        far &= far.mean(axis=2, keepdims=True) < _CROWDED
        excess = far * np.maximum(weights - _FAIR_WEIGHT / len(u), 0)
        new, old = excess.sum(axis=2), _MEMORY * self.mass
        sums = excess @ (u - middle) + old[..., None] * self.offsets
        return ThinTails(np.maximum(new, old), sums / np.maximum(new + old, 1e-300)[..., None])

    def least_known(
        self, u: Array, log_weights: Array, log_weights_at: Callable[[Array], Array]
    ) -> tuple[int, float] | None:
        """The axis and the effective draws of a tail that matters and has too few of the draws."""
        weights, now = softmax(log_weights), self.updated(u, log_weights)
        middle, far = _outliers(u)
        # The proposal is often narrower than the posterior, and a heavy draw that is far among
        # its draws may lie in an ordinary tail of the posterior.
        capped = np.minimum(weights, len(u) ** -0.5)  # Ionides (2008)
        bulk, squares = (capped * ~far.any(axis=0)).T, (u - middle) ** 2
        # Where the posterior is piled against a bound, its one long side has an sd of its own.
        sides = bulk * np.array([u <= middle, u >= middle])
        whole, own = ((each * squares).sum(axis=-2) / each.sum(axis=-2) for each in (bulk, sides))
        sd = np.sqrt(np.fmax(whole, own))
        reach = _LONG * sd * (1 + (2 * kish(capped)) ** -0.5)  # with the error of that sd
        # What is remembered is only the excess of heavy weights, and of a larger tolerance. So a
        # tail's mass and length are judged by the draws in it as well.
        drawn, found = far @ weights, []
        moments = now.mass[..., None] * now.offsets + (far * weights) @ (u - middle)
        long = np.abs(np.einsum("saa->sa", moments)) > reach * (now.mass + drawn)
        mass = np.maximum(now.mass, drawn)
        for side, axis in zip(*np.nonzero(long & (mass > _SLIGHT_MASS)), strict=True):
            there = weights * far[side, axis]
            point = middle + now.offsets[side, axis]
            # A tail may have gone with the tolerance, but three draws there can be missed by luck.
            missed = 3 * np.exp(log_weights_at(point[None])[0] - logsumexp(log_weights))
            if there.sum() + missed > _SLIGHT_MASS and kish(there) < _ENOUGH_DRAWS:
                found.append((int(axis), kish(there)))
        return min(found, key=lambda each: each[1], default=None)

    def stretches(self, prior_widths: Array, most: float) -> Stretches:
        """A bump as wide as the prior on each axis, and one on each tail, which share `most`."""
        d, (sides, axes) = len(prior_widths), np.nonzero(self.mass)
        shares = most * self.mass[sides, axes] / max(self.mass.sum(), _FULL_MASS)
        return Stretches(
            np.append(np.arange(d), axes),
            np.vstack([np.zeros((d, d)), self.offsets[sides, axes]]),
            np.append(prior_widths, np.abs(self.offsets[sides, axes, axes]) / 2),
            np.append(np.ones(d), np.full(len(axes), _TAIL_WIDTH)),
            np.append(np.full(d, (1 - shares.sum()) * _EVEN_SHARE / d), shares),
        )


def _outliers(u: Array) -> tuple[Array, Array]:
    """The medians `(d,)`, and which points are far out on each side of each axis, `(2, d, n)`."""
    # Weights are ignored, as the heavy particles that are being looked for must not set the scale.
    low, middle, high = np.quantile(u, [0.25, 0.5, 0.75], axis=0)
    reach = np.array([(middle - u).T, (u - middle).T]) / (high - low)[:, None]
    # A point counts only where it is farthest out.
    return middle, (reach > _FAR) & (reach == reach.max(axis=(0, 1)))
