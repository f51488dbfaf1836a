"""Finding the derived values of points among the calls that were made at them.

Kernels know nothing of derived values, so an engine looks them up afterwards:

    with evaluator.recording() as call_log:
        y = move(x)
    derived_at_y = call_log.at(y, Evaluated(x, derived_at_x))

Derived values are a dict of arrays `(n, ...)`, so `points.take` resamples them with their points.
For a function that returns none it is empty, and the log does no work.
"""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Self

import attrs
import numpy as np

from mcframe.core import points
from mcframe.core.types import Array, Points
from mcframe.evaluation.return_values import Derived, joined

if TYPE_CHECKING:
    from mcframe.evaluation.evaluator import Evaluator

_ROUND_TRIP = 2.0**-42  # the relative change allowed for a map and its inverse: 1,000 roundings
# A replica of parallel tempering brings a point that it reached some steps ago. At an acceptance
# rate of a quarter, one in 1e8 has stayed for longer than this.
_REMEMBERED_STEPS = 64
_REMEMBERED_BYTES = 2**25


@attrs.frozen(eq=False)
class Evaluated:
    """Points, in the space's own coordinates, with their derived values."""

    position: Points
    derived: Derived

    @property
    def nbytes(self) -> int:
        """The memory that it holds."""
        arrays = *points.by_name(self.position).values(), *self.derived.values()
        return sum(array.nbytes for array in arrays)


class CallLog:
    """The calls that an evaluator makes inside a `with` block, but for those of probes.

    Attributes:
        looked_back: Whether `at` met a point that was neither new nor among those of `before`.
    """

    def __init__(self, evaluator: "Evaluator") -> None:
        self._evaluator = evaluator
        self.calls: list[Evaluated] = []
        self.looked_back = False

    def __enter__(self) -> Self:
        self._evaluator.call_logs.append(self)
        return self

    def __exit__(self, *error: object) -> None:
        self._evaluator.call_logs.remove(self)

    def note(self, x: Points, derived: Derived) -> None:
        """Enter one call. The caller may go on to change `x`."""
        self.calls.append(Evaluated(points.map_points(np.array, x), derived))

    def at(self, x: Points, before: Evaluated | None = None, *older: Evaluated) -> Derived:
        """The derived values of `x`, which is in the space's own coordinates; NaN if impossible.

        A point that is where `before` has it keeps its values. Only one that is found nowhere is
        evaluated again.
        """
        shapes = self._evaluator.tally.derived
        if not shapes:
            return {}
        table = _table(x)
        result = {name: np.full((len(table), *shape), np.nan) for name, shape in shapes.items()}
        missing = np.arange(len(table))
        for source, rows_of in self._searches(x, before, older):
            rows = rows_of(_table(source.position), table, missing)
            found = rows >= 0
            for name, array in source.derived.items():
                if array.shape[1:] == result[name].shape[1:]:
                    result[name][missing[found]] = array[rows[found]]
            if not len(missing := missing[~found]):
                return result
        with self._evaluator.recording() as again:
            self._evaluator.log_density(points.take(x, missing))
        for call in again.calls:
            inside = missing[self._evaluator.space.contains(points.take(x, missing))]
            for name in call.derived.keys() & result.keys():
                result[name][inside] = call.derived[name]
        return result

    def _searches(
        self, x: Points, before: Evaluated | None, older: tuple[Evaluated, ...]
    ) -> Iterator[tuple[Evaluated, Callable[[Array, Array, Array], Array]]]:
        """Where to look and how: the likeliest and cheapest first."""
        first = [] if before is None else [before]
        for each in (*first, *self.calls):
            if points.count(each.position) == points.count(x):
                yield each, _in_place
        if recent := [*self.calls, *first]:
            yield _together(recent), _nearest
        self.looked_back = True
        for each in older:
            yield each, _nearest


def _together(parts: list[Evaluated]) -> Evaluated:
    if len(parts) == 1:
        return parts[0]
    positions = [part.position for part in parts]
    derived = joined([part.derived for part in parts], [points.count(x) for x in positions])
    return Evaluated(points.concatenate(positions), derived)


def _table(x: Points) -> Array:
    """One row of floats for each point."""
    arrays = points.by_name(x)
    return np.concatenate([points.rows(arrays[name]) for name in sorted(arrays)], 1, dtype=float)


def _in_place(source: Array, table: Array, wanted: Array) -> Array:
    """For each of the `wanted` rows of `table`, itself if `source` has the same there, or -1."""
    return np.where((source == table).all(axis=1)[wanted], wanted, -1)


def _nearest(source: Array, table: Array, wanted: Array) -> Array:
    """For each, the first row of `source` that equals it, or else one within rounding, or -1."""
    known = {row.tobytes(): index for index, row in reversed(list(enumerate(source)))}
    rows = np.array([known.get(row.tobytes(), -1) for row in table[wanted]])
    left = np.flatnonzero((rows < 0) & np.isfinite(table[wanted]).all(axis=1))
    if len(left):
        from scipy.spatial import KDTree

        # Errors are relative, but near 0 those of a signed coordinate go by its usual size.
        signed = (source.min(axis=0) < 0) & (source.max(axis=0) > 0)
        usual = np.where(signed, np.median(np.abs(table), axis=0), 0) + np.finfo(float).tiny

        def stretched(x: Array) -> Array:
            return np.asarray(np.sign(x) * (np.log(np.abs(x) + usual) - np.log(usual)))

        distance, nearest = KDTree(stretched(source)).query(
            stretched(table[wanted[left]]), p=np.inf, distance_upper_bound=_ROUND_TRIP
        )
        rows[left] = np.where(distance < np.inf, nearest, -1)
    return rows


@attrs.frozen(eq=False)
class DerivedHistory:
    """The chains' derived values, and those of the points that they may yet come back to.

    Attributes:
        older: The calls of earlier steps, the latest first.
        unneeded: The steps since those were last looked at. Most kernels never need them.
    """

    now: Evaluated | None = None
    older: tuple[Evaluated, ...] = ()
    unneeded: int = 0

    def after(self, call_log: CallLog, x: Points) -> "DerivedHistory":
        """The history once a step, whose calls `call_log` holds, has moved the chains to `x`."""
        now = Evaluated(points.map_points(np.array, x), call_log.at(x, self.now, *self.older))
        unneeded = 0 if call_log.looked_back else self.unneeded + 1
        if unneeded > _REMEMBERED_STEPS:
            return DerivedHistory(now, (), unneeded)
        latest = _together([*call_log.calls, self.now or now])
        steps = min(_REMEMBERED_STEPS, max(1, _REMEMBERED_BYTES // latest.nbytes))
        return DerivedHistory(now, (latest, *self.older)[:steps], unneeded)
