"""SciPy's distributions as distributions here. They are told by their methods, because importing
`scipy.stats` is slow."""

from functools import cached_property
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core.capabilities import Capabilities
from mcframe.core.errors import InputError
from mcframe.core.points import sum_per_point
from mcframe.core.target import Distribution
from mcframe.core.types import Array
from mcframe.spaces import Integer, Interval, Positive, Real, Simplex, Space
from mcframe.spaces.covariance import Covariance
from mcframe.targets.scipy.family import Family

_LEAST, _MOST = np.finfo(float).tiny, 1 - np.finfo(float).epsneg
_STEP = 1e-5  # of a central difference, as a share of the length on which the density varies


@attrs.frozen(eq=False, repr=False)
class _Adapter(Distribution):
    source: Any
    space: Space

    normalized = True

    def __repr__(self) -> str:
        family = getattr(getattr(self.source, "dist", None), "name", None)
        if family is None:
            return f"{type(self.source).__name__.removesuffix('_frozen')} on {self.space!r}"
        named = [f"{key}={value}" for key, value in self.source.kwds.items()]
        return f"{family}({', '.join([*map(str, self.source.args), *named])})"

    def __mcframe_capabilities__(self) -> Capabilities:
        return Capabilities(independent_rows=True)

    def _log_function(self, x: Array) -> Any:
        return self.source.logpdf(x) if self.space.continuous else self.source.logpmf(x)


@attrs.frozen(eq=False, repr=False)
class Univariate(_Adapter):
    """A frozen univariate distribution. Array parameters give independent coordinates."""

    def draw(self, rng: Generator, n: int) -> Array:
        size = (n, *self.space.shape)
        if (draws := self.family.draws(rng, size) if self.family else None) is None:
            draws = self.source.rvs(size=size, random_state=rng)
        return np.asarray(draws, dtype=self.space.dtype)

    def log_density(self, x: Array) -> Array:
        total = sum_per_point(self._log_terms(x))
        # A point can round onto a pole, as 1e-322 does under gamma(0.001, scale=1000). One point
        # has no mass, so it may as well be impossible.
        return np.where(total == np.inf, -np.inf, total)

    def __mcframe_capabilities__(self) -> Capabilities:
        return Capabilities(independent_rows=True, gradient_as_prior=self._finite_slopes)

    def _finite_slopes(self, x: Array) -> Array:
        if not self.space.continuous:
            return np.zeros(x.shape)
        with np.errstate(all="ignore"):
            slopes = self.slopes(x)
        return np.where(np.isfinite(slopes), slopes, 0.0)

    def slopes(self, x: Array) -> Array:
        """The derivative of each entry's log density: by its formula, or central differences."""
        if self.family and (known := self.family.slopes(x)) is not None:
            return known
        low, high, median, spread = self._landmarks
        step = _STEP * np.minimum(np.abs(x - median) + spread, np.minimum(x - low, high - x))
        ends = np.stack([x + step, x - step])
        above, below = self._log_terms(ends)
        return np.asarray((above - below) / (ends[0] - ends[1]))

    def from_uniform(self, u: Array) -> Array:
        # At 0 and 1 a quantile is infinite, or for a discrete distribution below the support.
        u = np.clip(np.reshape(u, (len(u), *self.space.shape)), _LEAST, _MOST)
        return np.asarray(self._quantile(u), dtype=self.space.dtype)

    def _quantile(self, u: Array) -> Any:
        return self.source.ppf(u)

    def _log_terms(self, x: Array) -> Array:
        quick = self.family.log_terms(x) if self.family else None
        return np.asarray(self._log_function(x)) if quick is None else quick

    @cached_property
    def family(self) -> Family | None:
        return Family.of(self.source)

    @cached_property
    def _landmarks(self) -> tuple[Any, Any, Any, Any]:
        lower, median, upper = (self._quantile(np.array(each)) for each in (0.25, 0.5, 0.75))
        return *self.source.support(), median, upper - lower


class Wrapped(Univariate):
    """A family whose draws SciPy wraps to one fixed turn, whatever `loc` and `scale` are."""

    def draw(self, rng: Generator, n: int) -> Array:
        assert self.family
        family, size = self.family, (n, *self.space.shape)
        standard = family.dist.rvs(*family.shapes, size=size, random_state=rng)
        return np.asarray(family.loc + family.scale * standard)


class Circular(Wrapped):
    """The von Mises distribution. SciPy repeats it along the line; here it has the turn about 0."""

    def draw(self, rng: Generator, n: int) -> Array:
        return self._wrap(super().draw(rng, n))

    def _quantile(self, u: Array) -> Any:
        return self._wrap(self.source.ppf(u))

    def _wrap(self, x: Array) -> Array:
        assert self.family
        half = np.pi * self.family.scale
        return np.asarray((x + half) % (2 * half) - half)


