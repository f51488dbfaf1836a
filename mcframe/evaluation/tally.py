"""The counts and findings that a run gathers as it calls the user's functions."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import attrs
import numpy as np

from mcframe.core import points
from mcframe.core.types import Array, Points

# What a run has settled about its gradient. Its steps depend on these, and not just on its carry.
CHOICES = "gradient_dropped", "autodiff", "recorded_at", "is_record_full", "forgone"
RECORDED = "recorded"
WITHOUT_JAX = (
    "This function has no gradient, and one would make the run much quicker. If JAX is installed, "
    'as by `pip install "mcframe[jax]"`, the gradient of a NumPy function is found for you.'
)


class LimitReached(BaseException):
    """Ends a unit of work, as Ctrl-C would. No probe, and no `except Exception`, swallows it."""


class OutOfEvaluations(LimitReached):
    """The next call of the user's function would pass `Tally.limit`, and was not made."""


@attrs.define(slots=False)
class Tally:
    """What a run's calls of the user's functions have come to.

    Attributes:
        failed_probes: The points, of those met while `probing`, at which a function failed.
        has_worked: Whether a probe has had a finite value from the density.
        derived: The shape of each derived value that the density has returned.
        outputs: The same for the functions that were given to `derive`.
        stand_ins: The absurd numbers, such as -1e100, by which it is seen to mean -inf.
        levels: Its highest values, for as long as all have been large and coarsely rounded.
        anchored: Whether the user said where to start, so that probes stay within reason of that.
        gradient_dropped: Why the run goes on without an automatic gradient, if it does.
        rounding: A warning, if a term of the density was found to be too coarsely rounded.
        autodiff: "recorded" if the gradient is from a record of the function; or why it is not.
        recorded_at: The points at which that record was made, each as a table of one row.
        is_record_full: Whether no more paths through the function are to be recorded.
        forgone: For each form of learned map, what compiled trajectories would have saved so far.
        limit: The most that `evaluations` may reach: the run's `max_evaluations`, or less inside
            `within`. It is infinite if there is none.
    """

    evaluations: int = 0
    gradients: int = 0
    nans: int = 0
    first_nan: str = ""
    failed_probes: int = 0
    has_worked: bool = False
    derived: dict[str, tuple[int, ...]] = attrs.field(factory=dict)
    outputs: dict[str, tuple[int, ...]] = attrs.field(factory=dict)
    stand_ins: tuple[float, ...] = ()
    levels: tuple[float, ...] | None = ()
    anchored: bool = False
    gradient_dropped: str = ""
    rounding: str = ""
    autodiff: str = ""
    recorded_at: tuple[Array, ...] = ()
    is_record_full: bool = False
    forgone: dict[str, float] = attrs.field(factory=dict)

    def __attrs_post_init__(self) -> None:
        # These are no fields, as they are not part of what a store saves.
        self.limit: float = math.inf
        self.per_draw = 0  # the evaluations that a draw costs once it has been made
        self.is_timed = False  # whether the run has a `max_seconds`
        self.steps_ahead = 100.0  # that chains can be expected to take, once they are tuned
        self.is_probing = False
        self.awaits_density = False  # whether `derived` is still to be learned
        self.on_derived: Callable[[], None] | None = None  # called once it is

    @property
    def left(self) -> float:
        """The evaluations that the limit still allows."""
        return self.limit - self.evaluations

    def require(self, n: int) -> None:
        """Raise `OutOfEvaluations` unless `n` more are allowed. Every call must ask first."""
        if self.evaluations + n > self.limit:
            raise OutOfEvaluations

    def spend(self, n: int) -> None:
        """Count `n` evaluations that are about to be made, if they are allowed."""
        self.require(n)
        self.evaluations += n

    def affordable(self, n: int, cost: float = 1) -> int:
        """`n`, cut to as many draws as are left at `cost` evaluations each, but at least 1."""
        cost += self.per_draw
        return max(1, int(min(n, self.left / cost))) if cost else n

    def until_share(self, share: float) -> float:
        """The evaluations that are left until this share of the limit has been spent."""
        return share * self.limit - self.evaluations

    @contextmanager
    def within(self, allowance: float) -> Iterator[None]:
        """Inside, no more than `allowance` evaluations are made before `OutOfEvaluations`."""
        before, self.limit = self.limit, min(self.limit, self.evaluations + max(0, allowance))
        try:
            yield
        finally:
            self.limit = before

    def count_nans(self, is_nan: Array, x: Points) -> None:
        """Record the points of `x` at which a function gave NaN."""
        if self.is_probing:
            self.failed_probes += int(np.count_nonzero(is_nan))
        elif is_nan.any():
            self.nans += int(np.count_nonzero(is_nan))
            self.first_nan = self.first_nan or points.describe(x, int(np.argmax(is_nan)))

    @contextmanager
    def probing(self) -> Iterator[None]:
        """Inside, the points are of a search's or a probe's choosing, and not of a chain's.

        Where the user's function raises, or gives NaN or +inf, the log density is -inf or
        the gradient NaN, and the user hears nothing. Use no such value to accept or weight a draw.
        """
        before, self.is_probing = self.is_probing, True
        try:
            yield
        finally:
            self.is_probing = before
