"""What nested sampling draws from: mixtures fitted to weighted points, and blends of them."""

import attrs
import numpy as np
from numpy.random import Generator
from scipy.special import chdtri, softmax

from mcframe.adaptation.angle_cuts import centred
from mcframe.core.types import Array
from mcframe.samplers.nested.model import Cloud, PosteriorInCoordinates
from mcframe.spaces import Periodic, Space
from mcframe.statistics.mixtures.cluster_tree import fit_cloud
from mcframe.statistics.mixtures.student import StudentMixture, log_sum
from mcframe.statistics.mixtures.student_fit import enriched
from mcframe.statistics.resampling import kish, systematic
from mcframe.transforms.marginal import Marginal, fit_marginal
from mcframe.transforms.triangular import Triangular, fit_triangular

_DRAWS_PER_DIMENSION = 4  # effective ones, that each component must have
_MOST_COMPONENTS = 64
_MOST_STRAYS = 16
_STRAY_TAIL = 1e-6  # the chance that a Gaussian gives a point as far out as a stray
_NEGLIGIBLE = 30.0  # log prior density below that of every fitted point
_PRIOR_SHARE, _GUARD_SHARE = 0.01, 0.08


@attrs.frozen(eq=False)
class Chart:
    """Flat coordinates u for z, by up to three maps. Both ways it also gives log |dz / du|.

    Attributes:
        angles: Which coordinates are angles.
        circles: Their space, which cuts each circle open and stretches it over the line.
        straightening: Takes the bends out.
        marginal: Then takes the skew and the tails out of each coordinate.
    """

    angles: Array
    circles: Space | None = None
    straightening: Triangular | None = None
    marginal: Marginal | None = None

    @classmethod
    def around(cls, angles: Array, z: Array, weights: Array) -> "Chart":
        """With only the cuts, each far from the weighted points."""
        if not angles.any():
            return cls(angles)
        return cls(angles, centred(Periodic(0, 1, (int(angles.sum()),)), z[:, angles], weights))

    def straightened(self, rng: Generator, z: Array, weights: Array) -> "Chart":
        """With the other two maps as well."""
        chart = attrs.evolve(self, straightening=fit_triangular(self.inward(z)[0], weights))
        u = chart.inward(z[systematic(rng, weights, len(z))])[0]
        marginal = fit_marginal(u, kish(weights), np.ones(z.shape[1], dtype=bool))
        return attrs.evolve(chart, marginal=marginal)

    def inward(self, z: Array) -> tuple[Array, Array]:
        """The u of `z`."""
        u, total = z.copy(), np.zeros(len(z))
        if self.circles:
            u[:, self.angles] = self.circles.unconstrain(z[:, self.angles])
            total += self.circles.constrain(u[:, self.angles])[1]
        if self.straightening:
            u, log_jacobian = self.straightening.inward(u)
            total += log_jacobian
        if self.marginal:
            u, log_jacobian = self.marginal.inverse_and_jacobian(u)
            total += log_jacobian
        return u, total

    def outward(self, u: Array) -> tuple[Array, Array]:
        """The z of `u`."""
        z, total = u.copy(), np.zeros(len(u))
        if self.marginal:
            z, total, _ = self.marginal.forward(z)
        if self.straightening:
            z, log_jacobian = self.straightening.outward(z)
            total += log_jacobian
        if self.circles:
            z[:, self.angles], log_jacobian = self.circles.constrain(z[:, self.angles])
            total += log_jacobian
        return z, total


