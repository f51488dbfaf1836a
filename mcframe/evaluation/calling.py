"""Calling a user's function where it runs, which may be in a worker."""

import functools
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from mcframe.core import points
from mcframe.core.capabilities import capabilities_of
from mcframe.core.errors import InputError, SamplingError
from mcframe.core.target import Target
from mcframe.core.types import Array, Points
from mcframe.evaluation.batching import is_out_of_memory
from mcframe.evaluation.probing import in_pieces
from mcframe.evaluation.return_values import (
    BATCH_ADVICE,
    Derived,
    as_floats,
    concatenated,
    values_and_derived,
)
from mcframe.inputs.labels import is_frame
from mcframe.spaces.flat_tables import width_of
from mcframe.spaces.variables import as_batch

POINT_NOTE = "mcframe: raised at the point"
BOUNDS_ADVICE = (
    "If that point is impossible, declare the bounds in the space, as with mc.Positive() or "
    "mc.Interval(low, high), or return -inf there."
)


def call_on_batch(function: Callable[[Points], Any], x: Points, advice: str = "") -> Any:
    """`function(x)` on read-only arrays. Its exception gets a note with the point."""
    x = points.read_only(x)
    try:
        return function(x)
    except Exception as error:
        noted = any(note.startswith(POINT_NOTE) for note in getattr(error, "__notes__", ()))
        if not (noted or isinstance(error, InputError | SamplingError) or is_out_of_memory(error)):
            error.add_note(_locate(function, x, error, advice))
        raise


def _locate(function: Callable[[Points], Any], x: Points, error: Exception, usual: str) -> str:
    """Find, by halving the batch, a point at which `function` raises."""

    def raises(batch: Points) -> bool:
        try:
            function(batch)
        except Exception:
            return True
        return False

    def advice() -> str:
        """A function that fails on a batch, and not on its bare point, was written for that."""
        if isinstance(error, ValueError) and "read-only" in str(error):
            return ". A batch cannot be written to: begin the function with x = x.copy()."
        if not isinstance(error, IndexError | TypeError | ValueError) or raises(points.take(x, 0)):
            return usual and f". {usual}"
        return f". The function works on a bare point. {BATCH_ADVICE}"

    shape = points.layout(x)
    while (n := points.count(x)) > 1:
        halves = points.take(x, slice(n // 2)), points.take(x, slice(n // 2, n))
        failing = next(filter(raises, halves), None)
        if failing is None:
            first = points.describe(x, 0)
            return f"{POINT_NOTE}s of a batch of shape {shape}, among them {first}{advice()}"
        x = failing
    return f"{POINT_NOTE} {points.describe(x, 0)}, in a batch of shape {shape}{advice()}"


@functools.singledispatch
def with_derived(target: Target) -> Callable[[Points], Any]:
    """The target's log density, in a form that also returns the derived values, if it has any."""
    return target.log_density


@attrs.frozen(eq=False)
class Functions:
    """A target's costly functions, with plain arrays for results. This is what workers are sent.

    While `Tally.probing`, each method is also handed `probe`, which is `Tally.has_worked` as a
    batch, and gives NaN where the function fails.
    """

    target: Target
    density: Callable[[Points], Any]
    parts: Any
    joint: Any = None
    unconstrained: Any = None

    @property
    def independent_rows(self) -> bool:
        """Whether no way of cutting a batch can change a bit of the results."""
        return capabilities_of(self.target).independent_rows

    def log_density(self, x: Points, probe: Array | None = None) -> tuple[Array, Derived]:
        """The log density `(n,)` and the derived values."""
        return self._values(self.density, x, (), probe)

    def log_parts(self, x: Points, probe: Array | None = None) -> tuple[Array, Derived]:
        """The log prior and log likelihood `(n, 2)`, and the derived values."""
        return self._values(self.parts, x, (2,), probe)

    def gradient(self, x: Points, probe: Array | None = None) -> Points:
        """The gradient, laid out like `x`."""
        target, source = self.target, f"{type(self.target).__name__}.gradient"
        if probe is None:
            result = call_on_batch(target.gradient, x, BOUNDS_ADVICE)
            return as_gradient(target, result, x, source)
        pieces = in_pieces(
            lambda y: as_gradient(target, target.gradient(y), y, source), x, has_worked=probe[0]
        )
        return points.concatenate([blank(y) if each is None else each for y, each in pieces])

    def with_gradient(self, x: Points, probe: Array | None = None) -> tuple[Array, Derived]:
        """See `Traits`."""
        return self._values(self.joint, x, (1 + width_of(self.target.space),), probe)

    def with_unconstrained_gradient(
        self, u: Array, probe: Array | None = None
    ) -> tuple[Array, Derived]:
        """See `Traits`."""
        return self._values(self.unconstrained, u, (1 + u.shape[1],), probe)

    def _values(
        self, function: Any, x: Points, tail: tuple[int, ...], probe: Array | None
    ) -> tuple[Array, Derived]:
        def convert(result: Any, y: Points) -> tuple[Array, Derived]:
            return values_and_derived(result, (points.count(y), *tail), type(self.target).__name__)

        if probe is None:
            return convert(call_on_batch(function, x, BOUNDS_ADVICE), x)
        pieces = in_pieces(lambda y: convert(function(y), y), x, has_worked=probe[0])
        return concatenated([each or (np.full((1, *tail), np.nan), {}) for _, each in pieces])


def blank(x: Points) -> Points:
    """NaN, laid out like `x`."""
    return points.map_points(lambda array: np.full(np.shape(array), np.nan), x)


def as_gradient(target: Target, result: Any, x: Points, source: str) -> Points:
    """What `source` returned as the gradient at `x`, in floats and checked for its layout."""
    if points.is_named(x) and is_frame(result):
        result = as_batch(target.space, result, points.count(x), source)
    floats = points.map_points(lambda each: as_floats(each, source), result)
    return as_batch(target.space, floats, points.count(x), source)
