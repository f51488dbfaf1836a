"""A view in other coordinates: unconstrained ones, learned ones, or those of a Gibbs block."""

from abc import abstractmethod
from contextlib import AbstractContextManager
from types import SimpleNamespace
from typing import Any, Self

import numpy as np
from numpy.random import Generator

from mcframe.core.types import Array, Points
from mcframe.evaluation.views import TargetView, View
from mcframe.spaces import Real, Space
from mcframe.spaces.space import no_map
from mcframe.transforms.space_map import SpaceMap
from mcframe.transforms.transform import IDENTITY, Composed, Transform


class PerChain(Transform):
    """A map that differs from chain to chain, so that it takes one point for each."""

    @abstractmethod
    def select(self, rows: Any) -> "PerChain":
        """The map for the chains at `rows`."""


class Mapped(View):
    """The view `inner` in the working coordinates of `transform`, with the log Jacobian added.

    However many of these are nested, a call applies all their maps and goes straight to the view or
    the evaluator beneath them. A subclass that changes the density in some other way must set
    `only_maps` to False, or it would be passed over.

    Args:
        inner: Any view.
        transform: By default the identity.
        space: That of the working coordinates. By default `inner`'s.
        whole: False if this view is not the same for all chains and steps: see `View.whole`.
    """

    only_maps = True

    def __init__(
        self,
        inner: View,
        transform: Transform = IDENTITY,
        space: Space | None = None,
        *,
        whole: bool = True,
    ) -> None:
        self.space, self._whole = inner.space if space is None else space, whole
        self._attach(inner, transform)

    def _attach(self, inner: View, transform: Transform) -> None:
        self.inner, self.transform = inner, transform
        layers = transform.layers if type(transform) is Composed else (transform,)
        self._base: Any = inner
        self._is_joint = True  # whether the base has a quicker way to the value and the gradient
        if type(inner) is TargetView and inner.power is None and inner.heat == 1:
            self._base, self._is_joint = inner.evaluator, inner.evaluator.is_joint
        elif getattr(inner, "only_maps", False):
            assert isinstance(inner, Mapped)
            self._base, self._is_joint = inner._base, inner._is_joint  # noqa: SLF001
            layers = inner._layers + layers  # noqa: SLF001
        base, first = self._base, layers[0] if layers else None
        is_own_map = type(first) is SpaceMap and first.space is base.space
        if is_own_map and getattr(base, "is_unconstrained", False):
            # A compiled target applies its space's map itself.
            self._base, self._is_joint, layers = _unconstrained_base(base, first), True, layers[1:]
        self._layers: tuple[Transform, ...] = layers
        self._forward = (layers[0] if len(layers) == 1 else Composed(layers)).forward

    def log_density(self, x: Points) -> Array:
        if not self._layers:
            return self._base.log_density(x)  # type: ignore[no-any-return]
        own, log_jacobian, _ = self._forward(x)
        return _add(self._base.log_density(own), log_jacobian)

    def log_parts(self, x: Points) -> tuple[Array, Array]:
        own, log_jacobian, _ = self.transform.forward(x)
        prior, likelihood = self.inner.log_parts(own)
        return _add(prior, log_jacobian), likelihood

    def gradient(self, x: Points) -> Points:
        own, _, pull_back = self._forward(x)
        return pull_back(self._base.gradient(own))

    def log_density_and_gradient(self, x: Points) -> tuple[Array, Points]:
        (own, log_jacobian, pull_back), base = self._forward(x), self._base
        if self._is_joint:
            log_density, gradient = base.log_density_and_gradient(own)
        else:
            log_density, gradient = base.log_density(own), base.gradient(own)
        return _add(log_density, log_jacobian), pull_back(gradient)

    def outward(self, x: Points) -> tuple[Points, Array | float]:
        return self.transform.forward(x)[:2]

    def inward(self, x: Points) -> Points:
        return self.transform.inverse(x)

    def initial(self, rng: Generator, n: int) -> Points:
        return self.transform.inverse(self.inner.initial(rng, n))

    def powered(self, power: Any) -> Self:
        return self._around(self.inner.powered(power), self.transform)

    def select(self, rows: Any) -> Self:
        own = self.transform
        return self._around(
            self.inner.select(rows),
            own.select(rows) if PerChain in type(own).__mro__ else own,  # type: ignore[attr-defined]
        )

    def _around(self, inner: View, transform: Transform) -> Self:
        if inner is self.inner and transform is self.transform:
            return self
        result = object.__new__(type(self))
        result.__dict__.update(self.__dict__)
        result._attach(inner, transform)
        return result

    def compiled_parts(self) -> tuple[Any, tuple[Transform, ...]]:
        """The evaluator, if it takes unconstrained coordinates, and the layers beyond them."""
        base = self._base
        is_flat = getattr(base, "is_unconstrained", False) and base.space == Real(
            self.space.dimension
        )
        return base if is_flat else getattr(base, "evaluator_beneath", None), self._layers

    def probing(self) -> AbstractContextManager[None]:
        return self.inner.probing()

    @property
    def whole(self) -> bool:
        return self._whole and self.inner.whole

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
    def has_init(self) -> bool:
        return self.inner.has_init


def _unconstrained_base(evaluator: Any, space_map: Any) -> Any:
    """What stands in for an evaluator and its space's map together."""

    def log_density(u: Array) -> Array:
        x, log_jacobian, _ = space_map.forward(u)
        return _add(evaluator.log_density(x), log_jacobian)

    return SimpleNamespace(
        space=None,
        evaluator_beneath=evaluator,
        log_density=log_density,
        gradient=evaluator.unconstrained_gradient,
        log_density_and_gradient=evaluator.unconstrained,
    )


def _add(log_density: Array, log_jacobian: Any) -> Array:
    """Their sum. Where the map overflows, -inf + inf must stay impossible."""
    if type(log_jacobian) is float:  # That of a linear map cannot overflow.
        return log_density + log_jacobian if log_jacobian else log_density
    total: Array = np.fmax(log_density + log_jacobian, -np.inf)
    return total


def unconstrained(view: View, space: Space | None = None) -> Mapped:
    """`view` in flat real coordinates: by its own space's map, or by that of an equal `space`."""
    space = view.space if space is None else space
    if not space.continuous:
        raise no_map(space)
    flat = Real(space.dimension)
    return Mapped(view, IDENTITY if space == flat else SpaceMap(space), flat)


def view_for(component: Any, view: View, space: Space | None = None) -> View:
    """`view`, which is in the space's own coordinates, in those that `component` asks for.

    `space` holds the same points as the view's own, but may cut its angles elsewhere.
    """
    if component.unconstrained:
        return unconstrained(view, space)
    return view if space is None or space is view.space else Mapped(view, space=space)