@attrs.frozen(eq=False)
class Fit:
    """A mixture in a chart's coordinates.

    Attributes:
        floor: The log prior below which its draws are not evaluated. The mixture's tails reach
            values at which a likelihood may fail or hang, and which could carry no weight.
        home: The z of a point at which the posterior is above 0, if one is known.
    """

    mixture: StudentMixture
    chart: Chart
    floor: float = -np.inf
    home: Array | None = None

    @classmethod
    def to(
        cls, model: PosteriorInCoordinates, cloud: Cloud, weights: Array, chart: Chart | None = None
    ) -> "Fit":
        """With as many components as help to predict points that are held out."""
        chart, effective = chart or Chart.around(model.angles, cloud.z, weights), kish(weights)
        u, pairs = chart.inward(cloud.z)[0], len(cloud) // 2
        mixture = fit_cloud(u, effective, weights=weights)
        halves, masses = (np.stack([a[: 2 * pairs : 2], a[1::2]]) for a in (u, weights))
        most = min(_MOST_COMPONENTS, effective / (_DRAWS_PER_DIMENSION * (model.dimension + 4)))
        while 2 * mixture.size <= most:
            freedom = max(10, 5 * model.dimension)
            richer = enriched(mixture, halves, effective, freedom, weights=masses)
            if richer.size == mixture.size:
                break
            mixture = richer
        mixture = _with_strays(mixture, u, weights)
        return cls(
            mixture, chart, float(cloud.prior.min()) - _NEGLIGIBLE, cloud.z[weights.argmax()]
        )

    @classmethod
    def both(
        cls, rng: Generator, model: PosteriorInCoordinates, cloud: Cloud, weights: Array
    ) -> list["Fit"]:
        """A plain fit, which suits separate modes, and a straightened one: the closer first."""
        plain = cls.to(model, cloud, weights)
        fits = [
            plain,
            cls.to(model, cloud, weights, plain.chart.straightened(rng, cloud.z, weights)),
        ]
        return sorted(fits, key=lambda fit: -weights @ fit.log_density(cloud))

    def draw(self, rng: Generator, n: int) -> Array:
        """`n` independent z."""
        return self.chart.outward(self.mixture.draw(rng, n))[0]

    def log_density(self, cloud: Cloud) -> Array:
        """The normalised log density of z."""
        u, log_jacobian = self.chart.inward(cloud.z)
        return np.asarray(np.fmax(self.mixture.log_density(u) - log_jacobian, -np.inf))


@attrs.frozen(eq=False)
class Blend:
    """The proposal for the posterior: a fit to it, earlier fits and the prior, in these shares."""

    fits: tuple[Fit, ...]
    shares: Array

    @classmethod
    def of(cls, fits: list[Fit], cloud: Cloud, weights: Array) -> "Blend":
        """With the shares that give the least variance, by a weighted sample of the posterior.

        The sample cannot show what it has missed, so some share is spread evenly as a guard.
        """
        terms = np.array([*(fit.log_density(cloud) for fit in fits), cloud.prior])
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

    def draw(self, rng: Generator, model: PosteriorInCoordinates, n: int) -> Cloud:
        """`n` independent draws, evaluated."""
        *counts, plain = rng.multinomial(n, self.shares)
        z = [fit.draw(rng, count) for fit, count in zip(self.fits, counts, strict=True)]
        z += [model.coordinates.draw(rng, plain)] if plain else []
        return model.at(rng.permutation(np.concatenate(z)), self.fits[0].floor)

    def log_density(self, cloud: Cloud) -> Array:
        """The normalised log density of z."""
        terms = [*(fit.log_density(cloud) for fit in self.fits), cloud.prior]
        return log_sum(np.log(self.shares)[:, None] + terms)

    def log_weights(self, cloud: Cloud) -> Array:
        """The log of the posterior over that."""
        return np.asarray(np.fmax(cloud.posterior - self.log_density(cloud), -np.inf))


def _with_strays(mixture: StudentMixture, u: Array, weights: Array) -> StudentMixture:
    """With a copy of the nearest component on points that lie far from all.

    A t passes over a few far points as outliers, but they may be all that is left of a mode.
    """
    squares = mixture.squares(u)
    far = np.flatnonzero(squares.min(axis=0) > chdtri(mixture.dimension, _STRAY_TAIL))
    if not len(far):
        return mixture
    chosen = far[:: -(-len(far) // _MOST_STRAYS)]
    like = np.append(np.arange(mixture.size), squares[:, chosen].argmin(axis=0))
    share = weights[far].sum() / weights.sum() / len(chosen)
    return mixture.changed(
        weights=np.append(mixture.weights, np.full(len(chosen), share)),
        centres=np.vstack([mixture.centres, u[chosen]]),
        scales=mixture.roots[like],
        freedom=mixture.freedom[like],
    )
