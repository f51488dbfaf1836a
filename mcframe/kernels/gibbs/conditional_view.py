"""The target as the kernel of one Gibbs block sees it."""

from collections.abc import Mapping
from typing import Any

import attrs
from numpy.random import Generator

from mcframe.core import points
from mcframe.core.spaces import Space
from mcframe.core.types import Array, Points
from mcframe.core.views import View, require_all_chains
from mcframe.kernels.gibbs.blocks import Block


@attrs.frozen(eq=False)
class Conditioned(View):
    """The joint density as a function of one block, with each chain's other blocks held.

    Attributes:
        joint: The view of all variables, in their own coordinates.
        block: What varies.
        space: The block's.
        held: The arrays of all variables, a row for each chain.
    """

    joint: View
    block: Block
    space: Space
    held: Mapping[str, Array]

    @property
    def temperature(self) -> Any:
        return self.joint.temperature

    def log_density(self, x: Points) -> Array:
        return self.joint.log_density(self.whole(x))

    def log_parts(self, x: Points) -> tuple[Array, Array]:
        return self.joint.log_parts(self.whole(x))

    def gradient(self, x: Points) -> Points:
        return self.block.of(points.by_name(self.joint.gradient(self.whole(x))))

    def initial(self, rng: Generator, n: int) -> Points:
        return self.block.of(points.by_name(self.joint.initial(rng, n)))

    def powered(self, power: Any) -> "Conditioned":
        return Conditioned(self.joint.powered(power), self.block, self.space, self.held)

    def select(self, rows: Any) -> "Conditioned":
        held = {name: array[rows] for name, array in self.held.items()}
        return Conditioned(self.joint.select(rows), self.block, self.space, held)

    def whole(self, x: Points) -> Points:
        """The points of the joint space that have `x` in the block."""
        require_all_chains(points.count(x), points.count(self.held))
        return self.joint.space._join(self.block.into(self.held, x))

    @property
    def _has_density(self) -> bool:
        return self.joint._has_density

    @property
    def _has_gradient(self) -> bool:
        return self.joint._has_gradient

    @property
    def _has_prior(self) -> bool:
        return self.joint._has_prior
