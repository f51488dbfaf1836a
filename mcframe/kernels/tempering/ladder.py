"""The ladder of parallel tempering: its powers β = 1 / T, its swaps, and its spacing."""

import math

import numpy as np
from numpy.random import Generator
from scipy.special import erfinv

from mcframe.core.types import Array

FEWEST_RUNGS = 4
MOST_RUNGS = 48
_SPACING = 1.1  # of neighbours, at which they swap 44% of the time
UP, DOWN = 1, -1  # a replica's heading: away from the cold end, or back from the hot one


def geometric_ladder(hottest: float, rungs: int | None, dimension: int) -> Array:
    """The powers to begin with. By default, as many as suit a Gaussian."""
    length = math.log(min(hottest, 1e3)) * math.sqrt(dimension / 2)
    return np.geomspace(1, 1 / hottest, rungs or _rungs_for(length))


def _rungs_for(length: float) -> int:
    return min(MOST_RUNGS, max(FEWEST_RUNGS, 1 + math.ceil(length / _SPACING)))


def respaced(powers: Array, swap_rates: Array, *, resize: bool) -> Array:
    """Powers between the same ends, moved toward equal swap rates (Syed et al. 2022).

    Rungs a distance δ apart swap at a rate of erfc(δ/2) where the log likelihood is normal, and
    distances add up along the ladder. With `resize`, the number of rungs may change too.
    """
    heat = -np.log(powers)
    distance = 2 * erfinv(np.clip(1 - swap_rates, 0.01, 0.999))
    along = np.concatenate([[0], np.cumsum(distance)])
    wanted = min(_rungs_for(along[-1]), 2 * len(powers))
    rungs = wanted if resize and abs(wanted - len(powers)) > 0.15 * len(powers) else len(powers)
    # Going only part of the way averages out the noise of one window.
    share = 0.7 * along / along[-1] + 0.3 * np.linspace(0, 1, len(powers))
    result: Array = np.exp(-np.interp(np.linspace(0, 1, rungs), share, heat))
    return result


def nearest_rungs(old: Array, new: Array) -> Array:
    """For each new power, the old rung that it takes over from. Only the coldest takes rung 0."""
    if len(old) == len(new):
        return np.arange(len(new))
    nearest = np.abs(np.log(new[1:, None] / old[1:])).argmin(axis=1)
    return np.concatenate([[0], 1 + nearest])


def swaps(rng: Generator, powers: Array, likelihood: Array, wall: Array) -> tuple[Array, Array]:
    """Offer a swap to every even pair of neighbours, then to every odd one (Okabe et al. 2001).

    Alternating so, a replica keeps its direction until a swap is refused. One is accepted with
    probability min(1, exp((βᵢ - βⱼ)(Lⱼ - Lᵢ))), if both are inside the fence.

    Returns:
        The flat row that each of the `(chains, rungs)` places now holds, and which pairs swapped.
    """
    chains, rungs = likelihood.shape
    source = np.arange(chains * rungs).reshape(chains, rungs)
    threshold = wall[:, :-1] + wall[:, 1:] + rng.standard_exponential((chains, rungs - 1))
    gaps, values = powers[:-1] - powers[1:], likelihood
    swapped = np.empty((chains, rungs - 1), bool)
    for first in (0, 1):
        cold, hot = np.s_[:, first : rungs - 1 : 2], np.s_[:, first + 1 : rungs : 2]
        swapped[cold] = gaps[first::2] * (values[cold] - values[hot]) < threshold[cold]
        shift = swapped[cold] * (source[hot] - source[cold])
        source[cold] += shift
        source[hot] -= shift
        values = likelihood.take(source)
    return source, swapped
