"""Running estimates, which show how an estimate settles as the draws accumulate."""

import contextlib
from typing import Any

import attrs
import numpy as np

from mcframe.core.errors import InputError, SamplingError
from mcframe.core.results import Estimate, Estimator
from mcframe.core.trace import Trace, map_draws
from mcframe.core.types import Array
from mcframe.estimators.weights import require_trace
from mcframe.inputs.validation import as_count
from mcframe.plugins.registry import resolve

__all__ = ["running"]

_FIRST = 10  # draws in a row, below which an error bar is not worth showing


@attrs.frozen(eq=False)
class Running:
    """Estimates from ever longer beginnings of a trace. Each array has them as its first axis.

    Attributes:
        draws: How many draws each one used, over all chains.
        value: The estimates.
        error: Their standard errors.
        interval: The ends `(low, high)` of their 95% intervals, each of which holds on its own.
        warnings: Those of the last, which is the estimate from the whole trace.
    """

    draws: Array
    value: Array
    error: Array
    interval: tuple[Array, Array]
    warnings: tuple[str, ...]


def running(trace: Trace, estimator: Estimator | str = "mean", *, points: int = 50) -> Running:
    """Any estimator's value and interval, on ever longer beginnings of `trace`.

    Args:
        trace: Any trace. Chains are cut short; replicates are taken whole, a few at a time.
        estimator: An estimator or its name.
        points: The most beginnings to use. Their lengths are evenly spaced on a log scale.
    """
    require_trace(trace, "running")
    chosen: Estimator = resolve("estimator", estimator)
    axis = 0 if trace.dependence == "replicates" else 1
    whole = trace.shape[axis]
    spaced = np.geomspace(whole, min(whole, _FIRST if axis else 2), as_count(points, "points", 1))
    last = chosen.estimate(trace)
    found: dict[int, Estimate] = {}
    for length in np.unique(spaced.round().astype(int))[:-1]:
        # The estimator worked on the whole trace, so it can fail on a first part only for lack of
        # draws or of weight. That part is left out.
        with contextlib.suppress(InputError, SamplingError):
            found[length] = chosen.estimate(_beginning(trace, axis, length))
    found[whole] = last
    value, error, low, high = map(
        np.array, zip(*((e.value, e.error, *e.interval) for e in found.values()), strict=True)
    )
    draws = np.array(list(found)) * trace.shape[1 - axis]
    return Running(draws, value, error, (low, high), last.warnings)


def _beginning(trace: Trace, axis: int, length: int) -> Trace:
    def cut(array: Any) -> Array:
        return np.asarray(array[:, :length] if axis else array[:length])

    return map_draws(cut, trace, estimates={}, findings=())
