"""Multiple testing: a verdict from many z scores, at a fixed rate of false alarms."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import bdtr, bdtrc, ndtri

from mcframe.core.types import Array

FALSE_ALARMS = 1e-5  # the most that a whole check may raise on a component that is right
# Of those, the part that goes to plain use, and the part that all further uses share.
PLAIN_ALARMS, FURTHER_ALARMS = 0.9 * FALSE_ALARMS, 0.1 * FALSE_ALARMS
FEWEST_DRAWS = 1000

# A sum of independent symmetric terms, over the root of the sum of their squares, has a tail at
# most this many times the normal's, however few the terms (Bentkus and Dzindzalieva 2015).
_TAIL_FACTOR = 3.18
_DOUBTFUL = 3.5
_REPEAT = 3  # a doubtful experiment is repeated with this many times the draws


class Score(NamedTuple):
    """A statistic that is about standard normal if the property `tests` holds."""

    z: float
    tests: str
    about: str


# Takes a multiple of its usual size. Each call uses new draws, and gives the same statistics.
Experiment = Callable[[int], Sequence[Score]]


def scores(terms: Array, tests: str, labels: Sequence[str], *, floor: float = 1e-6) -> list[Score]:
    """z = Σg / √(Σg² + floor), for each column of independent terms `(units, statistics)`."""
    terms = np.asarray(terms, dtype=float)
    z = terms.sum(axis=0) / np.sqrt((terms**2).sum(axis=0) + floor)
    return [Score(each, tests, label) for each, label in zip(z.tolist(), labels, strict=True)]


def binomial_z(count: int, trials: int, low: float, high: float) -> float:
    """The z with the exact tail of `count`, if its chance is from `low` to `high`. 0 within."""
    if count < low * trials:
        return float(min(0, ndtri(max(bdtr(count, trials, low), 1e-300))))
    if count > high * trials:
        return float(max(0, -ndtri(max(bdtrc(count - 1, trials, high), 1e-300))))
    return 0.0


def critical(alpha: float, tails: int) -> float:
    """The z that any of so many `tails` passes with a chance of at most `alpha`."""
    return float(-ndtri(alpha / (_TAIL_FACTOR * max(1, tails))))


def convict(experiments: Sequence[Experiment], alpha: float) -> list[Score]:
    """The scores that show a fault, worst first. Under the null, any do with chance `alpha`.

    Half of `alpha` goes to a first look at every score. The other half goes to the worst score
    alone, if it is doubtful, on new and more draws (after Gandy and Scott 2020).
    """
    results = [experiment(1) for experiment in experiments]
    pooled = [
        (score, which, index)
        for which, result in enumerate(results)
        for index, score in enumerate(result)
    ]
    pooled.sort(key=lambda each: -abs(each[0].z))
    limit = critical(alpha / 2, 2 * len(pooled))
    proven = [score for score, _, _ in pooled if abs(score.z) > limit]
    if proven or not pooled or abs(pooled[0][0].z) < _DOUBTFUL:
        return proven
    suspect, which, index = pooled[0]
    again = experiments[which](_REPEAT)[index]
    return [again] if again.z * np.sign(suspect.z) > critical(alpha / 2, 1) else []
