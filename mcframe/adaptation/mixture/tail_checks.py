"""Where a fitted proposal should not be trusted: beyond the chains, and in the target's tails."""

import numpy as np
from numpy.random import Generator

from mcframe.core.types import Array
from mcframe.evaluation.views import View
from mcframe.statistics import covariance_factors as roots
from mcframe.statistics.mixtures.student import StudentMixture

STICKY = 2.6  # in log weight: a chain there would stay about 14 times as long as most
_NEAREST, _FARTHEST = 3, 6  # sds: from where draws become rare, to where they never come
_NORMAL_SPAN = 12  # mean absolute deviations, which no run of normal draws spans
_TINY = np.finfo(float).tiny


def longest_move(position: Array, fit: StudentMixture) -> Array:
    """Well over the distance that the chains span; far more where their tails are heavy."""
    span = np.ptp(position, axis=(0, 1))
    typical = np.abs(position[:, -1] - np.median(position[:, -1], axis=0)).mean(axis=0)
    heavy = np.clip(span / (_NORMAL_SPAN * typical + _TINY), 1, 100) ** 2
    widest = np.max([roots.marginal_sd(root) for root in fit.roots], axis=0)
    result: Array = 1.5 * np.maximum(span * heavy, np.ptp(fit.centres, axis=0) + 7 * widest)
    return result


def misses_a_tail(
    rng: Generator, view: View, fit: StudentMixture, x: Array, log_density: Array
) -> bool:
    """Whether the target is far above the fit, where a draw is moved far out along a coordinate.

    A chain would stick there, but so seldom gets there that a short burn-in does not show it.
    """
    n, components = len(x), fit.squares(x).argmin(axis=0)
    usual = np.quantile(log_density - fit.log_density(x), 0.9)
    # Each coordinate in turn, on one side and then on the other.
    sides, columns = np.divmod(rng.integers(2 * fit.dimension) + np.arange(n), fit.dimension)
    rows = fit.roots[components, columns]
    if fit.roots.ndim == 2:
        rows = rows[:, None] * (columns[:, None] == np.arange(fit.dimension))
    sd = np.linalg.norm(rows, axis=1)
    now = (x - fit.centres[components])[np.arange(n), columns] / sd
    shift = rng.uniform(_NEAREST, _FARTHEST, n) * (-1) ** sides - now
    # The other coordinates follow, as the fit's correlations say that they should.
    y = x + fit.stretch(components, rows * (shift / sd)[:, None])
    return bool(np.max(view.log_density(y) - fit.log_density(y)) > usual + STICKY)
