"""The largest terms of a streamed mean, from which its tail is judged.

A batch's mean dilutes an outlier, so a tail that is only just too heavy would not show in those.
"""

import math

import numpy as np

from mcframe.core.types import Array
from mcframe.estimators.tails import ENOUGH_TERMS
from mcframe.statistics.pareto import hill_shape, tail_length, tail_shape

_MOST, _FEWEST, _NUMBERS = 2048, 64, 2**16  # for each column, and in all
_SPARSE = 16  # runs of draws for each extreme, so that two extremes seldom share a run


def with_extremes(largest: Array | None, terms: Array, centres: Array, draws: int) -> Array:
    """The largest distances `(columns, m)` from `centres`, now that `terms` make so many `draws`.

    There are none if the columns are too many.
    """
    most = min(_MOST, _NUMBERS // len(terms))
    if most < _FEWEST:
        return np.empty((len(terms), 0))
    starts = np.arange(0, terms.shape[1], max(1, draws // (_SPARSE * most)))
    highs, lows = (each.reduceat(terms, starts, axis=1) for each in (np.maximum, np.minimum))
    sizes = np.maximum(highs - centres[:, None], centres[:, None] - lows)
    sizes = sizes if largest is None else np.concatenate([largest, sizes], axis=1)
    return sizes if sizes.shape[1] <= most else np.partition(sizes, -most, axis=1)[:, -most:]


def shape_of_extremes(largest: Array, norm: float, draws: int, share: float) -> float:
    """`ruling_shape` of so many terms, from the largest and the root of all their squares."""
    if not (len(largest) and 0 < norm < math.inf):
        return -math.inf
    if share > ENOUGH_TERMS * np.sum((largest / norm) ** 4):
        return -math.inf
    length = min(tail_length(draws), len(largest) - 1)
    shape = tail_shape(largest, length)
    return min(shape, hill_shape(largest, length)) if shape > 0 else shape
