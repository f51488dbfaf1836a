"""SciPy's interpolation, quadrature, and filters.

Most are linear in their data. Their matrix is found by applying them to the identity, so that every
option keeps its meaning.
"""

import functools
import importlib
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mcframe.targets.recording import calls
from mcframe.targets.recording.rules.arithmetic import apply
from mcframe.targets.recording.rules.table import rule
from mcframe.targets.recording.stand_in import stand_in
from mcframe.targets.recording.tape import UnrecordableError

_GAUSS = np.polynomial.legendre.leggauss(32)
_LONGEST = 3000  # data, whose matrix takes 72 MB


def _linear(function: Callable[[Any], Any], data: Any) -> Any:
    """A function of a vector that is linear in it, but for a constant."""
    data = calls.as_stand_in(data)
    if data.ndim != 1 or len(data) > _LONGEST:
        raise UnrecordableError(f"SciPy is given an array of shape {data.shape} that varies")
    constant = np.asarray(function(np.zeros(len(data))))
    matrix = np.stack([function(each) - constant for each in np.eye(len(data))], axis=-1)
    return (matrix @ data + constant)[()]


def _linear_in_first(home: str, name: str) -> Callable[..., Any]:
    def record(data: Any, *args: Any, **kwargs: Any) -> Any:
        if calls.varies(args) or calls.varies(kwargs):
            return NotImplemented
        function = getattr(importlib.import_module(home), name)
        return _linear(lambda each: function(each, *calls.plain(args), **calls.plain(kwargs)), data)

    return record


for _home, _names in (
    ("scipy.integrate", "simpson cumulative_simpson romb"),
    ("scipy.ndimage", "gaussian_filter1d gaussian_filter uniform_filter1d convolve1d"),
    ("scipy.signal", "savgol_filter detrend"),
):
    for _name in _names.split():
        rule(_home, _name)(_linear_in_first(_home, _name))


class _Curve:
    """An interpolant through values that vary, at fixed places."""

    def __init__(self, name: str, x: Any, y: Any, *args: Any, **kwargs: Any) -> None:
        kind = getattr(importlib.import_module("scipy.interpolate"), name)
        self._through: Callable[[Any], Any] = lambda values: kind(
            calls.plain(x), values, *calls.plain(args), **kwargs
        )
        self._x, self._y, kwargs = x, y, calls.plain(kwargs)
        self._is_broken_line = name == "interp1d" and not args and kwargs.get("kind") in _LINES

    def __call__(self, at: Any, *args: Any, **kwargs: Any) -> Any:
        if not calls.varies([self._x, at]):
            at = calls.plain(at)
            return _linear(lambda values: self._through(values)(at, *args, **kwargs), self._y)
        if not self._is_broken_line:
            raise UnrecordableError("both the values of a spline and its places vary")
        return _broken_line(self._through(calls.plain(self._y)), self._x, self._y, at)


_LINES = None, "linear"
for _name in [
    "interp1d",
    "CubicSpline",
    "make_interp_spline",
    "InterpolatedUnivariateSpline",
    "BSpline",
]:
    rule("scipy.interpolate", _name)(functools.partial(_Curve, _name))


def _piece(breaks: Any, at: Any) -> Any:
    return apply(np.searchsorted, calls.as_stand_in(breaks)[1:-1], at, side="right")


def _with_ends(curve: Any, x: Any, at: Any, values: Any) -> Any:
    """`values`, with what an `interp1d` gives beyond its ends."""
    if isinstance(fill := curve.fill_value, str):
        return values
    below, above = (np.nan,) * 2 if curve.bounds_error else np.broadcast_to(fill, 2)
    return apply(np.where, at < x[0], below, apply(np.where, at > x[-1], above, values))


def _broken_line(curve: Any, x: Any, y: Any, at: Any) -> Any:
    x, y, at = map(calls.as_stand_in, (x, y, at))
    i = _piece(x, at)
    return _with_ends(curve, x, at, y[i] + (at - x[i]) * (y[i + 1] - y[i]) / (x[i + 1] - x[i]))


@rule("scipy.interpolate", "PPoly.__call__ _PPolyBase.__call__")
def _piecewise_polynomial(curve: Any, at: Any, nu: int = 0, extrapolate: Any = None) -> Any:
    curve, at = calls.plain(curve).derivative(nu), calls.as_stand_in(at)
    if (beyond := curve.extrapolate if extrapolate is None else extrapolate) == "periodic":
        at = curve.x[0] + (at - curve.x[0]) % (curve.x[-1] - curve.x[0])
    i = _piece(curve.x, at)
    offset = at - stand_in(curve.x)[i]
    values = functools.reduce(lambda sum_, row: sum_ * offset + stand_in(row)[i], curve.c, 0.0)
    inside = (at >= curve.x[0]) & (at <= curve.x[-1])
    return values if beyond else apply(np.where, inside, values, np.nan)


