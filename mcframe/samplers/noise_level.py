"""Measuring the noise of a `NoisyPosterior`, by estimates that no draw keeps."""

import numpy as np
from numpy.random import Generator

from mcframe.core import points
from mcframe.core.types import Array, Points
from mcframe.evaluation.evaluator import Evaluator
from mcframe.targets.noisy_evaluator import NoisyEvaluator

NO_SEARCH = {"search": "not made: the density is noisy"}  # for a trace's info
REMEDY = "Average more simulations or particles in each estimate, until its log has an sd of 1."
_POINTS, _REPEATS = 32, 4  # which give an sd to within about 7%
_SHORT = 1e-6  # of the distance between draws: too short to change the density
_OUTSKIRTS = 96  # points, each of which is estimated twice
_SUSPECTS, _SECOND_LOOK = 8, 24  # the noisiest of those, and their further estimates
_HIDING = 3.0  # an sd of the log estimate, at which a typical estimate is 1% of its mean
_FEWEST_HIDDEN = 2  # points, as one could be chance


def examine_noise(
    rng: Generator, evaluator: NoisyEvaluator, x: Points
) -> tuple[float, tuple[str, ...]]:
    """The sd of the log estimate at draws `x`, and warnings of faults that draws cannot show."""
    noise, level = _noise_among(rng, evaluator, x)
    faults = []
    if place := _hidden_mass(rng, evaluator, x, noise, level):
        faults.append(
            f"The estimate of the likelihood is far noisier beside the draws than among them: "
            f"{place}. Most estimates there are much too low, so the mass of that region may be "
            f"missed. {REMEDY}"
        )
    if noise == 0 and evaluator.ignores_generator(points.take(x, slice(1))):
        faults.append(
            "The log_likelihood of this NoisyPosterior ignores rng and repeats itself. If it seeds "
            "a generator of its own, the result is wrong: draw from rng instead. If it is exact, "
            "use mc.Posterior."
        )
    return noise, tuple(faults)


def _noise_among(rng: Generator, evaluator: Evaluator, x: Points) -> tuple[float, float]:
    """The sd of the log estimate at `x`, and a log density that most of them exceed."""
    estimates = _repeated(evaluator, _displaced(rng, evaluator, x, _POINTS, _SHORT), _REPEATS)
    mean, variance = _moments(estimates)
    # An estimate that is 0 with chance 1 - p has its mean square raised by 1 / p, as that of a
    # log-normal one is by exp(σ²).
    share = max(1, np.isfinite(estimates).sum()) / estimates.size
    pooled = variance[known].mean() if (known := np.isfinite(variance)).any() else 0.0
    level = np.quantile(mean[known] + pooled / 2, 0.1) if known.any() else np.inf
    return float(np.sqrt(pooled - np.log(share))), float(level)


def _hidden_mass(
    rng: Generator, evaluator: Evaluator, x: Points, noise: float, level: float
) -> str:
    """A place just beyond the draws `x` where noise could hide a density of `level`, or "".

    With normal noise of sd σ in the log, a typical estimate is too low by the factor exp(σ² / 2).
    Where σ is large chains therefore see a wall, agree with each other, and are all wrong.
    """
    if not evaluator.space.continuous:
        return ""
    beyond = _displaced(rng, evaluator, x, _OUTSKIRTS, 1.0)
    limit = max(_HIDING, 2 * noise)
    first = _repeated(evaluator, beyond, 2)
    gap = np.nan_to_num(np.ptp(first, axis=1), nan=0, posinf=0)
    # Far out in a tail the noise is often huge, and hides nothing. So the highest come first.
    rows = np.flatnonzero(gap > limit)
    rows = rows[np.argsort(-first[rows].max(axis=1))][:_SUSPECTS]
    if len(rows) < _FEWEST_HIDDEN:
        return ""
    suspects = points.take(beyond, rows)
    mean, variance = _moments(_repeated(evaluator, suspects, _SECOND_LOOK))
    highest = variance * (1 + np.sqrt(2 / _SECOND_LOOK))  # within its standard error
    hidden = (variance > limit**2) & (mean + highest / 2 > level)
    if np.count_nonzero(hidden) < _FEWEST_HIDDEN:
        return ""
    row = int(np.argmax(hidden))
    return f"its log has an sd of {np.sqrt(variance[row]):.2g} at {points.describe(suspects, row)}"


def _displaced(rng: Generator, evaluator: Evaluator, x: Points, n: int, reach: float) -> Points:
    """`n` of the points, each moved by about `reach` times the spread of them all."""
    space, count = evaluator.space, points.count(x)
    rows = np.arange(n) % count
    if not space.continuous:
        return points.take(x, rows)
    u = space.unconstrain(x)
    start, end = u[rng.integers(count, size=(2, n))]
    return space.constrain(u[rows] + reach * (end - start + _SHORT * u[rows]) / np.sqrt(2))[0]


def _repeated(evaluator: Evaluator, x: Points, repeats: int) -> Array:
    """Independent log estimates `(n, repeats)` at each point."""
    with evaluator.tally.probing():
        return np.column_stack([evaluator.log_density(x) for _ in range(repeats)])


def _moments(estimates: Array) -> tuple[Array, Array]:
    """Each row's mean and variance, without the estimates of 0. NaN where there are too few."""
    finite = np.isfinite(estimates)
    count, top = finite.sum(axis=1), estimates.max(axis=1)
    offsets = np.where(finite, estimates - top[:, None], 0)
    mean = offsets.sum(axis=1) / count
    squares = np.where(finite, offsets - mean[:, None], 0) ** 2
    return top + mean, np.where(count > 1, squares.sum(axis=1) / (count - 1), np.nan)
