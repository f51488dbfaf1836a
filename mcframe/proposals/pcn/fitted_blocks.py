"""The tuned parameters of `BlockSteps`: a whitening, and a mixture for each block beyond it."""

from typing import NamedTuple

import attrs
import numpy as np

from mcframe.core.types import Array
from mcframe.proposals.pcn.fitted_mixture import FittedMixture
from mcframe.statistics.mixtures.student import StudentMixture
from mcframe.transforms.linear import Linear

# Larger blocks would save evaluations while their fit is close, but a chain that reaches a tail of
# one coordinate would stay there far longer.
BLOCK_SIZE = 8


class WhitenedBlock(NamedTuple):
    """Some whitened coordinates, the directions `(b, d)` that they stand for, and their moves."""

    columns: Array
    axes: Array
    moves: FittedMixture


@attrs.frozen(eq=False)
class FittedBlocks:
    """Blocks that together hold every coordinate once.

    Attributes:
        whole: One Student t in all coordinates, from whose covariance `whitening` is made.
        whitening: By a symmetric root, which mixes only coordinates that are correlated.
    """

    whole: StudentMixture
    whitening: Linear
    parts: tuple[WhitenedBlock, ...]

    @classmethod
    def untuned(cls, dimension: int) -> "FittedBlocks":
        """The blocks to begin with."""
        return cls.about(FittedMixture.untuned(dimension).fit)

    @classmethod
    def about(cls, whole: StudentMixture) -> "FittedBlocks":
        """Blocks of consecutive coordinates, each with a standard t."""
        whitening = Linear.of(whole.centres[0], whole.roots[0])
        parts = tuple(
            WhitenedBlock(each, axes_of(whitening, each), FittedMixture.untuned(len(each)))
            for each in in_blocks(np.arange(whole.dimension))
        )
        return cls(whole, whitening, parts)


def in_blocks(columns: Array) -> list[Array]:
    """The fewest equal parts of at most `BLOCK_SIZE`."""
    return np.array_split(columns, -(-len(columns) // BLOCK_SIZE)) if len(columns) else []


def axes_of(whitening: Linear, columns: Array) -> Array:
    """The move that a unit step in each of these whitened coordinates makes."""
    return whitening.stretch((columns[:, None] == np.arange(len(whitening.scales))).astype(float))
