"""What nested sampling draws from: mixtures fitted to weighted points, and blends of them."""

import attrs
import numpy as np
from numpy.random import Generator
from scipy.special import chdtri, softmax

from mcframe.adaptation.angle_cuts import centred
from mcframe.core.types import Array
from mcframe.samplers.importance_proposals import DefensiveMixture, TransformedMixture
from mcframe.samplers.nested.model import Cloud, PosteriorInCoordinates
from mcframe.spaces import Periodic, Space
from mcframe.statistics.mixtures.cluster_tree import fit_cloud
from mcframe.statistics.mixtures.student import StudentMixture, log_sum
from mcframe.statistics.mixtures.student_fit import grown
from mcframe.statistics.resampling import kish, systematic
from mcframe.transforms.inversion import NO_PULL_BACK
from mcframe.transforms.marginal import fit_marginal
from mcframe.transforms.transform import IDENTITY, Composed, Image, Transform
from mcframe.transforms.triangular import fit_triangular

_DRAWS_PER_DIMENSION = 4  # effective ones, that each component must have
_MOST_COMPONENTS = 64
_MOST_STRAYS = 16
_STRAY_TAIL = 1e-6  # the chance that a Gaussian gives a point as far out as a stray
_NEGLIGIBLE = 30.0  # log prior density below that of every fitted point
_PRIOR_SHARE, _GUARD_SHARE = 0.01, 0.08


@attrs.frozen(eq=False)
class CutCircles(Transform):
    """Wraps the line around a circle in the columns `angles`, by the map of the space `circles`."""

    angles: Array
    circles: Space

    def forward(self, z: Array) -> Image:
        x = z.copy()
        x[:, self.angles], log_jacobian = self.circles.constrain(z[:, self.angles])
        return x, log_jacobian, NO_PULL_BACK

    def inverse(self, x: Array) -> Array:
        z = x.copy()
        z[:, self.angles] = self.circles.unconstrain(x[:, self.angles])
        return z


def cut_open(angles: Array, z: Array, weights: Array) -> Transform:
    """The map that only cuts each circle open, at an angle far from the weighted points `z`."""
    if not angles.any():
        return IDENTITY
    return CutCircles(angles, centred(Periodic(0, 1, (int(angles.sum()),)), z[:, angles], weights))


def gaussianized(rng: Generator, cuts: Transform, z: Array, weights: Array) -> Transform:
    """`cuts`, with two more maps that bring the weighted points `z` nearer to a Gaussian.

    The first takes out bends and funnels, and the second the skew and tails of each coordinate.
    """
    straight = Composed((cuts, fit_triangular(cuts.inverse(z), weights)))
    u = straight.inverse(z[systematic(rng, weights, len(z))])
    marginal = fit_marginal(u, kish(weights), np.ones(z.shape[1], dtype=bool))
    return straight if marginal is None else Composed((straight, marginal))


@attrs.frozen(eq=False)
class Fit(TransformedMixture):
    """A mixture that is fitted to weighted points z, in the working coordinates of a map.

    Attributes:
        floor: The log prior below which its draws are not evaluated. The mixture's tails reach
            values at which a likelihood may fail or hang, and which could carry no weight.
        home: The z of a point at which the posterior is above 0, if one is known.
    """

    floor: float = -np.inf
    home: Array | None = None

    @classmethod
    def to(cls, cloud: Cloud, weights: Array, transform: Transform) -> "Fit":
        """The fit with as many components as help to predict points that are held out."""
        u, effective, pairs = transform.inverse(cloud.z), kish(weights), len(cloud) // 2
        halves, masses = (np.stack([a[: 2 * pairs : 2], a[1::2]]) for a in (u, weights))
        mixture = grown(
            fit_cloud(u, effective, weights=weights),
            halves,
            effective,
            max(10, 5 * u.shape[1]),
            most_components=_MOST_COMPONENTS,
            draws_per_component=_DRAWS_PER_DIMENSION * (u.shape[1] + 4),
            rounds=_MOST_COMPONENTS,
            weights=masses,
        )
        floor = float(cloud.prior.min()) - _NEGLIGIBLE
        return cls(_with_strays(mixture, u, weights), transform, floor, cloud.z[weights.argmax()])

    @classmethod
    def both(
        cls, rng: Generator, model: PosteriorInCoordinates, cloud: Cloud, weights: Array
    ) -> list["Fit"]:
        """Two fits, the closer first: a plain one, which suits separate modes, and a curved one."""
        cuts = cut_open(model.angles, cloud.z, weights)
        maps = cuts, gaussianized(rng, cuts, cloud.z, weights)
        fits = [cls.to(cloud, weights, transform) for transform in maps]
        return sorted(fits, key=lambda fit: -weights @ fit.log_density(cloud.z))

    def log_density_at(self, cloud: Cloud) -> Array:
        """The normalised log density of z at evaluated points."""
        return self.log_density(cloud.z)


@attrs.frozen(eq=False)
class Blend(DefensiveMixture):
    """The proposal for the posterior: a `Fit` to it, then earlier fits, and the prior."""

    @classmethod
    def of(cls, fits: list[Fit], cloud: Cloud, weights: Array) -> "Blend":
        """The blend whose shares give the least variance, by a weighted sample of the posterior.

        The sample cannot show what it has missed, so some share is spread evenly as a guard.
        """
        terms = np.array([*(fit.log_density(cloud.z) for fit in fits), cloud.prior])
        shares = np.full(len(terms), 1 / len(terms))
        ratios, top = softmax(terms, axis=0), log_sum(terms)
        # The weights' second moment is the posterior mean of p / q, which is convex in the shares.
        needs = softmax(np.log(weights) + cloud.posterior - top)
        for _ in range(30):
            shares *= np.sqrt(ratios @ (needs / (shares @ ratios) ** 2))
            shares /= shares.sum()
        shares = (1 - _GUARD_SHARE) * shares + _GUARD_SHARE / len(shares)
        shares[-1] += _PRIOR_SHARE
        return cls(tuple(fits), shares / shares.sum())

    def log_density_at(self, cloud: Cloud) -> Array:
        """The normalised log density of z at evaluated points."""
        return self.log_density(cloud.z, cloud.prior)

    def log_weights_at(self, cloud: Cloud) -> Array:
        """The log of prior × likelihood over this proposal's density, at evaluated points."""
        return np.asarray(self.log_weights(cloud.z, cloud.prior) + cloud.likelihood)


def _with_strays(mixture: StudentMixture, u: Array, weights: Array) -> StudentMixture:
    """The mixture with a copy of the nearest component on points that lie far from all.

    A t passes over a few far points as outliers, but they may be all that is left of a mode.
    """
    squares = mixture.squares(u)
    far = np.flatnonzero(squares.min(axis=0) > chdtri(mixture.dimension, _STRAY_TAIL))
    if not len(far):
        return mixture
    chosen = far[:: -(-len(far) // _MOST_STRAYS)]
    like = np.append(np.arange(mixture.size), squares[:, chosen].argmin(axis=0))
    share = weights[far].sum() / weights.sum() / len(chosen)
    return mixture.take(like).changed(
        weights=np.append(mixture.weights, np.full(len(chosen), share)),
        centres=np.vstack([mixture.centres, u[chosen]]),
    )
