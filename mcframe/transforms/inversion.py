"""The inverse of a map together with its log Jacobian, as the density of a proposal needs."""

from abc import abstractmethod
from typing import Any

from mcframe.core.types import Array
from mcframe.transforms.transform import Composed, Transform

# What `forward` gives for `pull_back` in a map that no gradient ever passes through.
NO_PULL_BACK: Any = None


class QuickInverse(Transform):
    """A map whose inverse finds the log Jacobian on its way, which saves a call of `forward`."""

    @abstractmethod
    def inverse_and_jacobian(self, x: Array) -> tuple[Array, Array]:
        """The z that `forward` takes to `x`, and log |dx/dz| there."""

    def inverse(self, x: Array) -> Array:
        return self.inverse_and_jacobian(x)[0]


def invert(transform: Transform, x: Array) -> tuple[Array, Any]:
    """The z that any map takes to `x`, and log |dx/dz| there: `(n,)`, or one number for all."""
    if isinstance(transform, QuickInverse):
        return transform.inverse_and_jacobian(x)
    if isinstance(transform, Composed):
        total = 0.0
        for layer in transform.layers:
            x, log_jacobian = invert(layer, x)
            total = total + log_jacobian
        return x, total
    z = transform.inverse(x)
    return z, transform.forward(z)[1]
