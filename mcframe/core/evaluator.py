"""The one place where a target's functions are called, counted and checked."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import attrs
import numpy as np

from mcframe.core import points
from mcframe.core.errors import InputError, SamplingError
from mcframe.core.spaces.variables import as_batch, contains_all
from mcframe.core.target import Target
from mcframe.core.traits import traits
from mcframe.core.types import Array, Points

# Takes a function of one or more batches, and gives one that may share their rows among workers.
Spread = Callable[[Callable[..., Any]], Callable[..., Any]]

POINT_NOTE = "mcframe: raised at the point"
BATCH_ADVICE = (
    "It is given a batch of n points at once, (n, *shape), and must return (n,): write x[:, 0] "
    "for x[0], and sum with axis=1. For a function of one point, use "
    "mc.Density(fn, space, vectorized=False)."
)


def in_process(function: Callable[..., Any]) -> Callable[..., Any]:
    """The `Spread` that uses no workers."""
    return function


@attrs.define
class Tally:
    """What a run's calls of the user's functions have come to."""

    evaluations: int = 0
    gradients: int = 0
    nans: int = 0
    first_nan: str = ""

    def count_nans(self, is_nan: Array, x: Points) -> None:
        """Record the points of `x` at which a function gave NaN."""
        if is_nan.any():
            self.nans += int(np.count_nonzero(is_nan))
            self.first_nan = self.first_nan or points.describe(x, int(np.argmax(is_nan)))

    @contextmanager
    def ignoring_nans(self) -> Iterator[None]:
        """Forget the NaNs that are met inside. The evaluations still count."""
        seen = self.nans, self.first_nan
        yield
        self.nans, self.first_nan = seen


def call_on_batch(function: Callable[[Points], Any], x: Points) -> Any:
    """`function(x)` on read-only arrays. Its exception gets a note with the point."""
    x = points.read_only(x)
    try:
        return function(x)
    except Exception as error:
        noted = any(note.startswith(POINT_NOTE) for note in getattr(error, "__notes__", ()))
        if not noted and not isinstance(error, InputError | SamplingError):
            error.add_note(_locate(function, x, error))
        raise


def _locate(function: Callable[[Points], Any], x: Points, error: Exception) -> str:
    """Find, by halving the batch, a point at which `function` raises."""

    def raises(batch: Points) -> bool:
        try:
            function(batch)
        except Exception:
            return True
        return False

    def advice() -> str:
        """A function that fails on a batch, and not on its bare point, was written for that."""
        if not isinstance(error, IndexError | TypeError | ValueError) or raises(points.take(x, 0)):
            return ""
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


class Evaluator:
    """Calls a target only inside its space, and turns NaN into a counted `-inf`."""

    def __init__(
        self, target: Target, tally: Tally | None = None, spread: Spread = in_process
    ) -> None:
        self.target = target
        self.space = target.space
        self.tally = Tally() if tally is None else tally
        self._name = type(target).__name__
        self._log_density = spread(target.log_density)
        self.traits = offered = traits(target)
        self._log_parts = offered.log_parts and spread(offered.log_parts)
        self._gradient = spread(target.gradient) if offered.has_gradient else target.gradient

    def log_density(self, x: Points) -> Array:
        """The log density `(n,)`; `-inf` outside the space."""
        return self._evaluate(self._log_density, x, ())

    def log_parts(self, x: Points) -> tuple[Array, Array]:
        """The log prior and log likelihood; without a prior, 0 and the log density."""
        if self._log_parts is None:
            return np.zeros(points.count(x)), self.log_density(x)
        prior, likelihood = self._evaluate(self._log_parts, x, (2,)).T
        return prior, likelihood

    def gradient(self, x: Points) -> Points:
        """The gradient, laid out like `x`; NaN outside the space."""
        if not contains_all(self.space, x):
            return self._where_inside(self.gradient, x)
        self.tally.gradients += points.count(x)
        return self._as_gradient(call_on_batch(self._gradient, x), x, f"{self._name}.gradient")

    def prior_gradient(self, x: Points) -> Points:
        """The same for the log prior alone, which is taken to be cheap and is not counted."""
        if not contains_all(self.space, x):
            return self._where_inside(self.prior_gradient, x)
        assert self.traits.prior_gradient is not None
        result = call_on_batch(self.traits.prior_gradient, x)
        return self._as_gradient(result, x, "The prior's gradient")

    def _as_gradient(self, result: Any, x: Points, source: str) -> Points:
        batch = as_batch(self.space, result, points.count(x), source)
        return points.map_points(lambda array: array.astype(float), batch)

    def _where_inside(self, gradient: Callable[[Points], Points], x: Points) -> Points:
        inside = self.space.contains(x)
        blank = points.map_points(lambda array: np.full(array.shape, np.nan), x)
        if not inside.any():
            return blank
        return points.put(blank, inside, gradient(points.take(x, inside)))

    def _evaluate(
        self, function: Callable[[Points], Any], x: Points, tail: tuple[int, ...]
    ) -> Array:
        if contains_all(self.space, x):
            return self._call(function, x, tail)
        inside = self.space.contains(x)
        values = np.full((len(inside), *tail), -np.inf)
        values[inside] = self._call(function, points.take(x, inside), tail)
        return values

    def _call(self, function: Callable[[Points], Any], x: Points, tail: tuple[int, ...]) -> Array:
        n = points.count(x)
        if n == 0:
            return np.empty((0, *tail))
        self.tally.evaluations += n
        values = as_values(call_on_batch(function, x), (n, *tail), self._name)
        if np.count_nonzero(values < np.inf) < values.size:
            self._mend(values, x)
        return values

    def _mend(self, values: Array, x: Points) -> None:
        infinite = points.rows(values == np.inf).any(axis=1)
        if infinite.any():
            raise SamplingError(
                f"The log density of {self._name} is +inf at "
                f"{points.describe(x, int(np.argmax(infinite)))}. A chain could never leave that "
                "point. Check the sign, or keep the point out of the space."
            )
        is_nan = np.isnan(values)
        self.tally.count_nans(~points.all_per_point(~is_nan), x)
        values[is_nan] = -np.inf


def as_values(result: Any, shape: tuple[int, ...], owner: str) -> Array:
    """What a log density returned, as a new float array of the given shape."""
    values = np.asarray(result)
    if values.dtype.kind not in "fiu":
        raise InputError(
            f"The log density of {owner} must return real numbers, not {result!r:.80}. Is a "
            "return statement missing?"
        )
    if values.shape != shape:
        # SciPy's multivariate densities, among others, drop the batch axis of a single point.
        if shape != (1,) or values.ndim:
            raise InputError(
                f"The log density of {owner} returned shape {values.shape} for {shape[0]} points. "
                + BATCH_ADVICE
            )
        values = values.reshape(1)
    return values.astype(float)
