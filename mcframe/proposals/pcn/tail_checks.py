"""Where a fitted proposal should not be trusted: beyond the chains, and in the target's tails."""

import numpy as np
from numpy.random import Generator

from mcframe.core.points import merge_chains
from mcframe.core.types import Array
from mcframe.core.views import View
from mcframe.statistics import covariance_factors as roots
from mcframe.statistics.mixtures import student_fit
from mcframe.statistics.mixtures.student import StudentMixture

_STICKY = 2.6  # in log weight: a chain there would stay about 14 times as long as most


def longest_move(position: Array, fit: StudentMixture) -> Array:
    """Well over the distance that the chains span; far more where their tails are heavy."""
    span = np.ptp(position, axis=(0, 1))
    typical = np.abs(position[:, -1] - np.median(position[:, -1], axis=0)).mean(axis=0)
    heavy = np.clip(span / (12 * typical + 1e-300), 1, 100) ** 2
    fitted = np.ptp(fit.centres, axis=0) + 7 * np.max(
        [roots.marginal_sd(root) for root in fit.roots], axis=0
    )
    result: Array = 1.5 * np.maximum(span * heavy, fitted)
    return result


def misses_a_tail(
    rng: Generator, view: View, fit: StudentMixture, position: Array, log_density: Array
) -> bool:
    """Whether the target is far above the fit somewhere 3 to 6 sd out along a coordinate.

    A chain would stick there, but so seldom gets there that a short burn-in does not show it.
    """
    x, root = position.swapaxes(0, 1), np.array([roots.dense(each) for each in fit.roots])
    usual = np.quantile(log_density.T.ravel() - fit.log_density(x.reshape(-1, fit.dimension)), 0.9)
    for batch in x:
        component = fit.squares(batch).argmin(axis=0)
        column = rng.integers(fit.dimension, size=len(batch))
        rows = root[component, column]
        sd = np.linalg.norm(rows, axis=1)
        now = (batch - fit.centres[component])[np.arange(len(batch)), column] / sd
        shift = rng.uniform(3, 6, len(batch)) * rng.choice([-1, 1], len(batch)) - now
        # The other coordinates follow, as the fit's correlations say that they should.
        along = (rows / sd[:, None] @ root.mT)[component, np.arange(len(batch))]
        y = batch + shift[:, None] * along
        if np.max(view.log_density(y) - fit.log_density(y)) > usual + _STICKY:
            return True
    return False


def lean_into_tails(fit: StudentMixture, x: Array, log_density: Array) -> StudentMixture:
    """The fit moved toward the draws `(chains, steps, d)` at which it is too low.

    Those hold little mass, so the likelihood neglects them, but they are where chains stick.
    """
    log_weights = log_density - fit.log_density(merge_chains(x)).reshape(log_density.shape)
    weights = np.exp(1.5 * np.clip(log_weights - np.median(log_weights), 0, _STICKY))
    halves = []
    for half in (0, 1):
        ends = weights[half::2].cumsum()
        rows = ends.searchsorted((np.arange(2048) + 0.5) / 2048 * ends[-1])
        halves.append(merge_chains(x[half::2])[rows])
    leaning, effective, freedom = np.array(halves), log_density.size / 4, 50
    if fit.size == 1:
        fit = student_fit.enriched(fit, leaning, effective, freedom)
    return student_fit.refit(fit, merge_chains(leaning), effective, freedom)
