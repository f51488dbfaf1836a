"""The target as a kernel sees it: guarded, tempered, and in the coordinates it asked for."""

from abc import abstractmethod
from contextlib import AbstractContextManager
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core import points
from mcframe.core.capabilities import Capabilities, capabilities_of
from mcframe.core.errors import InputError
from mcframe.core.target import Target
from mcframe.core.types import Array, Points
from mcframe.evaluation.evaluator import Evaluator
from mcframe.spaces import Real, Space
from mcframe.spaces.space import no_map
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


@capabilities_of.register
def _(target: View) -> Capabilities:
    return Capabilities(has_density=target.has_density, has_gradient=target.has_gradient)


class Wrapping(View):
    """A view of another view, whose nature it shares."""

    inner: View

    @property
    def temperature(self) -> Any:
        return self.inner.temperature

    @property
    def has_density(self) -> bool:
        return self.inner.has_density

    @property
    def has_gradient(self) -> bool:
        return self.inner.has_gradient

    @property
    def has_prior(self) -> bool:
        return self.inner.has_prior

    @property
    def whole(self) -> bool:
        return self.inner.whole

    @property
    def has_init(self) -> bool:
        return self.inner.has_init

    def probing(self) -> AbstractContextManager[None]:
        return self.inner.probing()


class Forwarding(Wrapping):
    """A view with the same points and density as the other, to which it passes every call."""

    def log_density(self, x: Points) -> Array:
        return self.inner.log_density(x)

    def log_parts(self, x: Points) -> tuple[Array, Array]:
        return self.inner.log_parts(x)

    def gradient(self, x: Points) -> Points:
        return self.inner.gradient(x)

    def log_density_and_gradient(self, x: Points) -> tuple[Array, Points]:
        return self.inner.log_density_and_gradient(x)

    def initial(self, rng: Generator, n: int) -> Points:
        return self.inner.initial(rng, n)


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
        return self.evaluator.capabilities.has_density

    @property
    def has_gradient(self) -> bool:
        return self.evaluator.has_gradient

    @property
    def has_prior(self) -> bool:
        return self.evaluator.capabilities.has_prior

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
        if self.evaluator.capabilities.with_gradient is None or self.has_prior:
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


@attrs.frozen(eq=False)
class Unconstrained(Wrapping):
    """Another view in flat, unconstrained coordinates, with the Jacobian added."""

    inner: View
    space: Space = attrs.field()
    _same: bool = attrs.field()
    _direct: Evaluator | None = attrs.field(init=False)

    @space.default
    def _flat(self) -> Space:
        if not self.inner.space.continuous:
            raise no_map(self.inner.space)
        return Real(self.inner.space.dimension)

    @_same.default
    def _already_flat(self) -> bool:
        return self.inner.space == self.space

    @_direct.default
    def _evaluator_with_maps(self) -> Evaluator | None:
        """The evaluator, if nothing lies between and its target applies the maps itself."""
        inner = self.inner
        if type(inner) is TargetView and inner.power is None and inner.heat == 1:
            return (
                inner.evaluator
                if inner.evaluator.capabilities.with_unconstrained_gradient
                else None
            )
        return None

    def log_density(self, x: Array) -> Array:
        if self._same:
            return self.inner.log_density(x)
        own, log_jacobian = self.outward(x)
        return _add(self.inner.log_density(own), log_jacobian)

    def log_parts(self, x: Array) -> tuple[Array, Array]:
        own, log_jacobian = self.outward(x)
        prior, likelihood = self.inner.log_parts(own)
        return _add(prior, log_jacobian), likelihood

    def gradient(self, x: Array) -> Any:
        if self._direct:
            return self._direct.unconstrained_gradient(x)
        if self._same:
            return self.inner.gradient(x)
        return self.inner.space.pull_back(x, self.inner.gradient(self.outward(x)[0]))

    def log_density_and_gradient(self, x: Array) -> tuple[Array, Array]:
        if self._direct:
            return self._direct.unconstrained(x)
        if self._same:
            return self.inner.log_density_and_gradient(x)
        own, log_jacobian = self.outward(x)
        log_density, gradient = self.inner.log_density_and_gradient(own)
        return _add(log_density, log_jacobian), self.inner.space.pull_back(x, gradient)

    def initial(self, rng: Generator, n: int) -> Array:
        return self.inward(self.inner.initial(rng, n))

    def powered(self, power: Any) -> "Unconstrained":
        return self.around(self.inner.powered(power))

    def select(self, rows: Any) -> "Unconstrained":
        return self.around(self.inner.select(rows))

    def around(self, inner: View) -> "Unconstrained":
        """The same coordinates, for another view on the same space."""
        return self if inner is self.inner else Unconstrained(inner, self.space, self._same)

    def outward(self, x: Array) -> tuple[Points, Array]:
        return self.inner.space.constrain(x)

    def inward(self, x: Points) -> Array:
        return self.inner.space.unconstrain(x)


def _add(log_density: Array, log_jacobian: Array) -> Array:
    """Their sum. Where the map overflows, -inf + inf must stay impossible."""
    total: Array = np.fmax(log_density + log_jacobian, -np.inf)
    return total


def as_view(target: Any) -> View:
    """`target` itself if it is a view. A kernel called by hand may be given a bare target."""
    # The abstract class's own instance test is too slow for every step.
    if View in type(target).__mro__:
        return target  # type: ignore[no-any-return]
    return TargetView(Evaluator(as_target(target)))


def require_gradient(view: View, kernel: str) -> None:
    """Refuse a view that has no gradient, with the reason if the run has dropped one."""
    if view.has_gradient:
        return
    while isinstance(view, Wrapping):
        view = view.inner
    if isinstance(view, TargetView):
        view.evaluator.require_sound_gradient()
    raise InputError(
        f"{kernel} needs the target's gradient. Define gradient(x) on the target, pass "
        "gradient= to Density or Posterior, use JaxDensity, or leave the kernel out."
    )


def view_for(component: Any, view: View) -> View:
    """`view`, which is in the space's own coordinates, in those that `component` asks for."""
    return Unconstrained(view) if component.unconstrained else view


def require_all_chains(given: int, chains: int) -> None:
    """Refuse a batch that a view which differs from chain to chain cannot match up."""
    if given != chains:
        raise InputError(
            f"The kernel asked for the density of {given} points, but here the target differs "
            f"from chain to chain and there are {chains}. Evaluate one point for each chain, or "
            "call target.select(rows).log_density(x[rows])."
        )
