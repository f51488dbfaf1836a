"""A first guess at each coordinate's scale, from the density alone.

Tuning by acceptance rates changes a step about tenfold in a window, and cannot see a coordinate in
which steps are lost to rounding. This finds the order of magnitude at once, whatever it is.
"""

from collections.abc import Callable

import numpy as np

from mcframe.core.types import Array
from mcframe.evaluation.views import View

_TRUSTED = 3  # powers of ten by which a scale of 1 may be out, and be left for windows to mend
_FARTHEST = 150  # powers of ten; squares overflow beyond it
_ROUNDING = 16 * np.finfo(float).eps
_AT_ONCE = 256  # coordinates


def first_scales(view: View, position: Array) -> Array:
    """1 for each coordinate; or, where that is far out, its scale at the highest of the chains.

    A step is too long if the log density falls by 1 on both sides, and too short if it does not
    bend by that much. A slope alone, as far from the mass, is neither.
    """
    with view.probing():
        levels = view.log_density(position)
        chain, powers = int(np.argmax(levels)), np.zeros(position.shape[1])
        x, level = position[chain], levels[chain]

        def is_felt(columns: Array, powers: Array) -> Array:
            steps = np.zeros((len(columns), len(x)))
            steps[np.arange(len(columns)), columns] = 10.0**powers
            own = view.select(np.full(2 * len(columns), chain))
            falls = level - own.log_density(np.vstack([x + steps, x - steps])).reshape(2, -1)
            falls = np.minimum(falls, np.finfo(float).max / 4)
            rounding = _ROUNDING * (np.abs(falls).min(axis=0) + abs(level))
            change = np.where(powers < 0, falls.min(axis=0), np.abs(falls.sum(axis=0)))
            return np.asarray(change >= 1 + rounding)

        for start in range(0, len(x) if np.isfinite(level) else 0, _AT_ONCE):
            columns = np.arange(start, min(len(x), start + _AT_ONCE))
            powers[columns] = _threshold(is_felt, columns)
    return 10.0**powers


def scales_of_starts(position: Array) -> Array:
    """A guess for a noisy density, whose differences say nothing: the spread of the chains.

    Where they share one value, its size is all that is known, and 1 stands in for a size of 0.
    """
    spread = np.ptp(np.quantile(position, [0.25, 0.75], axis=0), axis=0)
    size = np.abs(position).max(axis=0)
    return np.where(spread > 0, spread, np.where(size > 0, size / 10, 1.0))


def _threshold(is_felt: Callable[[Array, Array], Array], columns: Array) -> Array:
    """The power at which `is_felt` turns true, by doubling then bisection; 0 if near or none."""
    edge = np.full(len(columns), float(_TRUSTED))
    side = np.where(is_felt(columns, -edge), -1, 1 - is_felt(columns, edge))
    near, far = edge.copy(), np.full(len(columns), np.inf)
    while len(rows := np.flatnonzero((side != 0) & (far - near > 0.5) & (near < _FARTHEST))):
        power = np.minimum(np.minimum(2 * near, (near + far) / 2), _FARTHEST)[rows]
        passed = is_felt(columns[rows], side[rows] * power) == (side[rows] > 0)
        far[rows[passed]], near[rows[~passed]] = power[passed], power[~passed]
    return np.where(far < np.inf, side * (near + 0.25), 0)
