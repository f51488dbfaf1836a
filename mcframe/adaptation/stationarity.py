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


def is_unsettled(log_density: Array, dimension: int, *, apart: bool = False) -> bool:
    """Whether the chains are climbing or, unless they may be in modes `apart`, have stragglers."""
    return is_climbing(log_density, dimension) or (
        not apart and bool(stragglers(log_density, dimension).any())
    )


def efficiency(position: Array) -> Array:
    """A quick estimate of the effective draws per step, for each coordinate.

    It is (1 - ρ) / (1 + ρ), with ρ the lag-1 autocorrelation of positions `(chains, steps, d)`,
    about the mean of all chains. Far draws are pulled in, so that heavy tails do not decide it.
    """
    if position.shape[1] < 2:
        return np.zeros(position.shape[2])
    offsets = position - position.mean(axis=(0, 1))
    z = np.tanh(offsets / (3 * np.abs(offsets).mean(axis=(0, 1)) + 1e-300))
    jump = (np.diff(z, axis=1) ** 2).mean(axis=(0, 1)) / (2 * z.var(axis=(0, 1)) + 1e-300)
    jump = np.minimum(jump, 1)
    result: Array = jump / (2 - jump)
    return result


def spread_out(position: Array, most: int) -> Array:
    """About `most` points: evenly spaced steps of `(chains, steps, d)`, ending with the last."""
    stride = -(-position.shape[0] * position.shape[1] // most)
    return position[:, ::-stride][:, ::-1]
