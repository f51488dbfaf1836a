"""A posterior in the coordinates of its prior, and points at which it has been evaluated."""

from functools import cached_property

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core.errors import InputError
from mcframe.core.target import Distribution
from mcframe.core.types import Array, Points
from mcframe.distributions.from_uniform import has_uniform_map
from mcframe.evaluation.evaluator import Evaluator
from mcframe.evaluation.mapped_view import Mapped
from mcframe.evaluation.return_values import Derived
from mcframe.evaluation.views import TargetView
from mcframe.samplers.from_prior import prior_of
from mcframe.samplers.point_table import PointTable
from mcframe.samplers.prior_coordinates import (
    Coordinates,
    Joined,
    MappedPrior,
    NormalScores,
    Turns,
    has_flat_coordinates,
    scaled_by_quartiles,
)
from mcframe.spaces import Periodic, Real, Space
from mcframe.spaces.variables import cast, variables_of
from mcframe.statistics.bridge import log_integral
from mcframe.statistics.mixtures.cluster_tree import fit_cloud
from mcframe.targets.product import Product

_PRIOR_DRAWS = 4000, 200_000  # to fit a prior whose integral is unknown, and to measure that
_SMALL_CONSTANT = 0.2  # in the log of that integral


@attrs.frozen(eq=False)
class Cloud(PointTable):
    """Points z, `(n, d)`, with the log prior density of z and the log likelihood.

    Attributes:
        log_density: The posterior's, in its own coordinates.
        derived: What the likelihood returned beside its value.
    """

    z: Array
    prior: Array
    likelihood: Array
    log_density: Array
    derived: Derived = attrs.field(factory=dict)

    @property
    def posterior(self) -> Array:
        """The log of prior × likelihood."""
        return np.asarray(self.prior + self.likelihood)

    def replaced(self, where: Array, other: "Cloud") -> "Cloud":
        """A copy with the points of `other` in the rows that a mask picks."""
        return Cloud.joined([self, other]).take(np.arange(len(self)) + len(self) * where)


class PosteriorInCoordinates(Mapped):
    """The posterior as a view of z: the prior's normal scores, where it has them."""

    only_maps = False

    def __init__(self, evaluator: Evaluator) -> None:
        self.prior, self.evaluator = prior_of(evaluator), evaluator
        self.coordinates = _coordinates(self.prior, evaluator.space, "its prior")
        self.dimension, self.angles = self.coordinates.dimension, self.coordinates.angles
        if not self.dimension:
            raise InputError(
                "Every parameter of the prior is fixed, so there is nothing to sample."
            )
        super().__init__(TargetView(evaluator), space=Real(self.dimension))

    @property
    def has_gradient(self) -> bool:
        return False

    def log_density(self, x: Array) -> Array:
        return np.asarray(np.add(*self.log_parts(x)))

    def log_parts(self, x: Array) -> tuple[Array, Array]:
        return self.log_prior(x), self.inner.log_parts(self.points(x))[1]

    def initial(self, rng: Generator, n: int) -> Array:
        return self.coordinates.draw(rng, n)

    def points(self, z: Array) -> Points:
        """The posterior's own points."""
        return cast(self.evaluator.space, self.coordinates.points(z))

    def log_prior(self, z: Array) -> Array:
        """The prior's normalised log density."""
        return np.asarray(
            np.fmax(self.coordinates.log_density(z) - self.prior_integral[0], -np.inf)
        )

    def at(self, z: Array, floor: float = -np.inf) -> Cloud:
        """The cloud at `z`. Where the log prior is below `floor`, the likelihood counts as 0."""
        prior, own, likelihood = self.log_prior(z), *np.full((2, len(z)), -np.inf)
        derived: Derived = {}
        if (wanted := prior > floor).any():
            x = self.points(z[wanted])
            with self.evaluator.recording() as call_log:
                own[wanted], likelihood[wanted] = self.evaluator.log_parts(x)
            for name, values in call_log.at(x).items():
                derived[name] = np.full((len(z), *values.shape[1:]), np.nan)
                derived[name][wanted] = values
        likelihood[own == -np.inf] = -np.inf
        return Cloud(z, prior, likelihood, own + likelihood, derived)

    @cached_property
    def prior_integral(self) -> tuple[float, float]:
        """The log of the prior density's integral, and its error. It costs no likelihood."""
        if self.coordinates.normalized:
            return 0.0, 0.0
        # Its own generator makes this the same in a resumed run.
        rng, (few, many), coordinates = np.random.default_rng(0), _PRIOR_DRAWS, self.coordinates
        first = coordinates.draw(rng, few)
        first = first[np.isfinite(first).all(axis=1)]
        fit = fit_cloud(first, len(first))

        def log_ratio(z: Array, void: float) -> Array:
            one_turn = (np.abs(z[:, self.angles] - 0.5) <= 0.5).all(axis=1)
            own = coordinates.log_density(z)
            return np.where(one_turn & (own > -np.inf), own - fit.log_density(z), void)

        # Neither sample has any part in the estimate where the density is 0.
        at_fit = log_ratio(fit.draw(rng, many), -np.inf)
        value, error = log_integral(log_ratio(coordinates.draw(rng, few), np.inf), at_fit)
        # Most priors integrate to 1 without saying so, and a missing constant is seldom small.
        return (0.0, 0.0) if abs(value) < 4 * error < _SMALL_CONSTANT else (value, error)


def _coordinates(prior: Distribution, space: Space, name: str) -> Coordinates:
    if isinstance(space, Periodic):
        return MappedPrior(prior, Turns(space))
    if isinstance(prior, Product):
        spaces = variables_of(space)
        parts = {key: _coordinates(f, spaces[key], repr(key)) for key, f in prior.factors.items()}
        standard = all(part.standard for part in parts.values())
        return NormalScores(prior) if standard else Joined(parts)
    if has_uniform_map(prior):
        return NormalScores(prior)
    if not has_flat_coordinates(space):
        raise InputError(
            f"NestedSampler cannot move {name}: {space!r} is neither continuous nor integer, and "
            f"{type(prior).__name__} has no from_uniform(u). Define that, or use SmcSampler."
        )
    return scaled_by_quartiles(prior)
