"""The target as the kernel of one Gibbs block sees it."""

from collections.abc import Mapping
from typing import Any

import attrs

from mcframe.core import points
from mcframe.core.types import Array, Points
from mcframe.evaluation.mapped_view import Mapped, PerChain
from mcframe.evaluation.views import View, require_all_chains
from mcframe.kernels.gibbs.blocks import Block
from mcframe.spaces import Space
from mcframe.spaces.variables import batch_of
from mcframe.transforms.transform import Image


@attrs.frozen(eq=False)
class _IntoJoint(PerChain):
    """Puts a block's values among the `held` values of all variables, a row for each chain."""

    block: Block
    joint: Space
    held: Mapping[str, Array]

    def forward(self, z: Points) -> Image:
        require_all_chains(points.count(z), points.count(self.held))
        return batch_of(self.joint, self.block.into(self.held, z)), 0.0, self.inverse

    def inverse(self, x: Points) -> Points:
        return self.block.of(points.by_name(x))

    def select(self, rows: Any) -> "_IntoJoint":
        return _IntoJoint(self.block, self.joint, points.take(self.held, rows))


def conditioned(joint: View, block: Block, space: Space, held: Mapping[str, Array]) -> View:
    """The joint density as a function of one block on `space`, with each chain's others `held`."""
    # The outer view is there so that, to the block's kernel, `outward` leads to the block's space.
    return Mapped(Mapped(joint, _IntoJoint(block, joint.space, held), space, whole=False))
