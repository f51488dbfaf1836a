"""Sums, products and linear algebra, where JAX's namesake is missing, different or slow."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.special

from mcframe.targets.recording import calls, operations
from mcframe.targets.recording.rules.indexing import bin_count
from mcframe.targets.recording.rules.table import method, rule
from mcframe.targets.recording.selection import Selection
from mcframe.targets.recording.stand_in import Column, stand_in

_REDUCTIONS = {
    "add": np.sum,
    "multiply": np.prod,
    "maximum": np.max,
    "minimum": np.min,
    "logical_and": np.all,
    "logical_or": np.any,
}


def apply(function: Any, *args: Any, **kwargs: Any) -> Any:
    """A library's function of arguments that need not be stand-ins, or may lie in lists."""
    return calls.call(function, args, kwargs)


def _counted(array: Any) -> Any:
    """The elements that a sum takes in: pandas leaves out those that are missing."""
    array = calls.as_stand_in(array)
    is_missing = type(array) is Column and np.isnan(array.value)
    return Selection(array, ~np.isnan(array)) if np.any(is_missing) else array


@rule("numpy", "sum")
def _sum(a: Any, axis: Any = None, **options: Any) -> Any:
    a = _counted(a)
    if any(options.values()) or not (axis is None or a.ndim == 1):
        return NotImplemented
    a = a.filled(a.dtype.type(0)) if isinstance(a, Selection) else a
    return calls.noted(operations.SUM, [a], a.value.sum())


@rule("numpy", "mean")
def _mean(a: Any, axis: Any = None, **options: Any) -> Any:
    total = _sum(a := _counted(a), axis, **options)
    return total if total is NotImplemented else total / a.size


def _of_selection(function: Any, neutral: Any) -> Callable[..., Any]:
    def record(a: Any, *args: Any, **kwargs: Any) -> Any:
        is_simple = isinstance(a, Selection) and not (args or kwargs)
        return function(a.filled(neutral)) if is_simple else NotImplemented

    return record


for _name, _neutral in (
    ("any", False),
    ("all", True),
    ("prod", 1),
    ("max", -np.inf),
    ("min", np.inf),
):
    rule("numpy", _name)(_of_selection(getattr(np, _name), _neutral))


@rule("numpy", "dot")
@rule("ufunc", "matmul")
def _dot(a: Any, b: Any, **options: Any) -> Any:
    if hasattr(a, "tocoo"):
        return _sparse_product(a, b)
    a, b = calls.as_stand_in(a), calls.as_stand_in(b)
    if options or not a.ndim == b.ndim == 1:
        return NotImplemented
    if isinstance(a, Selection):
        return np.sum(a * b)
    return calls.noted(operations.DOT, [a, b], a.value @ b.value)


@rule("scipy.sparse", "_spbase.dot")
def _sparse_product(matrix: Any, x: Any) -> Any:
    entries, x = calls.plain(matrix).tocoo(), calls.as_stand_in(x)
    if x.ndim > 1:
        return apply(np.column_stack, [_sparse_product(matrix, each) for each in x.T])
    return bin_count(entries.row, x[entries.col] * entries.data, entries.shape[0])


@rule("numpy", "clip")
def _clip(a: Any, a_min: Any = None, a_max: Any = None, **named: Any) -> Any:
    low, high = named.get("min", a_min), named.get("max", a_max)
    a = a if low is None else apply(np.maximum, a, low)
    return a if high is None else apply(np.minimum, a, high)


@rule("numpy", "linspace")
def _linspace(start: Any, stop: Any, num: int = 50, endpoint: bool = True, **options: Any) -> Any:
    if options or np.ndim(calls.plain(start)) or np.ndim(calls.plain(stop)):
        return NotImplemented
    return start + (stop - start) * stand_in(np.linspace(0, 1, num, endpoint))


@rule("numpy", "polyval")
def _horner(p: Any, x: Any) -> Any:
    x = calls.as_stand_in(x)
    return functools.reduce(lambda total, each: total * x + each, calls.as_stand_in(p), 0.0)


@rule("numpy", "diff")
def _diff(a: Any, n: int = 1, axis: int = -1, **ends: Any) -> Any:
    if ends or n != 1:
        return NotImplemented
    a = np.moveaxis(calls.as_stand_in(a), axis, 0)
    return np.moveaxis(a[1:] - a[:-1], 0, axis)


@rule("numpy", "trapz")
@rule("scipy.integrate", "trapezoid")
def _trapezoid(*args: Any, **kwargs: Any) -> Any:
    return apply(np.trapezoid, *args, **kwargs)


@rule("scipy.integrate", "cumulative_trapezoid")
def _running_trapezoid(
    y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1, initial: Any = None
) -> Any:
    y = np.moveaxis(calls.as_stand_in(y), axis, -1)
    if x is not None:
        x = calls.as_stand_in(x)
        dx = np.diff(x if x.ndim == 1 else np.moveaxis(x, axis, -1))
    areas = np.cumsum(dx * (y[..., 1:] + y[..., :-1]) / 2, axis=-1)
    areas = areas if initial is None else np.concatenate([0 * areas[..., :1], areas], axis=-1)
    return np.moveaxis(areas, -1, axis)


@rule("ufunc_method", "reduce")
def _reduce(ufunc: Any, array: Any, axis: Any = 0, **options: Any) -> Any:
    if ufunc is np.logaddexp:
        return apply(scipy.special.logsumexp, array, axis=axis, **options)
    if (function := _REDUCTIONS.get(ufunc.__name__)) is None:
        return functools.reduce(ufunc, np.moveaxis(calls.as_stand_in(array), axis, 0))
    return apply(function, array, axis=axis, **options)