class Stable(Univariate):
    """`levy_stable` with α = 1, whose draws, `pdf` and `cdf` SciPy moves by 2β scale log(scale) / π
    in its S1 form, and whose `logpdf` and `ppf` it does not."""

    def _quantile(self, u: Array) -> Any:
        return self.source.ppf(u) + self._shift()

    def _log_terms(self, x: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.reshape(np.log(self.source.pdf(x)), np.shape(x))

    def _shift(self) -> Any:
        assert self.family
        (alpha, beta), scale = self.family.shapes, self.family.scale
        moved = (alpha == 1) & (self.source.parameterization == "S1")
        return moved * 2 * beta * scale * np.log(scale) / np.pi


class NewStyle(Univariate):
    """A random variable of SciPy 1.15 and later, such as `scipy.stats.Normal()`."""

    def draw(self, rng: Generator, n: int) -> Array:
        return np.asarray(self.source.sample(n, rng=rng), dtype=self.space.dtype)

    def _quantile(self, u: Array) -> Any:
        return self.source.icdf(u)


class Multivariate(_Adapter):
    """A frozen multivariate distribution."""

    def draw(self, rng: Generator, n: int) -> Array:
        return np.reshape(self.source.rvs(size=n, random_state=rng), (n, *self.space.shape))

    def log_density(self, x: Array) -> Array:
        return np.reshape(self._log_function(x), len(x))


@attrs.frozen(eq=False, repr=False)
class Normal(Multivariate):
    """A frozen multivariate normal, which has a map from uniform numbers."""

    def from_uniform(self, u: Array) -> Array:
        from scipy.special import ndtri

        # The leading directions come first, where quasi-random points are at their most even.
        directions, variances, _ = np.linalg.svd(self.source.cov, hermitian=True)
        scores = ndtri(np.clip(u, _LEAST, _MOST))
        result: Array = self.source.mean + (scores * np.sqrt(variances)) @ directions.T
        return result

    def __mcframe_capabilities__(self) -> Capabilities:
        return Capabilities(independent_rows=True, gradient_as_prior=self._slopes)

    def _slopes(self, x: Array) -> Array:
        return np.asarray((self.source.mean - x) @ self.precision)

    @cached_property
    def precision(self) -> Array:
        root = self.source.cov_object.whiten(np.eye(self.source.dim))
        return np.asarray(root @ root.T)


class BatchLast(Multivariate):
    """SciPy's Dirichlet and Wisharts take their batch along the last axis."""

    def log_density(self, x: Array) -> Array:
        return np.reshape(self._log_function(x.T), len(x))


class KernelDensity(_Adapter):
    """SciPy's `gaussian_kde`, which takes its batch along the last axis."""

    def draw(self, rng: Generator, n: int) -> Array:
        return np.reshape(self.source.resample(n, seed=rng).T, (n, *self.space.shape))

    def log_density(self, x: Array) -> Array:
        return np.asarray(self.source.logpdf(x.T))


def is_scipy(source: Any) -> bool:
    """Whether `source` is one of SciPy's distributions, or a subclass of one."""
    return any(base.__module__.startswith("scipy.stats") for base in type(source).__mro__)


def adapt_scipy(source: Any) -> Distribution:
    """Wrap a frozen, multivariate or new-style SciPy distribution."""
    if hasattr(source, "resample"):
        return KernelDensity(source, Real(source.d if source.d > 1 else ()))
    if callable(source):
        try:
            source = source()
        except TypeError as error:
            raise InputError(
                f"SciPy's {getattr(source, 'name', source)} needs its parameters. Freeze it, as in "
                "scipy.stats.gamma(3)."
            ) from error
    if hasattr(source, "icdf"):
        kinds = {base.__name__ for base in type(source).__mro__}
        return NewStyle(source, _support(source, discrete="DiscreteDistribution" in kinds))
    if hasattr(source, "ppf"):
        space = _support(source, discrete=hasattr(source.dist, "pmf"))
        family = Family.of(source)
        if family and family.name == "vonmises":
            half = np.pi * family.scale[()]
            return Circular(source, Interval(-half, half, space.shape))
        if family and family.name == "levy_stable" and np.any(family.shapes[0] == 1):
            return Stable(source, space)
        wraps = family and family.name in ("vonmises_line", "wrapcauchy")
        return (Wrapped if wraps else Univariate)(source, space)
    return _multivariate(source)


def _support(source: Any, *, discrete: bool) -> Space:
    low, high = np.broadcast_arrays(*source.support())
    if np.isnan(low).any():
        raise InputError(
            f"SciPy finds the parameters {getattr(source, 'args', source)} "
            f"{getattr(source, 'kwds', '')} invalid for this distribution. Is a scale 0 or "
            "negative?"
        )
    shape = low.shape
    if np.all(low == low.flat[0]) and np.all(high == high.flat[0]):
        low, high = low.flat[0], high.flat[0]
    if discrete:
        values = getattr(getattr(source, "dist", None), "xk", 0)
        if np.any(np.floor(values) != values):
            raise InputError("This discrete distribution has fractional values. Use mc.Empirical.")
        return Integer(low, high, shape)
    if np.all(np.isinf(high)) and np.all(np.isinf(low)):
        return Real(shape)
    if np.all(np.isinf(high)) and np.all(low == 0):
        return Positive(shape)
    return Interval(low, high, shape)


def _multivariate(source: Any) -> Distribution:
    family = type(source).__name__.removesuffix("_frozen")
    if family == "multivariate_normal":
        return Normal(source, Real(source.dim))
    if family == "dirichlet":
        return BatchLast(source, Simplex(len(source.alpha)))
    if family in ("wishart", "invwishart"):
        return BatchLast(source, Covariance(source.dim))
    if family in (
        "multivariate_t",
        "matrix_normal",
        "matrix_t",
        "multinomial",
        "multivariate_hypergeom",
    ):
        shape = np.shape(source.rvs(size=2, random_state=np.random.default_rng(0)))[1:] or (1,)
        discrete = hasattr(source, "logpmf")
        return Multivariate(source, Integer(0, np.inf, shape) if discrete else Real(shape))
    raise InputError(
        f"No built-in space holds the draws of SciPy's {family}. Subclass mc.Distribution, with a "
        "space of your own."
    )
