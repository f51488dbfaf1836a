"""A distribution held between two bounds."""

from functools import cached_property
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core.capabilities import Capabilities
from mcframe.core.errors import InputError
from mcframe.core.points import all_per_point
from mcframe.core.target import Distribution
from mcframe.core.types import Array
from mcframe.distributions import accepting
from mcframe.distributions.coverage import checked_draws
from mcframe.distributions.numerics.truncation import Cut, cut
from mcframe.distributions.uniforms import as_uniforms, open_uniforms
from mcframe.evaluation.capabilities import capabilities_of
from mcframe.evaluation.evaluator import Evaluator
from mcframe.evaluation.prior_gradient import gradient_as_prior
from mcframe.inputs.validation import as_count
from mcframe.spaces import Integer, Interval, Named, Space
from mcframe.spaces.bounds import bounds_of
from mcframe.spaces.flat_tables import width_of
from mcframe.targets.conversion import as_distribution


def _as_bound(value: Any) -> Any:
    array = np.asarray(value)
    if array.dtype.kind not in "iuf" or np.isnan(array).any():
        raise InputError(
            f"Truncated's bounds must be numbers, not {value!r}. For no bound, use -inf or inf."
        )
    return array.astype(float) if array.ndim else float(array)


@attrs.frozen(eq=False)
class Truncated(Distribution):
    """A distribution given that it is from `low` to `high`, however far into a tail that is.

    Draws are by inversion: of the survival function or the CDF where those keep their precision,
    and otherwise of the log density, integrated between the bounds alone. Where neither can be
    done, as for a correlated vector, they are by rejection and the density is not normalised.

    Args:
        distribution: What to truncate.
        low: The lower bound, or one for each entry. It may be `-inf`.
        high: The upper bound. A discrete distribution keeps both ends.
    """

    distribution: Distribution = attrs.field(converter=as_distribution)
    low: Any = attrs.field(default=-np.inf, converter=_as_bound)
    high: Any = attrs.field(default=np.inf, converter=_as_bound)

    def __attrs_post_init__(self) -> None:
        if isinstance(self.distribution.space, Named):
            raise InputError("Truncated takes one variable. Truncate each of a dict's on its own.")
        _ = self._cut

    @cached_property
    def space(self) -> Space:  # type: ignore[override]
        own, (low, high) = self.distribution.space, self._bounds
        if isinstance(own, Integer):
            return Integer(low, high, own.shape)
        is_box = own.continuous and type(own).__name__ in ("Real", "Positive", "Interval")
        return Interval(low, high, own.shape) if is_box else own

    @property
    def normalized(self) -> bool:  # type: ignore[override]
        return self._cut is not None

    @property
    def uniforms(self) -> int:
        return width_of(self.space)

    def draw(self, rng: Generator, n: int) -> Array:
        if self._cut is not None:
            return self.from_uniform(open_uniforms(rng, (as_count(n, "n"), self.uniforms)))
        remedy = "Widen the bounds, or run a Sampler on this distribution."
        x: Array = accepting.accept(rng, self._propose, self.space, n, None, remedy)
        return x

    def from_uniform(self, u: Array) -> Array:
        if self._cut is None:
            return np.asarray(super().from_uniform(u))
        u = as_uniforms(u, self.uniforms, "Truncated").reshape(len(u), *self.space.shape)
        low, high = self._bounds
        if self.space.continuous:
            # Rounding can put a draw on a bound, which is outside the space.
            low, high = np.nextafter(low, high), np.nextafter(high, low)
        return np.asarray(np.clip(self._cut.quantile(u), low, high), dtype=self.space.dtype)

    def log_density(self, x: Array) -> Array:
        if not self._offered.has_density:
            return super().log_density(x)
        x = np.asarray(x)
        log_mass = 0.0 if self._cut is None else self._cut.log_mass
        return np.where(self._within(x), self.distribution.log_density(x) - log_mass, -np.inf)

    def gradient(self, x: Array) -> Any:
        return self.distribution.gradient(x)

    def _within(self, x: Array) -> Array:
        return all_per_point((x >= self.low) & (x <= self.high))

    def _propose(self, rng: Generator, n: int) -> tuple[Array, Array]:
        x = checked_draws(rng, self.distribution, n)
        return x, self._within(x) & self.space.contains(x)

    @cached_property
    def _bounds(self) -> tuple[Any, Any]:
        """The bounds that hold, with the distribution's own."""
        own = self.distribution.space
        try:
            given = [np.broadcast_to(side, own.shape) for side in (self.low, self.high)]
        except ValueError as error:
            raise InputError(
                f"Truncated's bounds {self.low} and {self.high} do not fit a point of shape "
                f"{own.shape}. Give the distribution a parameter for each entry."
            ) from error
        own_low, own_high = bounds_of(own)
        low, high = np.maximum(given[0], own_low), np.minimum(given[1], own_high)
        if isinstance(own, Integer):
            low, high = np.ceil(low), np.floor(high)
        if np.any(low >= high if own.continuous else low > high):
            raise InputError(
                f"Nothing of a distribution on {own!r} lies from {self.low} to {self.high}. Give "
                "low below high, with some of the support between them."
            )
        return low, high

    def __mcframe_capabilities__(self) -> Capabilities:
        return self._offered

    @cached_property
    def _offered(self) -> Capabilities:
        whole = capabilities_of(self.distribution)
        return Capabilities(
            gradient_as_prior=gradient_as_prior(self.distribution),
            has_density=whole.has_density,
            has_gradient=whole.has_gradient,
            independent_rows=whole.independent_rows,
        )

    @cached_property
    def _cut(self) -> Cut | None:
        with np.errstate(all="ignore"):
            return cut(Evaluator(self.distribution), *self._bounds)
