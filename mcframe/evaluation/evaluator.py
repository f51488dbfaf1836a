"""The one place where a target's functions are called, counted and checked."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import attrs
import numpy as np

from mcframe.core import points
from mcframe.core.capabilities import capabilities_of
from mcframe.core.errors import InputError, SamplingError
from mcframe.core.target import Target
from mcframe.core.types import Array, Points
from mcframe.evaluation.batching import InBatches
from mcframe.evaluation.calling import Functions, as_gradient, blank, call_on_batch, with_derived
from mcframe.evaluation.derived_values import CallLog
from mcframe.evaluation.return_values import Derived, joined
from mcframe.evaluation.rounding import ABSURD, highest_levels, stand_ins
from mcframe.spaces.flat_tables import as_columns, from_columns
from mcframe.spaces.variables import contains_all, variables_of
from mcframe.statistics.finite_differences import with_gaps_filled

# Takes a function of one or more batches, and gives one that may share their rows among workers.
Spread = Callable[[Callable[..., Any]], Callable[..., Any]]


def in_process(function: Callable[..., Any]) -> Callable[..., Any]:
    """The `Spread` that uses no workers."""
    return function


@attrs.define(slots=False)
class Tally:
    """What a run's calls of the user's functions have come to.

    Attributes:
        failed_probes: The points, of those met while `probing`, at which a function failed.
        has_worked: Whether a probe has had a finite value from the density.
        derived: The shape of each derived value that the density has returned.
        stand_ins: The absurd numbers, such as -1e100, by which it is seen to mean -inf.
        levels: Its highest values, for as long as all have been large and coarsely rounded.
        anchored: Whether the user said where to start, so that probes stay within reason of that.
        gradient_dropped: Why the run goes on without an automatic gradient, if it does.
    """

    evaluations: int = 0
    gradients: int = 0
    nans: int = 0
    first_nan: str = ""
    failed_probes: int = 0
    has_worked: bool = False
    derived: dict[str, tuple[int, ...]] = attrs.field(factory=dict)
    stand_ins: tuple[float, ...] = ()
    levels: tuple[float, ...] | None = ()
    anchored: bool = False
    gradient_dropped: str = ""

    def __attrs_post_init__(self) -> None:
        # These are no fields, as they are not part of what a store saves.
        self.is_probing = False
        self.awaits_density = False  # whether `derived` is still to be learned
        self.on_derived: Callable[[], None] | None = None  # called once it is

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


class Evaluator:
    """Calls a target only inside its space, and turns NaN into a counted `-inf`.

    Attributes:
        fills_gaps: Whether finite differences stand in for an automatic gradient where it is NaN.
    """

    def __init__(
        self, target: Target, tally: Tally | None = None, spread: Spread = in_process
    ) -> None:
        self.target = target
        self.space = target.space
        self.tally = Tally() if tally is None else tally
        self._name = type(target).__name__
        self.capabilities = offered = capabilities_of(target)
        joint, unconstrained = offered.with_gradient, offered.with_unconstrained_gradient
        own = Functions(target, with_derived(target), offered.log_parts, joint, unconstrained)

        def shared(method: Callable[..., Any]) -> InBatches:
            return InBatches(spread(method))

        self._log_density = shared(own.log_density)
        self._log_parts = offered.log_parts and shared(own.log_parts)
        self._gradient = shared(own.gradient) if offered.has_gradient else own.gradient
        self._joint = joint and shared(own.with_gradient)
        self._unconstrained = unconstrained and shared(own.with_unconstrained_gradient)
        self.tally.awaits_density = offered.has_density
        self.call_logs: list[CallLog] = []
        self.fills_gaps = offered.automatic_gradient

    @property
    def has_gradient(self) -> bool:
        """Whether the target has one, and the run has not found it unfit."""
        return self.capabilities.has_gradient and not self.tally.gradient_dropped

    def require_sound_gradient(self) -> None:
        """For what cannot go on without the gradient: say why it was dropped, if it was."""
        if self.tally.gradient_dropped:
            raise InputError(self.tally.gradient_dropped)

    def recording(self) -> CallLog:
        """For a `with` block, after which it gives the derived values of the points evaluated."""
        return CallLog(self)

    def log_density(self, x: Points) -> Array:
        """The log density `(n,)`; `-inf` outside the space."""
        if self._log_parts is not None:
            prior, likelihood = self.log_parts(x)
            return prior + likelihood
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
        if self.fills_gaps:
            return from_columns(self.space, self._sloped(self._joint, x)[0][:, 1:].copy())
        self.require_sound_gradient()
        n, tally = points.count(x), self.tally
        tally.gradients += n
        if not (tally.is_probing and n):
            return self._gradient(x)
        gradient = self._gradient(x, np.full(n, tally.has_worked))
        tally.count_nans(points.differ(gradient, gradient), x)
        return gradient

    def log_density_and_gradient(self, x: Points) -> tuple[Array, Points]:
        """Both, from one call where the target offers that."""
        if self.capabilities.with_gradient is None or not contains_all(self.space, x):
            return self.log_density(x), self.gradient(x)
        values, gradient = self._both(self._joint, x, lambda: x)
        return values, from_columns(self.space, gradient)

    def unconstrained(self, u: Array) -> tuple[Array, Array]:
        """Both in unconstrained coordinates, for a target with `with_unconstrained_gradient`."""
        return self._both(self._unconstrained, u, lambda: self.space.constrain(u)[0])

    def unconstrained_gradient(self, u: Array) -> Array:
        """The second of those alone."""
        return self._sloped(self._unconstrained, u)[0][:, 1:].copy()

    def _sloped(self, function: Any, x: Points) -> tuple[Array, Derived]:
        table, derived = self._counted(function, x)
        if self.fills_gaps and np.isnan(table.sum()):
            own = function is self._joint

            def values(rows: Array) -> Array:
                shifted = from_columns(self.space, rows) if own else rows
                return self._counted(function, shifted)[0][:, 0]

            table = with_gaps_filled(values, as_columns(self.space, x) if own else x, table)
        return table, derived

    def _counted(self, function: Any, x: Points) -> tuple[Array, Derived]:
        self.require_sound_gradient()
        n, tally = points.count(x), self.tally
        tally.gradients += n
        result: tuple[Array, Derived] = (
            function(x, np.full(n, True)) if tally.is_probing and n else function(x)
        )
        return result

    def _both(self, function: Any, x: Points, own: Callable[[], Points]) -> tuple[Array, Array]:
        """`own` gives `x` in the space's coordinates, which are seldom needed."""
        (table, derived), tally = self._sloped(function, x), self.tally
        values = table[:, 0].copy()
        tally.evaluations += len(values)
        if derived or tally.derived or tally.awaits_density:
            self.note_derived(own(), values, derived)
        if np.count_nonzero(values < np.inf) < values.size:
            if tally.is_probing:
                values[values == np.inf] = np.nan
            self._mend(values, own())
        return values, table[:, 1:].copy()

    def prior_gradient(self, x: Points) -> Points:
        """The same for the log prior alone, which is taken to be cheap and is not counted."""
        if not contains_all(self.space, x):
            return self._where_inside(self.prior_gradient, x)
        assert self.capabilities.prior_gradient is not None
        result = call_on_batch(self.capabilities.prior_gradient, x)
        return as_gradient(self.target, result, x, "The prior's gradient")

    def _where_inside(self, gradient: Callable[[Points], Points], x: Points) -> Points:
        inside = self.space.contains(x)
        if not inside.any():
            return blank(x)
        return points.put(blank(x), inside, gradient(points.take(x, inside)))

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
        values: Array
        values, derived = self._probe(function, x) if self.tally.is_probing else function(x)
        if derived or self.tally.derived or self.tally.awaits_density:
            self.note_derived(x, values, derived)
        own = values[:, -1] if tail else values  # The prior's digits would hide the user's.
        if np.count_nonzero(np.abs(values) < -ABSURD) < values.size:
            if np.count_nonzero(values < np.inf) < values.size:
                self._mend(values, x)
            if np.count_nonzero((own <= ABSURD) & (own > -np.inf)):
                self._read_stand_ins(own, x)
        if self.tally.levels is not None and self.space.continuous:
            self.tally.levels = highest_levels(self.tally.levels, own)
        return values

    def _read_stand_ins(self, values: Array, x: Points) -> None:
        tally = self.tally
        values[np.isin(values, tally.stand_ins)] = -np.inf
        if new := [level for level in stand_ins(values, x) if level <= ABSURD]:
            tally.stand_ins = (*tally.stand_ins, *new)
            values[np.isin(values, new)] = -np.inf

    def note_derived(self, x: Points, values: Array, derived: Derived) -> None:
        """Learn what the density returns beside its `values`, and enter it in the open call_logs."""
        tally = self.tally
        for name, array in derived.items():
            if name in variables_of(self.space):
                raise InputError(
                    f"The function returns a derived value called {name!r}, as a variable is. "
                    "Give it another name."
                )
            if (known := tally.derived.get(name)) != array.shape[1:]:
                # It is an error unless one of the two is a bare NaN.
                earlier = {} if not known else {name: np.zeros((0, *known))}
                shape = joined([earlier, {name: array}], [0, len(array)])[name].shape[1:]
                tally.derived = {**tally.derived, name: shape}
        if tally.awaits_density and (derived or (points.sum_per_point(values) > ABSURD).any()):
            tally.awaits_density = False
            if tally.on_derived:
                tally.on_derived()
        for call_log in self.call_logs if tally.derived and not tally.is_probing else ():
            call_log.note(x, derived)

    def _probe(self, function: Callable[..., Any], x: Points) -> tuple[Array, Derived]:
        tally = self.tally
        values, derived = function(x, np.full(points.count(x), tally.has_worked))
        values[values == np.inf] = np.nan
        tally.has_worked = tally.has_worked or bool(points.all_per_point(np.isfinite(values)).any())
        return values, derived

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
