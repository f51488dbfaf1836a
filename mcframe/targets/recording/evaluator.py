"""An evaluator that can take a gradient from the record of a target which has none.

Every value of the density is still the user's function's own. So a record that is wrong can cost
time, but cannot change what the chains converge to.
"""

import importlib.util
import sys
from typing import TYPE_CHECKING, Any

import numpy as np

from mcframe.core import points
from mcframe.core.target import Target
from mcframe.core.types import Array, Points
from mcframe.evaluation.batching import InBatches
from mcframe.evaluation.evaluator import Evaluator, Spread
from mcframe.evaluation.rounding import ABSURD
from mcframe.evaluation.tally import RECORDED, WITHOUT_JAX, Tally
from mcframe.spaces.flat_tables import as_columns, from_columns
from mcframe.spaces.variables import contains_all
from mcframe.targets.jax_space import has_jax_map

if TYPE_CHECKING:
    from mcframe.targets.recording.record import Record, Values

_HARMLESS = 0.01  # a difference in the log density, with which a path serves beyond its bounds


class RecordingEvaluator(Evaluator):
    """Has no gradient until `record` is called. What it learns is kept in its tally."""

    def __init__(self, target: Target, tally: Tally, spread: Spread) -> None:
        super().__init__(target, tally, spread)
        self.is_joint = self.fills_gaps = True
        self.is_unconstrained = has_jax_map(self.space)
        # The record is computed in this process, whatever workers the user's function has.
        self._joint = InBatches(self._recorded_gradient)
        self._unconstrained = InBatches(self._recorded_unconstrained_gradient)
        self._kept: tuple[Any, Record | None] = None, None

    @property
    def has_gradient(self) -> bool:
        return self.tally.autodiff == RECORDED and not self.tally.gradient_dropped

    @property
    def may_record(self) -> bool:
        return not self.tally.autodiff

    def record(self, x: Points) -> None:
        with self.tally.probing():
            values = self.log_density(x)
        if not len(rows := np.flatnonzero(values > ABSURD)):
            return
        try:
            outcome = (
                self._first_record(points.take(x, rows), values[rows])
                if _has_jax()
                else WITHOUT_JAX
            )
        except Exception as error:  # Whatever went wrong, the run can do without.
            outcome = f"The record could not be compiled: {error!r:.200}"
        self.tally.autodiff = outcome

    def _first_record(self, x: Points, values: Array) -> str:
        """Record the function at the best of these points, and say how that went."""
        from mcframe.targets.recording.record import NoRecordError, disagreeing, mismatch

        self.tally.recorded_at = (as_columns(self.space, points.take(x, [values.argmax()])),)
        try:
            record = self._record
        except NoRecordError as error:
            return str(error)
        if not record.program.differentiable:
            return "JAX cannot differentiate the function's record."
        if self.is_unconstrained:
            found = record.with_unconstrained_gradient(u := self.space.unconstrain(x))
            recorded = found.table[:, 0] - self.space.constrain(u)[1]
        else:
            recorded = (found := record.with_gradient(x)).table[:, 0]
        # Far from the mass, two ways to one ill-conditioned number may well differ.
        if (wrong := found.holds & disagreeing(values, recorded)).sum() > found.holds.sum() / 2:
            return mismatch(points.take(x, wrong), values[wrong], recorded[wrong])
        self._widen(x, values, recorded, found.holds)
        return RECORDED

    @property
    def _record(self) -> "Record":
        """That of the tally's points, which a resumed run has yet to make."""
        from mcframe.targets.recording.record import Record

        at, record = self._kept
        if record is None or at is not self.tally.recorded_at:
            each = [from_columns(self.space, row) for row in self.tally.recorded_at]
            record = Record(self.target, each, derived=False)
            self._kept = self.tally.recorded_at, record
        return record

    def _widen(self, x: Points, values: Array, recorded: Array, holds: Array) -> None:
        """Record the paths of any likely points at which those so far do not serve."""
        tally = self.tally
        if tally.is_record_full or holds.all():
            return
        likely = values > max(ABSURD, values.max() - 10 - self.space.dimension)
        if (missed := likely & ~holds & ~(np.abs(values - recorded) < _HARMLESS)).any():
            if wider := self._record.widened(points.take(x, missed)):
                tally.recorded_at = tuple(as_columns(self.space, each) for each in wider.at)
                self._kept = tally.recorded_at, wider
            tally.is_record_full = wider is None

    def _recorded_gradient(self, x: Points, probe: Any = None) -> tuple[Array, dict[str, Array]]:
        return _with_holds(self._record.with_gradient(x))

    def _recorded_unconstrained_gradient(self, u: Array, probe: Any = None) -> Any:
        return _with_holds(self._record.with_unconstrained_gradient(u))

    def log_density_and_gradient(self, x: Points) -> tuple[Array, Points]:
        if not contains_all(self.space, x):
            return self.log_density(x), self.gradient(x)
        values, (table, notes) = self.log_density(x), self._with_gradient(self._joint, x)
        self._widen(x, values, table[:, 0], notes["holds"])
        return values, from_columns(self.space, table[:, 1:].copy())

    def unconstrained(self, u: Array) -> tuple[Array, Array]:
        x, log_jacobian = self.space.constrain(u)
        values, (table, notes) = self.log_density(x), self._with_gradient(self._unconstrained, u)
        self._widen(x, values, table[:, 0] - log_jacobian, notes["holds"])
        return np.fmax(values + log_jacobian, -np.inf), table[:, 1:].copy()

    @property
    def trajectories(self) -> Any:
        return self._record.program.trajectories if self.is_unconstrained else None


def _with_holds(found: "Values") -> tuple[Array, dict[str, Array]]:
    return found.table, {"holds": found.holds}


def _has_jax() -> bool:
    if "jax" in sys.modules:
        return sys.modules["jax"] is not None
    try:
        return importlib.util.find_spec("jax") is not None
    except ImportError:
        return False
