"""The differential evolution move."""

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core.types import Array
from mcframe.inputs.validation import positive
from mcframe.kernels.ensemble.ensemble import Ensemble

_JUMPS, _SHORT_STEPS = 0.1, 0.2  # their shares of the moves


@attrs.frozen
class DifferentialEvolution(Ensemble):
    """Move each chain by the difference of two others: y = x + γ (a - b) (ter Braak 2006).

    One move in ten has γ = 1, which can jump between modes. One in five is up to 30 times shorter
    than usual, for targets that are narrower in places than the ensemble is wide. γ is jittered, so
    that the chains are not confined to a lattice. It needs at least 2d chains, not all in one
    subspace.

    Args:
        scale: The usual γ. By default 2.38/√(2d), which is best on a Gaussian.
    """

    scale: float | None = attrs.field(
        default=None, kw_only=True, validator=attrs.validators.optional(positive)
    )

    def _propose(self, rng: Generator, x: Array, others: Array) -> tuple[Array, float]:
        (n, dimension), m = x.shape, len(others)
        first, offset, kind, jitter = rng.random((4, n))
        a = (first * m).astype(int)
        b = (a + 1 + (offset * (m - 1)).astype(int)) % m
        usual = self.scale or 2.38 / np.sqrt(2 * dimension)
        gamma = usual * np.where(kind < _SHORT_STEPS, 30.0**-jitter, 0.8 + 0.4 * jitter)
        gamma[kind > 1 - _JUMPS] = 1
        return x + gamma[:, None] * (others[a] - others[b]), 0.0

    def _shortest_burn_in(self, dimension: int) -> int:
        return 100 * dimension
