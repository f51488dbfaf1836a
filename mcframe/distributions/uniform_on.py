"""The uniform distribution on a region."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core.errors import InputError
from mcframe.core.results import Estimate
from mcframe.core.target import Distribution
from mcframe.core.types import Array, Seed
from mcframe.distributions import accepting
from mcframe.evaluation.batching import InBatches
from mcframe.evaluation.calling import call_on_batch
from mcframe.inputs.validation import counting_from, function
from mcframe.spaces import Interval, Space
from mcframe.spaces.bounds import bounds_of


@attrs.frozen(eq=False)
class UniformOn(Distribution):
    """Uniform on the part of a box where `inside` holds, by rejection from the box.

    Its log density is 0 there, so it is not normalised: Z is the region's volume.

    Args:
        inside: Says for which of a batch of points `(n, *shape)` the region holds: `(n,)`.
        low: The box's lower corner. The two corners give the shape of a point.
        high: Its upper corner.
        max_proposals: The most that one call of `draw` may try, as for `Rejection`.
    """

    inside: Callable[[Array], Any] = attrs.field(validator=function)
    low: Any
    high: Any
    max_proposals: int | None = attrs.field(
        default=None, kw_only=True, validator=attrs.validators.optional(counting_from(1))
    )
    space: Space = attrs.field(init=False, repr=False)

    @space.default
    def _box(self) -> Space:
        box = Interval(self.low, self.high)
        if not np.isfinite(bounds_of(box)).all():
            raise InputError(
                f"UniformOn needs a finite box, not one from {self.low} to {self.high}."
            )
        return box

    def draw(self, rng: Generator, n: int) -> Array:
        remedy = "Check inside, fit the box closer to the region, or raise max_proposals."
        x: Array = accepting.accept(rng, self._propose, self.space, n, self.max_proposals, remedy)
        return x

    def log_density(self, x: Array) -> Array:
        return np.where(self._holds(x), 0.0, -np.inf)

    def acceptance_rate(self, rng: Seed | None = None, n: int = 100_000) -> Estimate:
        """The share of the box that the region fills, from `n` points."""
        return accepting.measure_rate(rng, self._propose, self.space, n)

    def log_normalizer(self, rng: Seed | None = None, n: int = 100_000) -> Estimate:
        """The log of the region's volume, from `n` points."""
        low, high = bounds_of(self.space)
        return accepting.log_of_multiple(self.acceptance_rate(rng, n), np.log(high - low).sum())

    def _propose(self, rng: Generator, n: int) -> tuple[Array, Array]:
        low, high = bounds_of(self.space)
        x = low + (high - low) * rng.random((n, *self.space.shape))
        return x, self._holds(x)

    def _holds(self, x: Array) -> Array:
        result: Array = InBatches(self._checked)(x)
        return result

    def _checked(self, x: Array) -> Array:
        answers = np.asarray(call_on_batch(self.inside, x))
        if answers.dtype != bool or answers.shape != (len(x),):
            raise InputError(
                f"UniformOn's inside returned {answers.dtype} of shape {answers.shape} for a batch "
                f"of shape {x.shape}. It must give true or false for each point, as "
                "lambda x: (x**2).sum(axis=1) < 1 does."
            )
        result: Array = answers & self.space.contains(x)
        return result
