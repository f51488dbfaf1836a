"""What `Compiled` computes: a target's record where that holds, and the target itself elsewhere."""

import math
from typing import Any

import numpy as np

from mcframe.core import points
from mcframe.core.target import Target
from mcframe.core.types import Array, Points
from mcframe.evaluation.calling import Functions
from mcframe.evaluation.capabilities import capabilities_of
from mcframe.evaluation.return_values import Derived, at_rows
from mcframe.evaluation.rounding import ABSURD
from mcframe.spaces.flat_tables import from_columns, width_of
from mcframe.spaces.variables import variables_of
from mcframe.targets.recording.record import NoRecordError, Record, Values, disagreeing, mismatch

_TRIED, _COMPARED = 32, 8  # starting points; and the best of them, at which a record is checked
_WORTH_A_PATH = 64  # possible points that have gone to the original


class Substitute:
    """One run's record of a target. It is made at the first possible point that is met."""

    def __init__(self, target: Target) -> None:
        self._target, self._space = target, target.space
        self._original = Functions(target, capabilities_of(target))
        self._record: Record | None = None
        self._missed, self._is_full = 0, False
        try:
            x = target.initial(np.random.default_rng(0), _TRIED)
        except Exception:  # The user may mean to give `init`.
            return
        self._begin(points.take(x, self._space.contains(x)))

    @property
    def is_differentiable(self) -> bool:
        """Whether it has a gradient. Until there is a record, that is taken on trust."""
        if self._record is None:
            return any(part.continuous for part in variables_of(self._space).values())
        return self._record.program.differentiable

    def trajectories(self) -> Any:
        """The compiler of leapfrog steps on the record."""
        return self._record and self._record.program.trajectories

    def log_density(self, x: Points) -> tuple[Array, Derived]:
        """The values `(n,)` and the derived values."""
        found = self._completed(x, "values", x, 1)
        return found.table[:, 0], found.derived

    def log_likelihood(self, x: Points) -> tuple[Array, Derived]:
        """The same, without the prior."""
        found = self._completed(x, "values", x, 1)
        return found.likelihood, found.derived

    def with_gradient(self, x: Points) -> tuple[Array, Derived, Array]:
        """The values and the gradient, the derived values, and where the record holds."""
        found = self._completed(x, "with_gradient", x, 1 + width_of(self._space))
        return found.table, found.derived, found.holds

    def value_and_gradient(self, x: Points) -> tuple[Array, Points, Derived]:
        """As `Capabilities` asks."""
        table, derived, _ = self.with_gradient(x)
        return table[:, 0], from_columns(self._space, table[:, 1:]), derived

    def with_unconstrained_gradient(self, u: Array) -> tuple[Array, Array, Derived]:
        """As `Capabilities` asks."""
        found = self._record.with_unconstrained_gradient(u) if self._record else None
        if not (found and found.holds.all()):
            x, log_jacobian = self._space.constrain(u)
            found = self._completed(x, "with_unconstrained_gradient", u, 1 + u.shape[1], found)
            own = found.table[~found.holds, 0] + log_jacobian[~found.holds]
            found.table[~found.holds, 0] = np.where(
                np.isinf(log_jacobian[~found.holds]), -np.inf, own
            )
        return found.table[:, 0], found.table[:, 1:], found.derived

    def fault_at(self, x: Points) -> str:
        """How the record differs from the original at these points, if it does."""
        if self._record is None:
            self._begin(x)
        if self._record is None:
            return ""
        found, (parts, derived) = self._record.values(x), self._parts(x, probing=True)
        values, recorded = parts.sum(axis=1), found.table[:, 0]
        if (wrong := found.holds & disagreeing(values, recorded)).any():
            return mismatch(points.take(x, wrong), values[wrong], recorded[wrong])
        for name, array in derived.items():
            own = found.derived.get(name, np.full(array.shape, np.inf))[found.holds]
            if not np.allclose(
                own,
                kept := array[found.holds],
                1e-5,
                1e-9 * np.nanmax(np.abs(kept), initial=0),
                equal_nan=True,
            ):
                return f"The function's derived value {name!r} differs from that of its record."
        return ""

    def _begin(self, x: Points) -> None:
        """Record the function at the best of these points, if any is possible, and check that."""
        if not points.count(x):
            return
        values = np.nan_to_num(
            self._parts(x, probing=True)[0].sum(axis=1), nan=-np.inf, posinf=-np.inf
        )
        best = np.argsort(-values)[: min(_COMPARED, np.count_nonzero(values > ABSURD))]
        if len(best):
            self._record = Record(self._target, [points.take(x, best[:1])], derived=True)
            if fault := self.fault_at(points.take(x, best)):
                self._record = None
                raise NoRecordError(fault)

    def _parts(self, x: Points, *, probing: bool = False) -> tuple[Array, Derived]:
        """The original's log prior and the rest of its log density `(n, 2)`."""
        probe = np.zeros(points.count(x), bool) if probing else None
        if self._original.offered.prior is not None:
            return self._original.log_parts(x, probe)
        values, derived = self._original.log_density(x, probe)
        return np.column_stack([np.zeros(len(values)), values]), derived

    def _completed(
        self, x: Points, method: str, given: Points, columns: int, found: Values | None = None
    ) -> Values:
        """A method of the record, with the original's values wherever the record does not hold."""
        n = points.count(x)
        if self._record is None:
            self._begin(points.take(x, self._space.contains(x)))
        if self._record is None:
            found = Values(np.full((n, columns), np.nan), np.zeros(n, bool), np.zeros(n), {})
        found = found or getattr(self._record, method)(given)
        table, likelihood = found.table.copy(), found.likelihood.copy()
        if found.holds.all():
            return Values(table, found.holds, likelihood, found.derived)
        table[~found.holds, 0] = likelihood[~found.holds] = -np.inf
        if not (off := ~found.holds & self._space.contains(x)).any():
            return Values(table, found.holds, likelihood, found.derived)
        parts, own = self._parts(y := points.take(x, off))
        table[off, 0], likelihood[off], own = parts.sum(axis=1), parts[:, 1], at_rows(own, off)
        derived = {
            name: points.select(off, own.get(name, math.nan * array), array)
            for name, array in (own | found.derived).items()
        }
        self._note_missed(points.take(y, table[off, 0] > ABSURD))
        return Values(table, found.holds, likelihood, derived)

    def _note_missed(self, x: Points) -> None:
        self._missed += points.count(x)
        if self._record and self._missed >= _WORTH_A_PATH and not self._is_full and points.count(x):
            before, self._missed = self._record, 0
            self._record = before.widened(x) or before
            self._is_full = self._record is before or bool(self.fault_at(x))
            self._record = before if self._is_full else self._record
