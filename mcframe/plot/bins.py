"""The range and the bins of a histogram of weighted draws."""

import numpy as np

from mcframe.core.types import Array
from mcframe.estimators.quantile import quantiles
from mcframe.plot.selection import Column
from mcframe.statistics.resampling import kish

_MOST_VALUES = 80  # whole numbers that may each have a bin


def is_whole(column: Column) -> bool:
    """Whether the draws are whole numbers, of a size at which that means something."""
    values = column.values[column.weights > 0]
    return bool(np.all(values == np.round(values)) and np.abs(values).max() < 2**40)


def edges(column: Column, most: int = 60) -> Array:
    """Bins over all but the far tails, which would otherwise squeeze the rest into one."""
    least, low, high, greatest = quantiles(
        column.values, [5e-4, 0.02, 0.98, 0.9995], column.weights
    )
    start, end = max(least, low - (high - low) / 2), min(greatest, high + (high - low) / 2)
    if is_whole(column):
        if greatest - least < _MOST_VALUES:
            start, end = least, greatest
        width = np.ceil((end - start + 1) / _MOST_VALUES)
        return np.arange(np.floor(start) - 0.5, end + width, width)
    count = int(np.clip(2 * kish(column.weights) ** (1 / 3), 10, most))
    # Draws that are constant, or as good as, still need bins of some width.
    margin = 0 if end - start > 1e-12 * abs(start) else abs(start) / 10 or 1
    return np.linspace(start - margin, end + margin, count + 1)


def shares(column: Column, bins: Array) -> Array:
    """The weight in each bin."""
    kept = column.weights > 0
    return np.histogram(column.values[kept], bins, weights=column.weights[kept])[0]


def joint_shares(x: Column, y: Column, bins: tuple[Array, Array]) -> Array:
    """The weight in each cell, with `y` along the first axis, as an image has it."""
    kept = (x.weights > 0) & (y.weights > 0)
    return np.histogram2d(x.values[kept], y.values[kept], bins, weights=x.weights[kept])[0].T
