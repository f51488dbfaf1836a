"""Signs, in the log densities `(chains, steps)` of a stretch of burn-in, that it is not over.

At equilibrium the log density of a near-Gaussian target in d dimensions has an sd of √(d/2).
"""

import numpy as np

from mcframe.core.types import Array


def stragglers(log_density: Array, dimension: int) -> Array:
    """Which chains stayed far below the better half of the chains."""
    best = log_density.max(axis=1)
    spread = max(np.sqrt(dimension / 2), float(np.median(log_density.std(axis=1))))
    result: Array = best < np.median(log_density.mean(axis=1)) - 6 * spread - 5
    return result


def is_climbing(log_density: Array, dimension: int) -> bool:
    """Whether the typical chain ends higher than it began, by more than chance allows."""
    half = log_density.shape[1] // 2
    if not half:
        return False
    gain = np.median(log_density[:, half:].mean(axis=1) - log_density[:, :half].mean(axis=1))
    return bool(gain > 3 * np.sqrt(dimension / (2 * len(log_density))))
