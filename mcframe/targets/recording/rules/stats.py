"""The distributions of `scipy.stats`.

A family defines its standard form in methods such as `_logpdf`, which are mostly plain NumPy. Those
are recorded as they are. The shift, the scale and the checks around them are written again here,
because SciPy's own pick out the valid elements, whose number may vary.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from mcframe.targets.recording import calls, operations
from mcframe.targets.recording.rules.arithmetic import apply, solve_lower
from mcframe.targets.recording.rules.table import rule
from mcframe.targets.recording.stand_in import StandIn

_LOG_TWO_PI = np.log(2 * np.pi)
# What each method gives below the support and above it.
_BEYOND = {
    **dict.fromkeys(["logpdf", "logpmf"], (-np.inf, -np.inf)),
    **dict.fromkeys(["pdf", "pmf"], (0.0, 0.0)),
    "cdf": (0.0, 1.0),
    "sf": (1.0, 0.0),
    "logcdf": (-np.inf, 0.0),
    "logsf": (0.0, -np.inf),
}


def _log_mass(a: Any, b: Any) -> Any:
    """log(Φ(b) - Φ(a)), which is computed in the lower tail."""
    low, high = _choose(a > 0, -b, a), _choose(a > 0, -a, b)
    far, near = (special.log_ndtr(np.clip(each, -1e5, 1e5)) for each in (low, high))
    return near + np.log1p(-np.exp(far - near))


def _student(x: Any, df: Any) -> Any:
    constant = special.gammaln((df + 1) / 2) - special.gammaln(df / 2) - np.log(df * np.pi) / 2
    return constant - (df + 1) / 2 * np.log1p(x * x / df)


# Where SciPy's own method is compiled code, or has branches that depend on the parameters.
_FORMULAS: dict[str, Callable[..., Any]] = {
    "t.logpdf": _student,
    "cauchy.logpdf": lambda x: -np.log(np.pi) - np.log1p(x * x),
    "cauchy.cdf": lambda x: np.arctan2(1, -x) / np.pi,
    "cauchy.sf": lambda x: np.arctan2(1, x) / np.pi,
    "laplace.logpdf": lambda x: -np.abs(x) - np.log(2),
    "uniform.logpdf": lambda x: 0 * x,
    "truncnorm.logpdf": lambda x, a, b: -(x * x + _LOG_TWO_PI) / 2 - _log_mass(a, b),
    "truncnorm.cdf": lambda x, a, b: np.exp(_log_mass(a, x) - _log_mass(a, b)),
    "skewnorm.logpdf": lambda x, a: np.log(2) - (x * x + _LOG_TWO_PI) / 2 + special.log_ndtr(a * x),
}


def _choose(condition: Any, chosen: Any, other: Any) -> Any:
    """`np.where`, for branches that are finite or constant wherever they are not used."""
    if not calls.varies(condition) and np.all(calls.plain(condition)):
        shape = np.broadcast_shapes(*map(np.shape, calls.plain((condition, chosen, other))))
        if shape == np.shape(calls.plain(chosen)):
            return chosen
    if not calls.varies([condition, chosen, other]):
        return calls.really(np.where, (condition, chosen, other), {})
    return calls.elementwise(operations.CHOOSE, np.where, (condition, chosen, other))


def _standard(family: Any, name: str, *args: Any) -> Any:
    """The method `name` of a family's standard form, inside its support."""
    kind = type(calls.plain(family))
    label = kind.__name__.removesuffix("_gen") if kind.__module__.startswith("scipy.") else ""
    if formula := _FORMULAS.get(f"{label}.{name}"):
        return formula(*args)

    def is_own(method: str) -> bool:
        owner = next((base for base in kind.__mro__ if f"_{method}" in vars(base)), kind)
        return f"{label}.{method}" in _FORMULAS or not owner.__name__.startswith("rv_")

    if name in ("pdf", "pmf") and is_own(f"log{name}"):
        return np.exp(_standard(family, f"log{name}", *args))
    if name.startswith("log") and not is_own(name):
        return np.log(_standard(family, name.removeprefix("log"), *args))
    return getattr(family, f"_{name}")(*args)


def _parsed(family: Any, args: Any, kwargs: Any) -> tuple[list[Any], Any, Any]:
    shapes, loc, scale = calls.plain(family)._parse_args(*args, **kwargs)  # noqa: SLF001
    *shapes, loc, scale = (calls.as_stand_in(each) for each in (*shapes, loc, scale))
    return shapes, loc, scale


