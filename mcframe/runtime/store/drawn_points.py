"""Whether the draws in a store are draws of the density that a resumed run was given.

The last few calls that a store remembers lie where the mass is. An edit that cuts off a tail, such
as a new constraint, leaves their values alone. So the density is also called at the outermost
draws in many directions, and at a sample of the others.
"""

import numpy as np

from mcframe.core import points
from mcframe.core.types import Array, Points
from mcframe.evaluation.evaluator import Evaluator
from mcframe.evaluation.return_values import Derived
from mcframe.evaluation.rounding import ABSURD
from mcframe.runtime.recorder import Draws, Key, span
from mcframe.runtime.store.arrays import StoredArray
from mcframe.runtime.store.derived_check import require_same_derived
from mcframe.runtime.store.identity import MismatchError
from mcframe.spaces.flat_tables import as_columns
from mcframe.spaces.variables import batch_of, variables_of

_BYTES_READ = 2**23
_OBLIQUE = 8  # random directions, beside the axes
_SAMPLE = 32, 20_000  # the fewest and the most draws; between them, 1% of the run's evaluations
_CHANGE = 1e-3, 1e-5  # in the log density, absolute and relative, that rounding cannot explain


def verify_draws(evaluator: Evaluator, arrays: dict[Key, StoredArray], evaluations: int) -> None:
    """Raise a `MismatchError` if a draw is now impossible, or has other values.

    Args:
        evaluator: Of the present target, with a tally of its own.
        arrays: What the store holds. If a variable was omitted, there is no point to ask about.
        evaluations: What the run has cost so far.
    """
    space = evaluator.space
    names = [name for group, name in arrays if group == "draws"]
    if set(names) != set(variables_of(space)) or 0 in arrays["draws", names[0]].shape:
        return
    read = _some_chunks(arrays)
    # A draw that had no weight, or no density, may lie anywhere.
    marks = [read[key] for key in (("weights", "log"), ("stats", "log_density")) if key in read]
    rows = np.flatnonzero(np.all([each > ABSURD for each in marks], axis=0)) if marks else ()
    if not len(rows):
        return
    draws = batch_of(space, {name: read["draws", name] for name in names})
    count = int(np.clip(evaluations // 100, *_SAMPLE))
    rows = rows[_rows_to_check(as_columns(space, points.take(draws, rows)), count)]
    x, stored = points.take(draws, rows), Draws.from_arrays(points.take(read, rows), named=True)

    def evaluate(y: Points) -> tuple[Array, Derived]:
        with evaluator.recording() as call_log:
            values = evaluator.log_density(y)
        return values, call_log.at(y)

    values, derived = evaluate(x)
    _require_same_density(x, stored.stats.get("log_density"), values)
    require_same_derived(x, dict(stored.derived), derived, lambda y: evaluate(y)[1])


def _some_chunks(arrays: dict[Key, StoredArray]) -> dict[Key, Array]:
    """The values in chunks that are spread evenly over the run, with a row for each draw."""
    first = next(iter(arrays.values()))
    axis, chunk = first.axis, first.chunk_length()
    length = first.shape[axis]
    size = sum(np.prod(each.head(chunk).shape) * each.dtype.itemsize for each in arrays.values())
    last = (length - 1) // chunk
    numbers = np.unique(np.linspace(0, last, max(2, _BYTES_READ // size)).round().astype(int))

    def read(array: StoredArray, number: int) -> Points:
        used = span(axis, 0, min(chunk, length - number * chunk))
        return points.merge_chains(next(array.chunks(number))[used])

    return {key: np.concatenate([read(each, n) for n in numbers]) for key, each in arrays.items()}


def _rows_to_check(table: Array, count: int) -> Array:
    """The outermost rows along each axis and some other directions, and `count` at random."""
    rng = np.random.default_rng(0)
    with np.errstate(all="ignore"):
        standard = np.nan_to_num((table - table.mean(axis=0)) / table.std(axis=0))
    oblique = standard @ rng.standard_normal((table.shape[1], _OBLIQUE))
    ends = [end(each, axis=0) for each in (table, oblique) for end in (np.argmin, np.argmax)]
    return np.unique(np.concatenate([*ends, rng.integers(len(table), size=count)]))


def _require_same_density(x: Points, before: Array | None, now: Array) -> None:
    if (impossible := now <= ABSURD).any():
        raise MismatchError(
            f"it has draws that the density here makes impossible, such as "
            f"{points.describe(x, int(np.argmax(impossible)))}"
        )
    if before is None:
        return
    changed = ~np.isclose(now, before, atol=_CHANGE[0], rtol=_CHANGE[1])
    # The function's last recorded calls have already been found to match. So if most draws differ,
    # the kernel is one that never evaluates the density, and the stored values are not the
    # density's.
    if 0 < changed.mean() < 0.5:
        row = int(np.argmax(changed))
        raise MismatchError(
            f"the density at {points.describe(x, row)} is {before[row]} there and {now[row]} here"
        )