@rule("scipy.interpolate", "BSpline.__call__ UnivariateSpline.__call__")
def _spline(curve: Any, at: Any, nu: int = 0) -> Any:
    from scipy.interpolate import BSpline, PPoly

    curve = calls.plain(curve)
    curve = BSpline(*curve._eval_args) if hasattr(curve, "_eval_args") else curve  # noqa: SLF001
    breaks = np.unique(curve.t[curve.k : len(curve.t) - curve.k])
    # These are Taylor's coefficients. `PPoly.from_spline` crashes above the fifth degree.
    rows = [curve(breaks[:-1], order) / math.factorial(order) for order in range(curve.k, -1, -1)]
    return _piecewise_polynomial(PPoly(rows, breaks, curve.extrapolate), at, nu)


@rule("scipy.interpolate", "_Interpolator1D.__call__")
def _interpolated(curve: Any, at: Any) -> Any:
    from scipy.interpolate import make_interp_spline

    curve = calls.plain(curve)
    if type(curve).__name__ != "interp1d":
        return NotImplemented
    if (spline := getattr(curve, "_spline", None)) is None:
        return _broken_line(curve, curve.x, curve.y, at)
    same = make_interp_spline(curve.x, curve.y, spline.k)
    return _with_ends(curve, curve.x, at, _spline(same, at))


@rule("scipy.interpolate", "RegularGridInterpolator.__call__")
def _on_a_grid(grid: Any, xi: Any) -> Any:
    grid = calls.plain(grid)
    if grid.method != "linear" or not (
        grid.bounds_error or grid.fill_value is None or np.isnan(grid.fill_value)
    ):
        raise UnrecordableError("only linear interpolation on a grid is known, with no fill value")
    at = (
        apply(np.broadcast_arrays, *xi)
        if type(xi) is tuple
        else np.moveaxis(np.atleast_2d(calls.as_stand_in(xi)), -1, 0)
    )
    table, corners, total = stand_in(np.array(grid.values)), [], 0.0
    for axis, x in zip(map(stand_in, map(np.array, grid.grid)), at, strict=True):
        i = _piece(axis, x)
        share = (x - axis[i]) / (axis[i + 1] - axis[i])
        if grid.bounds_error or grid.fill_value is not None:
            share = apply(np.where, (share < 0) | (share > 1), np.nan, share)
        corners.append([(i, 1 - share), (i + 1, share)])
    for corner in itertools.product(*corners):
        places, shares = zip(*corner, strict=True)
        weight = calls.as_stand_in(math.prod(shares))
        total = total + table[places] * weight.reshape(
            weight.shape + (1,) * (table.ndim - len(places))
        )
    return total


@rule("scipy.integrate", "quad", always=True)
def _integral(func: Any, a: Any, b: Any, args: Any = (), **options: Any) -> Any:
    """A fixed rule for SciPy's adaptive one. Where it falls short, the record fails its check."""
    args = args if type(args) is tuple else (args,)
    is_finite = np.isfinite(calls.plain([a, b])).all()
    inside = (a + b) / 2 if is_finite else np.clip(0.5, *calls.plain([a + 0.5, b - 0.5]))
    if not calls.varies([a, b, func(inside, *args)]):
        return (
            NotImplemented
            if calls.varies(args)
            else calls.really(_scipy_quad(), (func, a, b, args), options)
        )
    if not is_finite or options.keys() - {"epsabs", "epsrel", "limit"}:
        raise UnrecordableError("quad is known only between finite limits, and with no weight")
    nodes, weights = _GAUSS
    heights = [func(a + (b - a) * ((1 + each) / 2), *args) for each in nodes]
    return (b - a) * apply(np.dot, heights, weights / 2), 0.0


def _scipy_quad() -> Any:
    return importlib.import_module("scipy.integrate").quad


@rule("scipy.signal", "lfilter")
def _filter(b: Any, a: Any, x: Any, axis: int = -1, zi: Any = None) -> Any:
    b, a = (np.atleast_1d(calls.as_stand_in(each)) for each in (b, a))
    order = max(len(a), len(b)) - 1
    b, a = (np.pad(each / a[0], (0, order + 1 - len(each))) for each in (b, a))
    if (x := calls.as_stand_in(x)).ndim != 1 or not order:
        return NotImplemented
    state, results = stand_in(np.zeros(order)) if zi is None else calls.as_stand_in(zi), []
    for each in x:  # The transposed direct form, which is SciPy's too.
        results.append(b[0] * each + state[0])
        state = np.append(state[1:], 0.0) + b[1:] * each - a[1:] * results[-1]
    return apply(np.array, results) if zi is None else (apply(np.array, results), state)
