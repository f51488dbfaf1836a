"""The one place where a target's functions are called, counted and checked."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator

from mcframe.core import points
from mcframe.core.errors import InputError, SamplingError
from mcframe.core.target import Target
from mcframe.core.types import Array, Points
from mcframe.evaluation.batching import InBatches
from mcframe.evaluation.calling import Functions, as_gradient, blank, call_on_batch
from mcframe.evaluation.capabilities import capabilities_of
from mcframe.evaluation.derived_values import CallLog
from mcframe.evaluation.prior_gradient import gradient_as_prior
from mcframe.evaluation.return_values import Derived, joined
from mcframe.evaluation.rounding import ABSURD, highest_levels, stand_ins
from mcframe.evaluation.tally import Tally
from mcframe.spaces.flat_tables import as_columns, from_columns
from mcframe.spaces.variables import contains_all, variables_of
from mcframe.statistics.finite_differences import with_gaps_filled

# Takes a function of one or more batches, and gives one that may share their rows among workers.
Spread = Callable[[Callable[..., Any]], Callable[..., Any]]


def in_process(function: Callable[..., Any]) -> Callable[..., Any]:
    """The `Spread` that uses no workers."""
    return function


class Evaluator:
    """Calls a target only inside its space, and turns NaN into a counted `-inf`.

    Attributes:
        is_joint: Whether the value and the gradient come from one call.
        is_unconstrained: Whether they can also be had in unconstrained coordinates from one call.
        fills_gaps: Whether finite differences stand in for an automatic gradient where it is NaN.
        is_noisy: Whether each value is declared to be a fresh estimate: see `NoisyEvaluator`.
    """

    is_noisy = False

    def __init__(
        self, target: Target, tally: Tally | None = None, spread: Spread = in_process
    ) -> None:
        self.target, self.space = target, target.space
        self.tally = Tally() if tally is None else tally
        self.capabilities = offered = capabilities_of(target)
        self.has_prior, self.is_joint = offered.prior is not None, bool(offered.value_and_gradient)
        self.is_unconstrained = offered.unconstrained_value_and_gradient is not None
        self.fills_gaps = offered.automatic_gradient
        self.call_logs: list[CallLog] = []
        self.tally.awaits_density = bool(offered.has_density)
        own = Functions(target, offered)
        self._values = InBatches(spread(own.log_parts if self.has_prior else own.log_density))
        self._gradient = InBatches(spread(own.gradient))
        self._joint = InBatches(spread(own.value_and_gradient))
        self._unconstrained = InBatches(spread(own.unconstrained_gradient))

    @property
    def has_gradient(self) -> bool:
        """Whether the target has one, and the run has not found it unfit."""
        return bool(self.capabilities.has_gradient) and not self.tally.gradient_dropped

    @property
    def may_record(self) -> bool:
        """Whether `record` may yet give it a gradient."""
        return False

    def record(self, x: Points) -> None:
        """Try to get a gradient, from a record of the function at one of the points `x`."""
        raise NotImplementedError

    @property
    def trajectories(self) -> Any:
        """What compiles whole trajectories, if the target is one that JAX computes."""
        offer = getattr(self.capabilities.unconstrained_value_and_gradient, "trajectories", None)
        return offer and offer()

    def draw_from(self, rng: Generator) -> None:
        """Take the random numbers of any estimates from the run's generator, `rng`."""

    def require_sound_gradient(self) -> None:
        """For what cannot go on without the gradient: say why it was dropped, if it was."""
        if self.tally.gradient_dropped:
            raise InputError(self.tally.gradient_dropped)

    def recording(self) -> CallLog:
        """For a `with` block, after which it gives the derived values of the points evaluated."""
        return CallLog(self)

    def log_density(self, x: Points) -> Array:
        """The log density `(n,)`; `-inf` outside the space."""
        values = self._evaluate(x)
        return values[:, 0] + values[:, 1] if self.has_prior else values

    def log_parts(self, x: Points) -> tuple[Array, Array]:
        """The log prior and log likelihood; without a prior, 0 and the log density."""
        values = self._evaluate(x)
        return (values[:, 0], values[:, 1]) if self.has_prior else (np.zeros(len(values)), values)

    def gradient(self, x: Points) -> Points:
        """The gradient, laid out like `x`; NaN outside the space."""
        if not contains_all(self.space, x):
            return self._where_inside(self.gradient, x)
        if self.is_joint:
            return from_columns(self.space, self._with_gradient(self._joint, x)[0][:, 1:].copy())
        n, tally = points.count(x), self.tally
        tally.gradients += n
        if not (tally.is_probing and n):
            return self._gradient(x)
        gradient = self._gradient(x, np.full(n, tally.has_worked))
        tally.count_nans(points.differ(gradient, gradient), x)
        return gradient

    def log_density_and_gradient(self, x: Points) -> tuple[Array, Points]:
        """Both, from one call where the target offers that."""
        if not (self.is_joint and contains_all(self.space, x)):
            return self.log_density(x), self.gradient(x)
        self.tally.require(points.count(x))
        table, derived = self._with_gradient(self._joint, x)
        values = self._checked(table[:, 0].copy(), derived, lambda: x)
        return values, from_columns(self.space, table[:, 1:].copy())

    def unconstrained(self, u: Array) -> tuple[Array, Array]:
        """The log density and its gradient in unconstrained coordinates, if `is_unconstrained`."""
        self.tally.require(len(u))
        table, derived = self._with_gradient(self._unconstrained, u)
        values = self._checked(table[:, 0].copy(), derived, lambda: self.space.constrain(u)[0])
        return values, table[:, 1:].copy()

    def unconstrained_gradient(self, u: Array) -> Array:
        """The gradient alone in unconstrained coordinates, if `is_unconstrained`."""
        return self._with_gradient(self._unconstrained, u)[0][:, 1:].copy()

    def prior_gradient(self, x: Points) -> Points:
        """The gradient of the log prior alone, which is taken to be cheap and is not counted."""
        if not contains_all(self.space, x):
            return self._where_inside(self.prior_gradient, x)
        result = call_on_batch(self._prior_gradient, x)
        return as_gradient(self.target, result, x, "The prior's gradient")

    @functools.cached_property
    def _prior_gradient(self) -> Callable[[Points], Points]:
        assert self.capabilities.prior is not None
        return gradient_as_prior(self.capabilities.prior)

    def _where_inside(self, gradient: Callable[[Points], Points], x: Points) -> Points:
        inside = self.space.contains(x)
        if not inside.any():
            return blank(x)
        return points.put(blank(x), inside, gradient(points.take(x, inside)))

    def _with_gradient(
        self, function: InBatches, x: Points, *, filling: bool = True
    ) -> tuple[Array, Derived]:
        """The table of values and gradients from a joint `function`, and the derived values."""
        self.require_sound_gradient()
        n, tally = points.count(x), self.tally
        tally.gradients += n
        table, derived = function(x, np.full(n, True)) if tally.is_probing and n else function(x)
        if filling and self.fills_gaps and np.isnan(table.sum()):
            own = function is self._joint

            def values(rows: Array) -> Array:
                shifted = from_columns(self.space, rows) if own else rows
                return self._with_gradient(function, shifted, filling=False)[0][:, 0]

            table = with_gaps_filled(values, as_columns(self.space, x) if own else x, table)
        return table, derived

    def _evaluate(self, x: Points) -> Array:
        """The log density `(n,)`, or its two parts `(n, 2)`."""
        inside = None if contains_all(self.space, x) else self.space.contains(x)
        y, tally = x if inside is None else points.take(x, inside), self.tally
        if n := points.count(y):
            tally.require(n)
            probe = (np.full(n, tally.has_worked),) if tally.is_probing else ()
            found, derived = self._values(y, *probe)
            values = self._checked(found, derived, lambda: y)
            own = values[:, 1] if self.has_prior else values  # The prior's digits would hide these.
            if tally.levels is not None and self.space.continuous:
                tally.levels = highest_levels(tally.levels, own)
        else:
            values = np.empty((0, 2) if self.has_prior else 0)
        if inside is None:
            return values
        whole = np.full((len(inside), *values.shape[1:]), -np.inf)
        whole[inside] = values
        return whole

    def _checked(self, values: Array, derived: Derived, at: Callable[[], Points]) -> Array:
        """Count `values`, and mend them in place. `at` gives their points, which seldom matter."""
        tally = self.tally
        tally.evaluations += len(values)
        if tally.is_probing:
            values[values == np.inf] = np.nan
            tally.has_worked |= bool(points.all_per_point(np.isfinite(values)).any())
        if derived or tally.derived or tally.awaits_density:
            self.note_derived(at(), values, derived)
        if np.count_nonzero(np.abs(values) < -ABSURD) < values.size:
            if np.count_nonzero(values < np.inf) < values.size:
                self._mend(values, at())
            own = values[:, 1] if values.ndim == 2 else values
            if np.count_nonzero((own <= ABSURD) & (own > -np.inf)):
                self._read_stand_ins(own, at())
        return values

    def _read_stand_ins(self, values: Array, x: Points) -> None:
        tally = self.tally
        values[np.isin(values, tally.stand_ins)] = -np.inf
        if new := [level for level in stand_ins(values, x) if level <= ABSURD]:
            tally.stand_ins = (*tally.stand_ins, *new)
            values[np.isin(values, new)] = -np.inf

    def note_derived(self, x: Points, values: Array, derived: Derived) -> None:
        """Learn what the density returns beside its `values`, and enter it in the open logs."""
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

    def _mend(self, values: Array, x: Points) -> None:
        infinite = points.rows(values == np.inf).any(axis=1)
        if infinite.any():
            raise SamplingError(
                f"The log density of {type(self.target).__name__} is +inf at "
                f"{points.describe(x, int(np.argmax(infinite)))}. A chain could never leave that "
                "point. Check the sign, or keep the point out of the space."
            )
        is_nan = np.isnan(values)
        self.tally.count_nans(~points.all_per_point(~is_nan), x)
        values[is_nan] = -np.inf
