"""Draws by the inverse of a CDF."""

import functools
from collections.abc import Callable
from functools import cached_property
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core.capabilities import Capabilities
from mcframe.core.errors import InputError
from mcframe.core.target import Distribution
from mcframe.core.types import Array
from mcframe.distributions.numerics.inversion import invert, nodes_of_cdf
from mcframe.distributions.numerics.mass_search import OnLine
from mcframe.distributions.numerics.quadrature import Integrated, integrate
from mcframe.distributions.uniforms import as_uniforms, open_uniforms
from mcframe.evaluation.batching import InBatches
from mcframe.evaluation.calling import call_on_batch
from mcframe.evaluation.return_values import as_array
from mcframe.inputs.validation import as_count, function
from mcframe.spaces import Interval, Real, Space
from mcframe.spaces.bounds import bounds_of

_Function = Callable[[Array], Any] | None
_optional_function = attrs.validators.optional(function)
_TRIAL = np.linspace(0.01, 0.99, 99)


def _as_support(support: Any) -> tuple[float, float] | None:
    if support is None:
        return None
    try:
        low, high = map(float, bounds_of(support) if isinstance(support, Space) else support)
    except (TypeError, ValueError):
        low = high = np.nan
    if not low < high:
        raise InputError(
            f"InverseCdf's support must be (low, high) with low below high, not {support!r}. "
            "Either may be infinite."
        )
    return low, high


def _apply(given: Any, x: Array, name: str) -> Array:
    """A user's elementwise function, which is probed far beyond where it was meant for."""
    values: Array = InBatches(functools.partial(_checked, given, name))(np.ravel(x))
    return values.reshape(np.shape(x))


def _checked(given: Any, name: str, x: Array) -> Array:
    with np.errstate(all="ignore"):
        values = as_array(call_on_batch(given, x), f"InverseCdf's {name}")
    if values.shape != x.shape or values.dtype.kind not in "biuf":
        raise InputError(
            f"InverseCdf's {name} returned {values.dtype} of shape {values.shape} for an array of "
            f"shape {x.shape}. It must give a number for each: write it with NumPy's functions."
        )
    return values.astype(float)


@attrs.frozen(eq=False)
class InverseCdf(Distribution):
    """A distribution of one number, drawn as Q(U) for its quantile function Q and a uniform U.

    Give any one of the three functions; each takes an array. Without `quantile`, the inverse is
    numerical, with an error in U of about 1e-10. There is a density only if `log_density` is
    given, alone or beside another, and it is then normalised by quadrature.

    Args:
        quantile: Q, the inverse of the CDF.
        cdf: The CDF.
        log_density: The log density, up to a constant.
        support: `(low, high)`, where the functions hold. By default the whole line.
    """

    quantile: _Function = attrs.field(default=None, validator=_optional_function)
    cdf: _Function = attrs.field(default=None, kw_only=True, validator=_optional_function)
    _log_density: _Function = attrs.field(default=None, kw_only=True, validator=_optional_function)
    support: tuple[float, float] | None = attrs.field(
        default=None, kw_only=True, converter=_as_support
    )

    normalized = True

    def __attrs_post_init__(self) -> None:
        if self.quantile is None and self.cdf is None and self._log_density is None:
            raise InputError("InverseCdf needs a quantile function, cdf= or log_density=.")
        x = self._inverse(_TRIAL)
        low, high = self._bounds
        if not (np.all(np.diff(x) >= 0) or np.all(np.diff(x) <= 0)) or not np.isfinite(x).all():
            raise InputError(
                "InverseCdf's quantile must be finite and monotonic between 0 and 1, but at "
                f"{_TRIAL[::14]} it gives {x[::14]}."
            )
        if x.min() < low or x.max() > high:
            raise InputError(
                f"InverseCdf's quantile gives values from {x.min():.6g} to {x.max():.6g}, outside "
                f"the support {self.support}. To cut a distribution short, use Truncated."
            )
        if self._log_density is not None and (self.quantile or self.cdf):
            with np.errstate(all="ignore"):
                u = self._integrated.cdf(np.sort(x))
            if np.abs(u - _TRIAL).max() > 1e-4:
                i = np.argmax(np.abs(u - _TRIAL))
                raise InputError(
                    f"InverseCdf's functions disagree: the {_TRIAL[i]:.2f} quantile is "
                    f"{np.sort(x)[i]:.6g}, but log_density has {u[i]:.4f} of its mass below that."
                )

    @cached_property
    def space(self) -> Space:  # type: ignore[override]
        return Interval(*self._bounds) if np.isfinite(self._bounds).any() else Real()

    def draw(self, rng: Generator, n: int) -> Array:
        return self._inside(open_uniforms(rng, as_count(n, "n")))

    def from_uniform(self, u: Array) -> Array:
        return self._inside(as_uniforms(u, 1, "InverseCdf")[:, 0])

    def log_density(self, x: Array) -> Array:
        if self._log_density is None:
            return super().log_density(x)
        return self._unnormalized(np.asarray(x, dtype=float)) - self._integrated.log_normalizer

    def __mcframe_capabilities__(self) -> Capabilities:
        return Capabilities(has_density=self._log_density is not None)

    def _inside(self, u: Array) -> Array:
        x = self._inverse(u)
        if np.isnan(x).any():
            raise InputError(f"InverseCdf's quantile is NaN at {u[np.argmax(np.isnan(x))]}.")
        low, high = self._bounds
        if np.isinf(low) and np.isinf(high):
            return x
        # Rounding can put a draw on a bound, which is outside the space.
        return np.clip(x, np.nextafter(low, high), np.nextafter(high, low))

    def _unnormalized(self, x: Array) -> Array:
        low, high = self._bounds
        inside = (x > low) & (x < high)
        values = np.full(x.shape, -np.inf)
        if inside.any():
            values[inside] = np.fmax(_apply(self._log_density, x[inside], "log_density"), -np.inf)
        if (values == np.inf).any():
            raise InputError(
                f"InverseCdf's log_density is +inf at {x[np.argmax(values)]:.6g}. Check its sign, "
                "and give support=(low, high) if its formula holds only there."
            )
        return values

    @cached_property
    def _bounds(self) -> tuple[float, float]:
        if self.support is None and self.quantile and self._log_density:
            # A density's formula often holds only over the range of the quantile function.
            ends = _apply(self.quantile, np.array([0.0, 1.0]), "quantile")
            if not np.isnan(ends).any():
                return float(ends.min()), float(ends.max())
        return self.support or (-np.inf, np.inf)

    @cached_property
    def _integrated(self) -> Integrated:
        with np.errstate(all="ignore"):
            return integrate(self._unnormalized, *self._bounds)

    @cached_property
    def _inverse(self) -> OnLine:
        if self.quantile is not None:
            return lambda u: _apply(self.quantile, u, "quantile")
        with np.errstate(all="ignore"):
            if self.cdf is None:
                table = self._integrated
                return invert(table.cdf, table.pdf, table.nodes, table.below)

            def cdf(x: Array) -> Array:
                return _apply(self.cdf, x, "cdf")

            return invert(cdf, None, *nodes_of_cdf(cdf, *self._bounds))


def invert_density(log_density: OnLine, low: float, high: float) -> tuple[OnLine, float]:
    """A density's map from uniform numbers between two bounds, and the log of its integral."""
    inverse = InverseCdf(log_density=log_density, support=(low, high))
    return inverse.from_uniform, inverse._integrated.log_normalizer  # noqa: SLF001
