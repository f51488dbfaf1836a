"""Entries that the model fixes, such as a correlation's diagonal, which are known without error."""

import math
from collections.abc import Callable

import numpy as np

from mcframe.core.points import labels
from mcframe.core.results import Estimate
from mcframe.core.trace import Trace
from mcframe.core.types import Array, Quantity
from mcframe.estimators.average import shaped_estimate
from mcframe.statistics.columns import UNMOVED

_UNSEEN = 3.0  # draws: a value that was never drawn is hardly likelier than this many in all


def fixed_error(trace: Trace, label: str) -> float:
    """The error in the mean of a fixed coordinate: 0, unless it might have had another value."""
    return _UNSEEN / math.prod(trace.shape) if label in trace.info.get(UNMOVED, ()) else 0.0


def fixed_entries(trace: Trace, f: Quantity, shape: tuple[int, ...]) -> Array:
    """Which entries of `f`, whose values have this shape, the model fixes: flat booleans."""
    name = trace.names[0] if f is None else f
    # With normalised weights, even a constant's mean is an estimate: that of their total.
    if trace.normalized or not (trace.fixed and isinstance(name, str)):
        return np.zeros(shape, bool).ravel()
    fixed = {each.replace(" ", "") for each in trace.fixed}
    every = [label.replace(" ", "") for label in labels(name, shape)]
    return np.array([label in fixed or label.rpartition("[")[0] in fixed for label in every])


def estimate_free_entries(
    estimate: Callable[[Array, Trace], Estimate],
    trace: Trace,
    f: Quantity | Array,
    values: Array,
    leading: tuple[int, ...] = (),
) -> Estimate:
    """Apply `estimate` to the entries of `f` that vary, and report the fixed ones as exact.

    An estimator would warn that a fixed entry never varies, so it is not shown those. `values` are
    those of `f` on the trace. The result's shape is `leading`, followed by that of one value.
    For a trace of batch means, `f` is what `fixed_entries` gave on the draws.
    """
    fixed = f if isinstance(f, np.ndarray) else fixed_entries(trace, f, values.shape[2:])
    if not fixed.any():
        return estimate(values, trace)
    flat = values.reshape(*values.shape[:2], -1)
    columns = np.empty((5, *leading, len(fixed)))
    columns[[0, 3, 4]], columns[1], columns[2] = flat[0, 0], 0, np.inf
    if UNMOVED in trace.info and isinstance(name := trace.names[0] if f is None else f, str):
        columns[1] = [fixed_error(trace, label) for label in labels(name, values.shape[2:])]
        columns[3], columns[4] = columns[0] - 2 * columns[1], columns[0] + 2 * columns[1]
    warnings: list[str] = []
    if not fixed.all():
        free = estimate(flat[..., ~fixed], trace)
        columns[..., ~fixed] = free.value, free.error, free.ess, *free.interval
        warnings += free.warnings
    return shaped_estimate(leading + values.shape[2:], columns, warnings)