def _is(constant: Any, number: float) -> bool:
    return not (constant.varies or constant.ndim) and bool(constant.value == number)


def _univariate(name: str, family: Any, x: Any, *args: Any, **kwargs: Any) -> Any:
    shapes, loc, scale = _parsed(family, args, kwargs)
    z = calls.as_stand_in(x) if _is(loc, 0) else calls.as_stand_in(x) - loc
    z = calls.as_stand_in(z if _is(scale, 1) else z / scale)
    low, high = family._get_support(*shapes)  # noqa: SLF001
    is_discrete = hasattr(family, "pmf")
    z = np.floor(z) if is_discrete and "pmf" not in name else z
    above_low, below_high = _within(low, z), _within(z, high)
    if "pmf" not in name and "pdf" not in name:
        below_high = True if below_high is True else z < high
    safe = z
    if above_low is not True or below_high is not True:
        spare = _inner_point(low, high, is_discrete=is_discrete)
        safe = _choose(above_low & below_high, z, spare)
    values = _standard(family, name, calls.as_stand_in(safe), *shapes)
    if name.endswith("pdf") and not _is(scale, 1):
        values = values - np.log(scale) if name == "logpdf" else values / scale
    values = _choose(above_low, _choose(below_high, values, _BEYOND[name][1]), _BEYOND[name][0])
    valid = (scale > 0) & family._argcheck(*shapes)  # noqa: SLF001
    result = _choose(valid, values, np.nan)
    return result if np.ndim(calls.plain(result)) else result[()]


def _within(lower: Any, upper: Any) -> Any:
    """`lower <= upper`; plainly True where an infinite end makes it so."""
    is_open = any(not calls.varies(e) and np.all(np.isinf(calls.plain(e))) for e in (lower, upper))
    return True if is_open else lower <= upper


def _inner_point(low: Any, high: Any, *, is_discrete: bool) -> Any:
    """A point of the support, at which a formula is harmless."""
    has_low, has_high = (bool(np.all(np.isfinite(calls.plain(each)))) for each in (low, high))
    if has_low and (is_discrete or has_high):
        return low if is_discrete else (low + high) / 2
    return apply(np.clip, 0.0, low + 1, high - 1)


for _name in _BEYOND:
    rule("scipy.stats", f"rv_continuous.{_name} rv_discrete.{_name}")(
        functools.partial(_univariate, _name)
    )


@rule("scipy.stats", "rv_continuous.ppf")
def _quantile(family: Any, q: Any, *args: Any, **kwargs: Any) -> Any:
    shapes, loc, scale = _parsed(family, args, kwargs)
    return loc + scale * family._ppf(calls.as_stand_in(q), *shapes)  # noqa: SLF001


@rule("scipy.stats", "rv_generic.__call__ rv_generic.freeze")
class _Frozen:
    """A family with parameters that vary."""

    def __init__(self, family: Any, *args: Any, **kwargs: Any) -> None:
        self.dist, self.args, self.kwds = family, args, kwargs

    def __getattr__(self, name: str) -> Callable[..., Any]:
        return lambda *x: getattr(self.dist, name)(*x, *self.args, **self.kwds)


@rule("scipy", "apply_where")
def _apply_where(
    condition: Any, args: Any, chosen: Any, other: Any = None, *, fill_value: Any = None, **_: Any
) -> Any:
    args = args if type(args) is tuple else (args,)
    rest = fill_value if other is None else other(*args)
    return apply(np.where, condition, chosen(*args), rest)


@rule("scipy", "_lazywhere")
def _lazy_where(condition: Any, args: Any, f: Any, fillvalue: Any = None, f2: Any = None) -> Any:
    return _apply_where(condition, tuple(args), f, f2, fill_value=fillvalue)


@rule("scipy.stats", "ContinuousDistribution.logpdf UnivariateDistribution.logpdf")
def _of_new_style(distribution: Any, x: Any) -> Any:
    (low, high), x = distribution.support(), calls.as_stand_in(x)
    inside = _within(low, x) & _within(x, high)
    safe = _choose(inside, x, calls.plain(distribution.median()))
    return _choose(inside, distribution._logpdf_dispatch(safe, **distribution._parameters), -np.inf)  # noqa: SLF001


