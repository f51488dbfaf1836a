"""A space's own map from unconstrained coordinates, as a `Transform`."""

from functools import partial

import attrs

from mcframe.core.types import Array, Points
from mcframe.spaces import Space
from mcframe.transforms.transform import Image, Transform


@attrs.frozen(eq=False)
class SpaceMap(Transform):
    """From flat real coordinates `(n, d)` to the points of a continuous space."""

    space: Space

    def forward(self, z: Array) -> Image:
        return *self.space.constrain(z), partial(self.space.pull_back, z)

    def inverse(self, x: Points) -> Array:
        return self.space.unconstrain(x)
