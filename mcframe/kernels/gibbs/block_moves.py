"""The update of one Gibbs block."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from mcframe.adaptation import inner_kernels
from mcframe.core import points
from mcframe.core.errors import SamplingError
from mcframe.core.kernel import Kernel
from mcframe.core.state import State
from mcframe.core.types import Array
from mcframe.evaluation.mapped_view import view_for
from mcframe.evaluation.views import View
from mcframe.kernels.gibbs.blocks import Block, Key, title_of
from mcframe.kernels.gibbs.conditional_view import conditioned
from mcframe.kernels.gibbs.exact_conditionals import with_draws
from mcframe.spaces import Space
from mcframe.spaces.variables import batch_of, variables_of


class Move(NamedTuple):
    """A block of a given space, with its update."""

    block: Block
    title: str
    update: Any
    space: Space | None  # where a kernel moves it; None for an exact conditional
    variable: str | None  # its name, if the block is exactly one variable

    def view(self, joint: View, held: Mapping[str, Array]) -> View:
        """The target as the block's kernel sees it."""
        assert self.space is not None
        return view_for(self.update, conditioned(joint, self.block, self.space, held))


def read_move(key: Key, update: Any, space: Space) -> Move:
    """The move that `key` and its update stand for on `space`."""
    block = Block.parse(key, space)
    whole = isinstance(key, str) and not block.pieces[0].index
    own = block.space() if isinstance(update, Kernel) else None
    return Move(block, title_of(key), update, own, block.pieces[0].name if whole else None)


def by_kernel(
    rng: Generator, move: Move, view: View, arrays: dict[str, Array], log_density: Array
) -> tuple[dict[str, Array], Array, Mapping[str, Array]]:
    """The arrays, the joint log density and the stats after one step of a block's kernel."""
    kernel, own = move.update, move.block.of(arrays)
    inner = move.view(view, arrays)
    before = inner_kernels.entered(rng, kernel, inner, view, State(own, log_density))
    after = inner_kernels.stepped(rng, kernel, inner, before)
    own, log_density = inner_kernels.back_from(inner, before.position, after, own)
    return with_draws(move.block, arrays, own), log_density, after.stats


def after_conditionals(view: View, arrays: Mapping[str, Array]) -> Array:
    """The joint log density, which exact conditionals can never have made 0."""
    x = batch_of(view.space, arrays)
    log_density = view.log_density(x)
    if log_density.min() == -np.inf:
        chain = int(log_density.argmin())
        outside = [
            f"{name!r} is outside {part!r}"
            for name, part in variables_of(view.space).items()
            if not part.contains(arrays[name])[chain]
        ]
        raise SamplingError(
            f"An exact conditional moved chain {chain} to {points.describe(x, chain)}, where "
            f"{outside[0] if outside else 'the density is 0'}. Test the conditionals against the "
            "density with mcframe.testing.check_conditional."
        )
    return log_density
