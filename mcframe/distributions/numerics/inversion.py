"""A quantile function from a CDF, by SciPy's Hermite interpolation (Hörmann and Leydold 2003)."""

import itertools
import warnings
from types import SimpleNamespace

import numpy as np

from mcframe.core.errors import InputError
from mcframe.core.types import Array
from mcframe.distributions.numerics.mass_search import OnLine, grid, unit_of

RESOLUTION = 1e-10  # the error allowed in u, where floats are dense enough for it
_ATOM, _MOST_CALLS = 1e-4, 20_000
_LEVELS = np.concatenate([10.0 ** np.arange(-11, -1), np.linspace(0.031, 0.5, 16, endpoint=False)])
_LEVELS = np.concatenate([_LEVELS, 1 - _LEVELS[::-1]])


def bisect(function: OnLine, levels: Array, left: Array, right: Array) -> Array:
    """For each level, the least point in its bracket where a rising function reaches it."""
    for _ in range(64):
        middle = left + (right - left) / 2
        reached = function(middle) >= levels
        left, right = np.where(reached, left, middle), np.where(reached, middle, right)
    return right


def nodes_of_cdf(cdf: OnLine, low: float, high: float) -> tuple[Array, Array]:
    """Points across the support and a user's CDF at them, which must rise from 0 to 1."""

    def log_mass(x: Array, distances: Array) -> Array:
        # Where the CDF has not risen at all the masses tie at 0, and the search takes the farthest
        # of them.
        rises = np.fmax(np.diff(cdf(x)), 0)
        return np.asarray(np.maximum(np.append(rises, 0), np.append(0, rises)))

    x = grid(low, high, 20, unit_of(log_mass, low, high))
    x = np.unique(np.append(x, [a for a in (low, 0, high) if np.isfinite(a) and low <= a <= high]))
    u = cdf(x)
    # A formula such as exp(x) / (1 + exp(x)) overflows far out, where nothing is left.
    x, u = x[~np.isnan(u)], u[~np.isnan(u)]
    advice = "Check it, and give support=(low, high) if its formula holds only there."
    if not len(u) or abs(u[0]) > 1e-8 or abs(u[-1] - 1) > 1e-8:
        ends = f"{u[0]:.6g} at {x[0]:.6g} and {u[-1]:.6g} at {x[-1]:.6g}" if len(u) else "NaN"
        raise InputError(f"A cdf must rise from 0 to 1, and this one is {ends}. {advice}")
    if (falls := np.flatnonzero(np.diff(u) < -1e-9)).size:
        i = falls[0]
        raise InputError(
            f"A cdf must never fall, and this one is {u[i]:.9g} at {x[i]:.6g} and {u[i + 1]:.9g} "
            f"at {x[i + 1]:.6g}. {advice}"
        )
    return x, np.maximum.accumulate(u)


def invert(cdf: OnLine, pdf: OnLine | None, nodes: Array, below: Array) -> OnLine:
    """The inverse of `cdf`, which is `below` at `nodes`. With no `pdf`, slopes are measured."""

    def brackets(u: Array) -> tuple[Array, Array]:
        cells = np.clip(np.searchsorted(below, u), 1, len(nodes) - 1)
        return nodes[cells - 1], nodes[cells]

    left, right = brackets(_LEVELS)
    marks = np.unique(bisect(cdf, _LEVELS, left, right))
    if pdf is None and np.max(cdf(marks) - cdf(np.nextafter(marks, -np.inf))) > _ATOM:
        # Interpolation would smear the jumps of a discrete distribution.
        return lambda u: bisect(cdf, u, *brackets(u))
    if len(marks) < 3:
        raise InputError(
            f"Nearly all the mass is at {marks}. For a discrete distribution use Empirical; "
            "otherwise rescale the variable."
        )
    low = left[0] if cdf(marks[:1])[0] > RESOLUTION else marks[0]
    gaps = np.diff(marks)
    grain = np.diff(cdf(marks)) / gaps * np.spacing(np.abs(marks[1:]))
    resolution = float(np.clip(8 * np.median(grain), RESOLUTION, 1e-5))

    def slope(x: Array) -> Array:
        gap = gaps[np.clip(np.searchsorted(marks, x) - 1, 0, len(gaps) - 1)]
        ends = np.clip(x + 1e-4 * gap * np.array([-1, 1]), nodes[0], nodes[-1])
        result: Array = np.maximum(np.diff(cdf(ends)), 0) / np.diff(ends)
        return result

    # A function with much rounding error of its own can be followed only more coarsely.
    for tried in np.unique(np.minimum(resolution * np.array([1, 1e3, 1e5]), 1e-5)):
        if inverse := _hermite(cdf, pdf or slope, np.append(low, marks[1:]), tried):
            return inverse
    raise InputError(
        f"SciPy could not invert the CDF between {low:.6g} and {marks[-1]:.6g}: it is too rough "
        "or noisy. Give the quantile function, or use Rejection."
    )


class _TooManyCallsError(Exception):
    """Ends SciPy's set-up, which would follow noise for minutes."""


def _hermite(cdf: OnLine, pdf: OnLine, marks: Array, resolution: float) -> OnLine | None:
    """SciPy's interpolation through `marks`, or None if it cannot reach `resolution`."""
    from scipy.stats.sampling import NumericalInverseHermite, UNURANError

    calls = itertools.count()
    # UNU.RAN has absolute limits, so it works in a unit that costs no rounding: a power of 2.
    unit = 2.0 ** np.round(np.log2(np.median(np.diff(marks))))

    def one_cdf(x: float) -> float:
        if next(calls) > _MOST_CALLS:
            raise _TooManyCallsError
        return min(1.0, max(0.0, float(cdf(np.array([x * unit]))[0])))

    def one_pdf(x: float) -> float:
        return float(np.nan_to_num(pdf(np.array([x * unit]))[0] * unit))

    try:
        with warnings.catch_warnings():
            # It warns of each jump and pole, where it is as exact as floats allow.
            warnings.simplefilter("ignore", RuntimeWarning)
            inverse = NumericalInverseHermite(
                SimpleNamespace(cdf=one_cdf, pdf=one_pdf),
                domain=(marks[0] / unit, marks[-1] / unit),
                u_resolution=resolution,
                construction_points=marks[1:-1] / unit,
                random_state=np.random.default_rng(0),
            )
    except (UNURANError, _TooManyCallsError):
        return None
    # SciPy refuses a read-only array, so it is given a copy.
    return lambda u: np.clip(inverse.ppf(np.array(u)) * unit, marks[0], marks[-1])