def _whitened(x: Any, mean: Any, matrix: Any) -> tuple[Any, Any, int]:
    """The squared Mahalanobis distances, the log determinant, and the dimension."""
    x, matrix = calls.as_stand_in(x), calls.as_stand_in(matrix)
    mean = calls.as_stand_in(0.0 if mean is None else mean)
    size = max(mean.size, len(matrix) if matrix.ndim else 1)
    offsets = (x[..., None] if size == 1 and x.shape[-1:] != (1,) else x) - mean
    root = np.linalg.cholesky(matrix if matrix.ndim == 2 else matrix * np.eye(size))
    white = solve_lower(root, np.reshape(offsets, (-1, size)).T)
    squares = np.sum(white**2, axis=0).reshape(offsets.shape[:-1])
    return np.squeeze(squares)[()], 2 * np.sum(np.log(np.diag(root))), size


def _normal(x: Any, mean: Any = None, cov: Any = 1, allow_singular: bool = False) -> Any:
    squares, log_determinant, size = _whitened(x, mean, cov)
    return -(squares + log_determinant + size * _LOG_TWO_PI) / 2


def _multivariate_t(x: Any, loc: Any = None, shape: Any = 1, df: Any = 1) -> Any:
    squares, log_determinant, size = _whitened(x, loc, shape)
    constant = special.gammaln((df + size) / 2) - special.gammaln(df / 2)
    constant = constant - (size * np.log(df * np.pi) + log_determinant) / 2
    return constant - (df + size) / 2 * np.log1p(squares / df)


def _dirichlet(x: Any, alpha: Any) -> Any:
    x, alpha = calls.as_stand_in(x), calls.as_stand_in(alpha)
    x = x if len(x) == len(alpha) else np.concatenate([x, 1 - np.sum(x, axis=0, keepdims=True)])
    constant = special.gammaln(np.sum(alpha)) - np.sum(special.gammaln(alpha))
    return np.squeeze(constant + np.sum(special.xlogy(alpha - 1, x.T), axis=-1))[()]


def _multinomial(x: Any, n: Any, p: Any) -> Any:
    x, p = calls.as_stand_in(x), calls.as_stand_in(p)
    terms = special.xlogy(x, p) - special.gammaln(x + 1)
    return apply(special.gammaln, n + 1) + np.sum(terms, axis=-1)


def _wishart(x: Any, df: Any, scale: Any, *, inverse: bool = False) -> Any:
    x, scale = np.squeeze(calls.as_stand_in(x)), calls.as_stand_in(scale)
    own, other = (2 * np.sum(np.log(np.diag(np.linalg.cholesky(each)))) for each in (x, scale))
    size, sign = len(scale), -1 if inverse else 1
    trace = np.trace(np.linalg.solve(*((x, scale) if inverse else (scale, x))))
    gammas = np.sum(apply(special.gammaln, (df - np.arange(size)) / 2))
    constant = df * size * np.log(2) + size * (size - 1) / 2 * np.log(np.pi) + 2 * gammas
    return (sign * df * (own - other) - (size + 1) * own - trace - constant) / 2


# For each family, its log density and the attributes in which a frozen one has its parameters.
_MULTIVARIATE: dict[str, tuple[Callable[..., Any], str]] = {
    "multivariate_normal": (_normal, "mean cov"),
    "multivariate_t": (_multivariate_t, "loc shape df"),
    "dirichlet": (_dirichlet, "alpha"),
    "multinomial": (_multinomial, "n p"),
    "wishart": (_wishart, "df scale"),
    "invwishart": (functools.partial(_wishart, inverse=True), "df scale"),
}


def _register(family: str, formula: Callable[..., Any], attributes: str) -> None:
    def unfrozen(_: Any, *args: Any, **kwargs: Any) -> Any:
        return formula(*args, **kwargs)

    def frozen(owner: Any, x: StandIn) -> Any:
        return formula(x, *(getattr(owner, name) for name in attributes.split()))

    rule("scipy.stats", f"{family}_gen.__call__")(_Frozen)
    for owner, log in (f"{family}_gen", unfrozen), (f"{family}_frozen", frozen):
        rule("scipy.stats", f"{owner}.logpdf {owner}.logpmf")(log)
        rule("scipy.stats", f"{owner}.pdf {owner}.pmf")(
            lambda *args, log=log, **kwargs: np.exp(log(*args, **kwargs))
        )


for _family, (_formula, _attributes) in _MULTIVARIATE.items():
    _register(_family, _formula, _attributes)
