"""The target as a kernel sees it: safe to call anywhere, and perhaps tempered."""

from abc import abstractmethod
from contextlib import AbstractContextManager
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core import points
from mcframe.core.capabilities import Capabilities
from mcframe.core.errors import InputError
from mcframe.core.target import Target
from mcframe.core.types import Array, Points
from mcframe.evaluation.evaluator import Evaluator
from mcframe.spaces import Space
from mcframe.targets.conversion import as_target


class View(Target):
    """The target as a kernel is handed it. It is safe to call anywhere: outside it is `-inf`.

    A view may differ from chain to chain, as in a Gibbs block or under parallel tempering. It then
    takes one point for each chain; for any other batch, first narrow it with `select`.
    """

    @property
    @abstractmethod
    def temperature(self) -> Any:
        """How much flatter than the user's target this is: a number, or one for each chain."""

    @property
    @abstractmethod
    def has_density(self) -> bool:
        """False where a space stands in for the target, as it may for exact conditionals."""

    @property
    @abstractmethod
    def has_gradient(self) -> bool:
        """Whether `gradient` may be called."""

    @property
    @abstractmethod
    def has_prior(self) -> bool:
        """Whether `log_parts` tells a prior from a likelihood."""

    @property
    @abstractmethod
    def whole(self) -> bool:
        """Whether this is the sampler's whole target, the same for all chains and steps.

        It is not for a Gibbs block, a rung of parallel tempering or a stage of SMC.
        """

    @abstractmethod
    def select(self, rows: Any) -> "View":
        """The view for the chains at `rows`: a slice, a mask, or indices, which may repeat."""

    @abstractmethod
    def log_parts(self, x: Points) -> tuple[Array, Array]:
        """The log density as two terms: the one that `powered` leaves, and the one it scales."""

    @abstractmethod
    def powered(self, power: Any) -> "View":
        """The view with its likelihood raised to `power`, a number or one for each chain.

        A target with no prior is all likelihood. A Jacobian is never raised.
        """

    @property
    @abstractmethod
    def has_init(self) -> bool:
        """Whether the user gave `init`, within reason of which a search must stay."""

    @abstractmethod
    def probing(self) -> AbstractContextManager[None]:
        """A context for points that no chain moves to, as in a search or a trial.

        Inside it, a point at which the user's function fails is impossible, and nothing is said.
        """

    def log_density_and_gradient(self, x: Points) -> tuple[Array, Points]:
        """Both at once, which for some targets costs no more than the gradient."""
        return self.log_density(x), self.gradient(x)

    def outward(self, x: Points) -> tuple[Points, Array | float]:
        """`x` in the space's own coordinates, and the log Jacobian that this view adds there."""
        return x, 0.0

    def inward(self, x: Points) -> Points:
        """The inverse of `outward`."""
        return x

    def __mcframe_capabilities__(self) -> Capabilities:
        return Capabilities(has_density=self.has_density, has_gradient=self.has_gradient)


@attrs.frozen(eq=False)
class TargetView(View):
    """The user's target in its own coordinates: (prior * likelihood^power)^(1 / heat)."""

    evaluator: Evaluator
    heat: float = 1.0
    power: Any = None

    @property
    def space(self) -> Space:  # type: ignore[override]
        return self.evaluator.space

    @property
    def temperature(self) -> Any:
        if self.power is None:
            return self.heat
        return self.heat / np.maximum(self.power, np.finfo(float).tiny)

    @property
    def has_density(self) -> bool:
        return bool(self.evaluator.capabilities.has_density)

    @property
    def has_gradient(self) -> bool:
        return self.evaluator.has_gradient

    @property
    def has_prior(self) -> bool:
        return self.evaluator.has_prior

    @property
    def whole(self) -> bool:
        return self.power is None

    @property
    def has_init(self) -> bool:
        return self.evaluator.tally.anchored

    def probing(self) -> AbstractContextManager[None]:
        return self.evaluator.tally.probing()

    def log_density(self, x: Points) -> Array:
        if self.power is not None:
            prior, likelihood = self.log_parts(x)
            return prior + likelihood
        values = self.evaluator.log_density(x)
        return values if self.heat == 1 else values / self.heat

    def log_parts(self, x: Points) -> tuple[Array, Array]:
        prior, likelihood = self.evaluator.log_parts(x)
        if self.power is not None:
            # What is impossible stays so at power 0, the limit from above.
            power = self._power_for(len(likelihood))
            likelihood = np.multiply(
                power, likelihood, out=likelihood.copy(), where=likelihood > -np.inf
            )
        return prior / self.heat, likelihood / self.heat

    def gradient(self, x: Points) -> Points:
        gradient = self.evaluator.gradient(x)
        if self.power is None and self.heat == 1:
            return gradient
        power = 1 if self.power is None else self._power_for(points.count(x))
        if not self.has_prior or np.all(power == 1):
            return points.map_points(lambda array: (array.T * (power / self.heat)).T, gradient)
        return points.map_points(
            lambda whole, prior: ((whole.T * power + prior.T * (1 - power)) / self.heat).T,
            gradient,
            self.evaluator.prior_gradient(x),
        )

    def log_density_and_gradient(self, x: Points) -> tuple[Array, Points]:
        if self.power is None and self.heat == 1:
            return self.evaluator.log_density_and_gradient(x)
        if not self.evaluator.is_joint or self.has_prior:
            return self.log_density(x), self.gradient(x)
        values, gradient = self.evaluator.log_density_and_gradient(x)
        power = (1 if self.power is None else self._power_for(len(values))) / self.heat
        np.multiply(power, values, out=values, where=values > -np.inf)
        return values, points.map_points(lambda array: (array.T * power).T, gradient)

    def initial(self, rng: Generator, n: int) -> Points:
        return self.evaluator.target.initial(rng, n)

    def powered(self, power: Any) -> "TargetView":
        return attrs.evolve(self, power=power if self.power is None else self.power * power)

    def select(self, rows: Any) -> "TargetView":
        return (
            self
            if self.power is None or np.ndim(self.power) == 0
            else attrs.evolve(self, power=self.power[rows])
        )

    def _power_for(self, n: int) -> Any:
        if np.ndim(self.power):
            require_all_chains(n, len(self.power))
        return self.power


def as_view(target: Any) -> View:
    """`target` itself if it is a view. A kernel called by hand may be given a bare target."""
    # The abstract class's own instance test is too slow for every step.
    if View in type(target).__mro__:
        return target  # type: ignore[no-any-return]
    return TargetView(Evaluator(as_target(target)))


def require_all_chains(given: int, chains: int) -> None:
    """Refuse a batch that a view which differs from chain to chain cannot match up."""
    if given != chains:
        raise InputError(
            f"The kernel asked for the density of {given} points, but here the target differs "
            f"from chain to chain and there are {chains}. Evaluate one point for each chain, or "
            "call target.select(rows).log_density(x[rows])."
        )
