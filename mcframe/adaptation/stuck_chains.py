"""Chains that burn-in has left behind, and their rescue.

Moving a chain breaks invariance, so it belongs to burn-in alone. At equilibrium the log density of
a near-Gaussian target in d dimensions has an sd of √(d/2).
"""

import numpy as np
from numpy.random import Generator

from mcframe.core import points
from mcframe.core.state import Window
from mcframe.core.types import Array, Points


def stragglers(log_density: Array, dimension: int, sds: float = 6, margin: float = 5) -> Array:
    """Which chains stayed far below the better half of the chains, `(chains, steps)`."""
    spread = max(np.sqrt(dimension / 2), float(np.median(log_density.std(axis=1))))
    level = np.median(log_density.mean(axis=1))
    result: Array = log_density.max(axis=1) < level - sds * spread - margin
    return result


def kept_chains(window: Window, *, rescue: bool) -> Array:
    """Which chains to learn from: all of them, unless a straggler is known to be lost."""
    return ~(stragglers(window.stats["log_density"], window.position.shape[2]) & rescue)


def runaways(log_density: Array, dimension: int, each: float = 3, margin: float = 10) -> Array:
    """Which chains stayed far below the best one. After annealing, that may be most of them.

    A heavy tail has no finite integral at a high temperature, and the way back can take for ever.
    """
    level = log_density.mean(axis=1).max()
    result: Array = log_density.max(axis=1) < level - each * dimension - margin
    return result


def rescued(rng: Generator, window: Window, position: Points, lost: Array) -> Points:
    """`position`, with each `lost` chain put where another was earlier in the window.

    As far as possible those are distinct chains, at a point that they have since left, so that an
    ensemble keeps its spread.
    """
    if not lost.any() or lost.all():
        return position
    donors = np.resize(rng.permutation(np.flatnonzero(~lost)), np.count_nonzero(lost))
    steps = rng.integers(-(-window.stats["log_density"].shape[1] // 2), size=len(donors))
    return points.put(position, lost, points.take(window.position, (donors, steps)))
