"""The abstract change of coordinates, and chains of them."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import attrs

from mcframe.core.types import Array, Points

# What `Transform.forward` gives: the points, the log Jacobian, and the pull-back of a gradient.
Image = tuple[Points, Any, Callable[[Points], Array]]


class Transform(ABC):
    """A smooth, invertible map from working coordinates z to a target's coordinates x.

    Both are arrays `(n, d)`. Give one to `Reparameterized`, and test it with
    `mcframe.testing.check_transform`.
    """

    @abstractmethod
    def forward(self, z: Array) -> Image:
        """`(x, log_jacobian, pull_back)` at the points `z`.

        `log_jacobian` is log |dx/dz|: `(n,)`, or one number for all. `pull_back` is a function that
        takes the gradient of log p in x to that of log p + log |dx/dz| in z. Only a kernel or a
        rule of tuning that uses gradients calls it.
        """

    @abstractmethod
    def inverse(self, x: Array) -> Array:
        """The z that `forward` takes to `x`."""


@attrs.frozen(eq=False)
class Composed(Transform):
    """Maps in turn. The first layer is the nearest to the target, so `forward` applies it last.

    With no layers it is the identity.
    """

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

        # A map that no gradient passes through may have no pull-back, and then this has none.
        return z, total, None if None in pull_backs else pull_back  # type: ignore[return-value]

    def inverse(self, x: Array) -> Array:
        for layer in self.layers:
            x = layer.inverse(x)
        return x


IDENTITY = Composed()


def pulled(transform: Transform, x: Array, gradients: Array) -> tuple[Array, Array]:
    """Draws and the gradients of their log density, in the working coordinates of `transform`."""
    z = transform.inverse(x)
    return z, transform.forward(z)[2](gradients)
