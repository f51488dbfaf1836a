"""The target as the kernel of one Gibbs block sees it."""

from collections.abc import Mapping
from typing import Any

import attrs
from numpy.random import Generator

from mcframe.core import points
from mcframe.core.types import Array, Points
from mcframe.evaluation.views import View, Wrapping, require_all_chains
from mcframe.kernels.gibbs.blocks import Block
from mcframe.spaces import Space
from mcframe.spaces.variables import batch_of


@attrs.frozen(eq=False)
class Conditioned(Wrapping):
    """The joint density as a function of one block, with each chain's other blocks held.

    Attributes:
        inner: The view of all variables, in their own coordinates.
        block: What varies.
        space: The block's.
        held: The arrays of all variables, a row for each chain.
    """

    inner: View
    block: Block
    space: Space
    held: Mapping[str, Array]

    @property
    def whole(self) -> bool:
        return False

    def log_density(self, x: Points) -> Array:
        return self.inner.log_density(self._joint(x))

    def log_parts(self, x: Points) -> tuple[Array, Array]:
        return self.inner.log_parts(self._joint(x))

    def gradient(self, x: Points) -> Points:
        return self.block.of(points.by_name(self.inner.gradient(self._joint(x))))

    def log_density_and_gradient(self, x: Points) -> tuple[Array, Points]:
        log_density, gradient = self.inner.log_density_and_gradient(self._joint(x))
        return log_density, self.block.of(points.by_name(gradient))

    def initial(self, rng: Generator, n: int) -> Points:
        return self.block.of(points.by_name(self.inner.initial(rng, n)))

    def powered(self, power: Any) -> "Conditioned":
        return Conditioned(self.inner.powered(power), self.block, self.space, self.held)

    def select(self, rows: Any) -> "Conditioned":
        held = {name: array[rows] for name, array in self.held.items()}
        return Conditioned(self.inner.select(rows), self.block, self.space, held)

    def _joint(self, x: Points) -> Points:
        """The points of the joint space that have `x` in the block."""
        require_all_chains(points.count(x), points.count(self.held))
        return batch_of(self.inner.space, self.block.into(self.held, x))
