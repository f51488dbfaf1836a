"""A Gaussian for the mass about a summit: Laplace's approximation or, where that is poor, a box."""

import numpy as np
from numpy.random import Generator

from mcframe.core.types import Array
from mcframe.mode_search.climb import DENSE_UP_TO, Summit
from mcframe.mode_search.curvature import Metric, extent
from mcframe.mode_search.landscape import Landscape
from mcframe.mode_search.modes import Mode
from mcframe.statistics import covariance_factors as roots

_DRAWS = 32  # that weigh a Gaussian
_RAYS = 4  # along which a wider component is looked for


def approximate(
    rng: Generator, land: Landscape, top: Summit | None, fullest: Summit | None
) -> Mode:
    """The Gaussian with the most mass, of those about a top and about a point on the way to it."""
    d, candidates = land.dimension, []
    z = rng.standard_normal((_DRAWS, d))
    for summit in (top, fullest):
        if summit is None:
            continue
        peak, metric = top or summit, summit.metric
        if not roots.is_sound(metric.root[0]):
            metric = Metric.diagonal(metric.widths())
        mode, scatter = _weighed(land, z, peak, summit.point, metric.root[0])
        if summit.regular and scatter < 1 + 0.1 * np.sqrt(d):
            return mode
        candidates.append(mode)
        # A box costs several evaluations for each coordinate, which with a gradient is a lot.
        if d <= (DENSE_UP_TO // 10 if land.view.has_gradient else DENSE_UP_TO):
            guess = metric if summit.regular else Metric.diagonal(metric.widths())
            middle, half = extent(land, summit.point[None], summit.height, guess)
            root = half.root[0] / np.sqrt(2)
            if roots.is_sound(root):
                candidates.append(_weighed(land, z, peak, middle[0], root)[0])
    return max(candidates, key=lambda mode: mode.log_mass)


def halo(rng: Generator, land: Landscape, mode: Mode, doublings: int) -> Mode | None:
    """A wide, low component under a narrow one, which has no peak of its own for a climb to find.

    It shows as a second hump in the mass at each distance, as the mode's Gaussian is widened.
    """
    d, factors = land.dimension, 2.0 ** np.arange(doublings + 1)
    z = rng.standard_normal((_RAYS // 2, d))
    z *= np.sqrt(d) / np.linalg.norm(z, axis=1, keepdims=True)
    offsets = roots.stretch(mode.root, np.vstack([z, -z]))
    factors = factors[factors * np.abs(offsets[:, land.mapped]).max(initial=0) < 10]
    heights = land.heights(mode.centre + factors[:, None, None] * offsets).mean(axis=1)
    masses = (
        heights + d * np.log(factors) + d / 2 * np.log(2 * np.pi * np.e) + roots.log_det(mode.root)
    )
    humps = (
        np.flatnonzero(
            masses[1:-1] > np.maximum(np.minimum.accumulate(masses)[:-2] + 1, masses[2:])
        )
        + 1
    )
    if not len(humps):
        return None
    best = humps[masses[humps].argmax()]
    return Mode(
        mode.centre, mode.root * factors[best], heights[best] + d / 2, masses[best], mode.peak
    )


def _weighed(
    land: Landscape, z: Array, peak: Summit, centre: Array, root: Array
) -> tuple[Mode, float]:
    """A mode, weighed by importance sampling; and the quartile range of the log weights.

    The upper quartile stands for their mean, which a single draw could decide.
    """
    log_q = -0.5 * np.vecdot(z, z) - 0.5 * len(centre) * np.log(2 * np.pi) - roots.log_det(root)
    log_weights = np.sort(land.heights(centre + roots.stretch(root, z)) - log_q)
    possible = log_weights[log_weights > log_weights[-1] - 1e6]
    mass = (
        possible[3 * len(possible) // 4] + np.log(len(possible) / len(z))
        if len(possible)
        else -np.inf
    )
    scatter = log_weights[3 * len(z) // 4] - log_weights[len(z) // 4]
    return Mode(centre, root, float(peak.height), float(mass), peak.point), float(scatter)
