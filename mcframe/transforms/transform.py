"""The abstract map, chains of maps, and a target seen through one."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import attrs
import numpy as np

from mcframe.core.types import Array
from mcframe.evaluation.views import View, Wrapping
from mcframe.spaces import Space


class Image(NamedTuple):
    """Where a map takes a batch z."""

    x: Array
    log_jacobian: Any  # log |dx/dz|: `(n,)`, or one number for all
    pull_back: Callable[[Array], Array]  # from ∇ₓ log p to the gradient in z of log p + log |dx/dz|


class Transform(ABC):
    """A smooth, invertible map from working coordinates z to a target's, both `(n, d)`."""

    @abstractmethod
    def forward(self, z: Array) -> Image:
        """The points x, with what a density and its gradient need."""

    @abstractmethod
    def inverse(self, x: Array) -> Array:
        """The z that `forward` takes to `x`."""

    def pulled(self, x: Array, gradients: Array) -> tuple[Array, Array]:
        """Draws and their gradients, in the working coordinates."""
        z = self.inverse(x)
        return z, self.forward(z).pull_back(gradients)


@attrs.frozen(eq=False)
class Composed(Transform):
    """Maps in turn. The first layer is the nearest to the target, so is applied last."""

    layers: tuple[Transform, ...] = ()

    def forward(self, z: Array) -> Image:
        total, pull_backs = 0.0, []
        for layer in reversed(self.layers):
            z, log_jacobian, back = layer.forward(z)
            total = total + log_jacobian
            pull_backs.append(back)

        def pull_back(gradient: Array) -> Array:
            for back in reversed(pull_backs):
                gradient = back(gradient)
            return gradient

        return Image(z, total, pull_back)

    def inverse(self, x: Array) -> Array:
        for layer in self.layers:
            x = layer.inverse(x)
        return x


@attrs.frozen(eq=False)
class Transformed(Wrapping):
    """An unconstrained view in the working coordinates of a map, with the Jacobian added."""

    inner: View
    transform: Transform

    @property
    def space(self) -> Space:  # type: ignore[override]
        return self.inner.space

    def log_density(self, z: Array) -> Array:
        x, log_jacobian, _ = self.transform.forward(z)
        return np.asarray(np.fmax(self.inner.log_density(x) + log_jacobian, -np.inf))

    def log_parts(self, z: Array) -> tuple[Array, Array]:
        x, log_jacobian, _ = self.transform.forward(z)
        prior, likelihood = self.inner.log_parts(x)
        return np.fmax(prior + log_jacobian, -np.inf), likelihood

    def gradient(self, z: Array) -> Array:
        x, _, pull_back = self.transform.forward(z)
        return pull_back(self.inner.gradient(x))

    def log_density_and_gradient(self, z: Array) -> tuple[Array, Array]:
        x, log_jacobian, pull_back = self.transform.forward(z)
        log_density, gradient = self.inner.log_density_and_gradient(x)
        return np.fmax(log_density + log_jacobian, -np.inf), pull_back(gradient)

    def powered(self, power: Any) -> "Transformed":
        return Transformed(self.inner.powered(power), self.transform)

    def select(self, rows: Any) -> "Transformed":
        return Transformed(self.inner.select(rows), self.transform)

    def outward(self, z: Array) -> tuple[Array, Any]:
        return self.transform.forward(z)[:2]

    def inward(self, x: Array) -> Array:
        return self.transform.inverse(x)
