"""Normal draws from pairs of uniform numbers."""

import math

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core.target import Distribution
from mcframe.core.types import Array
from mcframe.distributions.uniforms import as_uniforms, open_uniforms
from mcframe.inputs.validation import as_count
from mcframe.spaces import Real


def _polar(u: Array) -> tuple[Array, Array]:
    return np.sqrt(-2 * np.log(u[:, 0])), 2 * np.pi * u[:, 1]


@attrs.frozen
class BoxMuller(Distribution):
    """The standard normal, from a radius √(-2 log U) and an angle 2πV (Box and Muller 1958).

    The point's two coordinates are independent draws. `from_uniform` takes `(n, 2)` and gives the
    first.
    """

    space = Real()
    normalized = True

    def draw(self, rng: Generator, n: int) -> Array:
        radius, angle = _polar(open_uniforms(rng, ((as_count(n, "n") + 1) // 2, 2)))
        pairs = np.stack([radius * np.cos(angle), radius * np.sin(angle)], axis=1)
        return pairs.ravel()[: int(n)]

    def from_uniform(self, u: Array) -> Array:
        radius, angle = _polar(as_uniforms(u, 2, "BoxMuller"))
        result: Array = radius * np.cos(angle)
        return result

    def log_density(self, x: Array) -> Array:
        result: Array = -0.5 * (np.square(x) + math.log(2 * math.pi))
        return result

    def gradient(self, x: Array) -> Array:
        return -x

    @property
    def uniforms(self) -> int:
        return 2
