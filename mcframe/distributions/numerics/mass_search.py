"""Finding where a density of one variable has its mass, with no hint of place or scale."""

from collections.abc import Callable

import numpy as np

from mcframe.core.errors import InputError
from mcframe.core.types import Array

OnLine = Callable[[Array], Array]

_MOST_PEAKS, _ZOOMS, _ZOOM_POINTS = 32, 24, 9
# These are powers of ten. `_RANGE` is the range of floats. A grid is dense within `_DENSE` of the
# unit, and extends to `_REACH`. The unit is looked for in steps of `_STRIDE` up to `_FARTHEST`,
# where squares do not yet overflow.
_RANGE, _DENSE, _REACH, _FARTHEST, _STRIDE = 300, 12, 60, 150, 6
_FLAT = 0.1  # a bracket is on top of its peak when the log density varies less than this in it


def unit_of(log_mass: Callable[[Array, Array], Array], low: float, high: float) -> float:
    """The power of ten of the distance, from 0 or a bound, at which most of the mass lies.

    `log_mass` takes sorted points and those distances. Formulas overflow far out, so it is asked
    there only if the mass is not found nearer.
    """
    anchors = _anchors(low, high)
    nearest = _REACH + np.log10(np.abs(anchors).max(initial=1.0))
    for farthest in (nearest, max(nearest, _FARTHEST)):
        x = _around(np.arange(-_RANGE, min(farthest, _RANGE), _STRIDE), low, high)
        distances = np.abs(x[:, None] - anchors).min(axis=1)
        masses = log_mass(x, distances)
        if not np.any(masses > -np.inf):
            return 0.0
        # Far below the scale, rounding makes the masses tie.
        unit = float(np.log10(distances[masses == np.nanmax(masses)].max()))
        if unit < farthest - _DENSE:
            break
    return round(unit / _STRIDE) * _STRIDE


def _anchors(low: float, high: float) -> Array:
    """The points from which distances are measured: 0 and each finite bound."""
    return np.array([each for each in {low, 0.0, high} if np.isfinite(each)])


def _around(powers: Array, low: float, high: float) -> Array:
    """Sorted points within the bounds, at distances of 10^`powers` on both sides of each anchor."""
    x = np.unique(np.add.outer(_anchors(low, high), np.outer([-1, 1], 10.0**powers)))
    return np.asarray(x[(x > low) & (x < high)])


def grid(low: float, high: float, per_decade: int, unit: float) -> Array:
    """Points inside (low, high), at every distance from 0 and each bound; densely near 10^unit."""
    powers = np.concatenate(
        [
            np.linspace(-_RANGE, unit - _DENSE, 3 * per_decade, endpoint=False),
            unit + np.linspace(-_DENSE, _DENSE, 2 * _DENSE * per_decade, endpoint=False),
            np.linspace(unit + _DENSE, max(unit, 0) + _REACH, 3 * per_decade),
        ]
    )
    parts = [_around(powers[np.abs(powers) <= _RANGE], low, high)]
    if np.isfinite(high - low):
        parts.append(np.linspace(low, high, 10 * per_decade + 1))
    x = np.unique(np.concatenate(parts))
    result: Array = x[(x > low) & (x < high)]
    return result


def scan(log_density: OnLine, low: float, high: float, per_decade: int) -> tuple[Array, Array]:
    """Sorted points that show every peak that a grid can find, and the log density at them."""
    unit = unit_of(lambda x, far: _without_overflow(log_density, x) + np.log(far), low, high)
    x = grid(low, high, per_decade, unit)
    h = _without_overflow(log_density, x)
    if not np.any(h > -np.inf):
        if per_decade < 100:
            return scan(log_density, low, high, 100)
        raise InputError(
            f"The density is 0 or NaN at all of {len(x):,} points tried from {low} to {high}. "
            "Give the bounds of its support, and compute it in log space."
        )
    _require_proper(x, h, low, high)
    padded = np.concatenate([[-np.inf], h, [-np.inf]])
    peaks = np.flatnonzero((h > padded[:-2]) & (h >= padded[2:]))
    peaks = peaks[np.argsort(-h[peaks], kind="stable")[:_MOST_PEAKS]]
    brackets = x[np.maximum(peaks - 1, 0)], x[np.minimum(peaks + 1, len(x) - 1)]
    more, heights = _zoom(log_density, *brackets)
    x, first = np.unique(np.concatenate([x, *more]), return_index=True)
    return x, np.concatenate([h, *heights])[first]


def _without_overflow(log_density: OnLine, x: Array) -> Array:
    """The log density, and `-inf` at far points where Python's own `math.exp` raises."""
    try:
        return log_density(x)
    except OverflowError:
        if len(x) == 1:
            return np.array([-np.inf])
        return np.concatenate([_without_overflow(log_density, y) for y in np.array_split(x, 2)])


def _zoom(log_density: OnLine, left: Array, right: Array) -> tuple[list[Array], list[Array]]:
    """The points met, and their heights, in narrowing each bracket to its highest point."""
    met, heights = [], []
    for _ in range(_ZOOMS):
        x = np.linspace(left, right, _ZOOM_POINTS, axis=1)
        h = _without_overflow(log_density, x.ravel()).reshape(x.shape)
        met.append(x.ravel())
        heights.append(h.ravel())
        rows = np.flatnonzero(h.max(axis=1) > h.min(axis=1) + _FLAT)
        if not len(rows):
            break
        best = h[rows].argmax(axis=1)
        left = x[rows, np.maximum(best - 1, 0)]
        right = x[rows, np.minimum(best + 1, _ZOOM_POINTS - 1)]
    return met, heights


def _require_proper(x: Array, h: Array, low: float, high: float) -> None:
    """Refuse a density that still has mass at the farthest, or the nearest, scale tried."""
    for end, bound in ((0, low), (-1, high)):
        with np.errstate(divide="ignore"):
            mass = h + np.log(np.abs(x - (bound if np.isfinite(bound) else 0)))
        # Beside a bound other than 0, floats come no nearer than one part in 1e16.
        if mass[end] >= mass.max() - (20 if bound == 0 or np.isinf(bound) else 9):
            raise InputError(
                f"The density has no finite integral: toward {bound} it does not fall fast enough "
                f"(its log is {h[end]:.6g} at {x[end]:.6g}). Check its sign, give the bounds of "
                "its support, and shift a sharp pole to 0, where floats are dense."
            )
