"""Calling a user's function where it runs, which may be in a worker."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from mcframe.core import points
from mcframe.core.capabilities import Capabilities
from mcframe.core.errors import InputError, SamplingError
from mcframe.core.target import Target
from mcframe.core.types import Array, Points
from mcframe.evaluation.batching import is_out_of_memory
from mcframe.evaluation.probing import in_pieces, is_probing
from mcframe.evaluation.return_values import (
    BATCH_ADVICE,
    Derived,
    as_floats,
    as_values,
    at_rows,
    concatenated,
    values_and_derived,
)
from mcframe.inputs.labels import is_frame
from mcframe.spaces.flat_tables import as_columns, width_of
from mcframe.spaces.variables import as_batch

POINT_NOTE = "mcframe: raised at the point"
BOUNDS_ADVICE = (
    "If that point is impossible, declare the bounds in the space, as with mc.Positive() or "
    "mc.Interval(low, high), or return -inf there."
)


def call_on_batch(
    function: Callable[[Points], Any], x: Points, advice: str = "", batch_advice: str = BATCH_ADVICE
) -> Any:
    """`function(x)` on read-only arrays. Its exception gets a note with the point."""
    with _NotingPoint(function, x, advice, batch_advice) as batch:
        return function(batch)


class _NotingPoint:
    """A context for `call_on_batch`'s work, which adds no frame to the user's traceback."""

    def __init__(
        self,
        function: Callable[[Points], Any],
        x: Points,
        advice: str,
        batch_advice: str = BATCH_ADVICE,
    ) -> None:
        self._function, self._x = function, points.read_only(x)
        self._advice, self._batch_advice = advice, batch_advice

    def __enter__(self) -> Points:
        return self._x

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if not isinstance(error, Exception) or is_probing() or is_out_of_memory(error):
            return
        noted = any(note.startswith(POINT_NOTE) for note in getattr(error, "__notes__", ()))
        if not (noted or isinstance(error, InputError | SamplingError)):
            error.add_note(
                _locate(self._function, self._x, error, self._advice, self._batch_advice)
            )


def _locate(
    function: Callable[[Points], Any], x: Points, error: Exception, usual: str, for_batches: str
) -> str:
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
        return f". The function works on a bare point. {for_batches}"

    shape = points.layout(x)
    while (n := points.count(x)) > 1:
        halves = points.take(x, slice(n // 2)), points.take(x, slice(n // 2, n))
        failing = next(filter(raises, halves), None)
        if failing is None:
            first = points.describe(x, 0)
            return f"{POINT_NOTE}s of a batch of shape {shape}, among them {first}{advice()}"
        x = failing
    return f"{POINT_NOTE} {points.describe(x, 0)}, in a batch of shape {shape}{advice()}"


@attrs.frozen(eq=False)
class Functions:
    """A target's costly functions, with plain arrays for results. This is what workers are sent.

    While `Tally.probing`, each method is also handed `probe`, which is `Tally.has_worked` as a
    batch, and gives NaN where the function fails.
    """

    target: Target
    offered: Capabilities

    @property
    def independent_rows(self) -> bool:
        """Whether no way of cutting a batch can change a bit of the results."""
        return self.offered.independent_rows

    def log_density(self, x: Points, probe: Array | None = None) -> tuple[Array, Derived]:
        """The log density `(n,)` and the derived values."""
        if probe is not None:
            return _probed(self.log_density, x, probe, ())
        function = self.offered.log_density or self.target.log_density
        with _NotingPoint(function, x, BOUNDS_ADVICE) as batch:
            result = function(batch)
        return values_and_derived(result, (points.count(x),), type(self.target).__name__)

    def log_parts(self, x: Points, probe: Array | None = None) -> tuple[Array, Derived]:
        """The log prior and log likelihood `(n, 2)`, and the derived values."""
        if probe is not None:
            return _probed(self.log_parts, x, probe, (2,))
        prior, likelihood, n = self.offered.prior, self.offered.log_likelihood, points.count(x)
        assert prior is not None
        assert likelihood is not None
        parts = np.full((n, 2), -np.inf)
        with _NotingPoint(prior.log_density, x, BOUNDS_ADVICE) as batch:
            parts[:, 0] = as_values(prior.log_density(batch), (n,), "the prior")
        if not (count := np.count_nonzero(possible := parts[:, 0] > -np.inf)):
            return parts, {}
        some = x if count == n else points.take(x, possible)
        with _NotingPoint(likelihood, some, BOUNDS_ADVICE) as batch:
            result = likelihood(batch)
        parts[possible, 1], derived = values_and_derived(result, (int(count),), "the likelihood")
        return parts, derived if count == n else at_rows(derived, possible)

    def gradient(self, x: Points, probe: Array | None = None) -> Points:
        """The gradient, laid out like `x`."""
        if probe is not None:
            pieces = in_pieces(self.gradient, x, has_worked=probe[0])
            return points.concatenate([blank(y) if each is None else each for y, each in pieces])
        with _NotingPoint(self.target.gradient, x, BOUNDS_ADVICE) as batch:
            result = self.target.gradient(batch)
        return as_gradient(self.target, result, x, f"{type(self.target).__name__}.gradient")

    def value_and_gradient(self, x: Points, probe: Array | None = None) -> tuple[Array, Derived]:
        """The log density with the gradient's columns beside it, and the derived values."""
        space = self.target.space
        if probe is not None:
            return _probed(self.value_and_gradient, x, probe, (1 + width_of(space),))
        values, gradient, derived = self._jointly(self.offered.value_and_gradient, x)
        gradient = as_gradient(self.target, gradient, x, "value_and_gradient")
        return np.column_stack([values, as_columns(space, gradient)]), derived

    def unconstrained_gradient(self, u: Array, probe: Array | None = None) -> tuple[Array, Derived]:
        """The log density with its gradient beside it, both in unconstrained coordinates."""
        if probe is not None:
            return _probed(self.unconstrained_gradient, u, probe, (1 + u.shape[1],))
        values, gradient, derived = self._jointly(self.offered.unconstrained_value_and_gradient, u)
        if np.shape(gradient) != u.shape:
            raise InputError(
                f"unconstrained_value_and_gradient gave a gradient of shape {np.shape(gradient)} "
                f"for points of shape {u.shape}. They must match."
            )
        return np.concatenate([values[:, None], gradient], axis=1), derived

    def _jointly(self, function: Any, x: Points) -> tuple[Array, Any, Derived]:
        with _NotingPoint(function, x, BOUNDS_ADVICE) as batch:
            result = function(batch)
        name = type(self.target).__name__
        if not (isinstance(result, tuple) and len(result) in (2, 3)):
            raise InputError(
                f"The value_and_gradient of {name} must return (log density, gradient), and may "
                f"add a dict of derived values, not {result!r:.80}."
            )
        own = (result[0], result[2]) if len(result) == 3 and result[2] else result[0]
        values, derived = values_and_derived(own, (points.count(x),), name)
        return values, result[1], derived


def _probed(
    function: Callable[[Points], Any], x: Points, probe: Array, tail: tuple[int, ...]
) -> tuple[Array, Derived]:
    pieces = in_pieces(function, x, has_worked=probe[0])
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