@rule("ufunc_method", "accumulate")
def _accumulate(ufunc: Any, array: Any, axis: int = 0) -> Any:
    if function := {"add": np.cumsum, "multiply": np.cumprod}.get(ufunc.__name__):
        return apply(function, array, axis=axis)
    first, *others = np.moveaxis(calls.as_stand_in(array), axis, 0)
    results = [first]
    for each in others:
        results.append(ufunc(results[-1], each))
    return apply(np.stack, results, axis=axis)


@rule("ufunc_method", "outer")
def _outer(ufunc: Any, a: Any, b: Any) -> Any:
    a, b = calls.as_stand_in(a), calls.as_stand_in(b)
    return ufunc(np.reshape(a, a.shape + (1,) * b.ndim), b)


@rule("ufunc_method", "reduceat")
def _reduce_at(ufunc: Any, array: Any, indices: Any) -> Any:
    starts = calls.as_stand_in(indices).pinned()
    pieces = np.split(calls.as_stand_in(array), starts)[1:]
    return apply(np.array, [ufunc.reduce(each) for each in pieces])


@rule("scipy.special", "logsumexp")
def _log_sum_exp(a: Any, axis: Any = None, b: Any = None, **options: Any) -> Any:
    a = calls.as_stand_in(a)
    if b is None or options.get("return_sign") or np.any(calls.as_stand_in(b).value <= 0):
        return NotImplemented
    return apply(scipy.special.logsumexp, a + apply(np.log, b), axis=axis, **options)


@rule("scipy.special", "comb")
def _combinations(n: Any, k: Any, *, exact: bool = False) -> Any:
    return apply(scipy.special.binom, n, k)


@rule("scipy.special", "factorial")
def _factorial(n: Any, exact: bool = False) -> Any:
    return apply(scipy.special.gamma, n + 1.0)


@rule("numpy.linalg", "multi_dot")
def _multi_dot(arrays: Any) -> Any:
    return functools.reduce(operator.matmul, map(calls.as_stand_in, arrays))


@rule("numpy.linalg", "norm")
@rule("scipy.linalg", "norm")
def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    if ord is not None:
        options = {"ord": ord, "axis": axis, "keepdims": keepdims}
        return calls.as_one_operation(np.linalg.norm, jnp.linalg.norm, (x,), options)
    # Unlike JAX's own, this has a derivative at 0, as on the diagonal of a table of distances.
    return np.sqrt(np.sum(np.abs(calls.as_stand_in(x)) ** 2, axis=axis, keepdims=keepdims))


@rule("scipy.linalg", "cho_factor")
def _cho_factor(a: Any, lower: bool = False, **options: Any) -> Any:
    root = np.linalg.cholesky(calls.as_stand_in(a))
    return root if lower else root.T, lower


@rule("scipy.linalg", "cho_solve")
def _cho_solve(c_and_lower: Any, b: Any, **options: Any) -> Any:
    factor, lower = c_and_lower
    root = factor if lower else calls.as_stand_in(factor).T
    return solve_lower(root, solve_lower(root, b), trans=1)


def solve_lower(root: Any, b: Any, trans: int = 0) -> Any:
    """The solution of a lower triangular system, or with `trans=1` of its transpose."""
    return apply(scipy.linalg.solve_triangular, root, b, lower=True, trans=trans)


@rule("scipy.linalg", "solve")
def _solve(a: Any, b: Any, *, transposed: bool = False, **hints: Any) -> Any:
    return apply(np.linalg.solve, calls.as_stand_in(a).T if transposed else a, b)


@rule("scipy.linalg", "eigh")
def _eigh(a: Any, b: Any = None, *, eigvals_only: bool = False) -> Any:
    if b is not None:
        root = apply(np.linalg.cholesky, b)
        a = solve_lower(root, solve_lower(root, a).T)
    if eigvals_only:
        return apply(np.linalg.eigvalsh, a)
    values, vectors = apply(np.linalg.eigh, a)
    return values, vectors if b is None else solve_lower(root, vectors, trans=1)


rule("scipy.linalg", "eigvalsh")(functools.partial(_eigh, eigvals_only=True))


@rule("scipy.linalg", "solve_discrete_lyapunov")
def _discrete_lyapunov(a: Any, q: Any, method: Any = None) -> Any:
    a, q = calls.as_stand_in(a), calls.as_stand_in(q)
    return np.linalg.solve(np.eye(q.size) - np.kron(a, a), np.ravel(q)).reshape(q.shape)


@rule("scipy.spatial", "cdist")
def _distances(a: Any, b: Any, metric: str = "euclidean") -> Any:
    if metric not in ("euclidean", "sqeuclidean"):
        return NotImplemented
    squares = np.sum((calls.as_stand_in(a)[:, None] - calls.as_stand_in(b)) ** 2, axis=2)
    return np.sqrt(squares) if metric == "euclidean" else squares


@rule("scipy.spatial", "pdist")
def _pair_distances(x: Any, metric: str = "euclidean") -> Any:
    table = _distances(x, x, metric)
    return table if table is NotImplemented else table[np.triu_indices(len(x), 1)]


@rule("scipy.spatial", "squareform")
def _square_form(x: Any) -> Any:
    if x.ndim == 2:
        return x[np.triu_indices(len(x), 1)]
    size = math.isqrt(2 * len(x)) + 1
    upper = stand_in(np.zeros((size, size)))
    upper[np.triu_indices(size, 1)] = x
    return upper + upper.T


@method("conj conjugate")
def _conjugate(array: Any) -> Any:
    return np.conjugate(array) if array.dtype.kind == "c" else array
