"""The highest-density interval."""

import numbers
from typing import Any

import attrs
import numpy as np
from scipy.linalg import hadamard

from mcframe.core.errors import InputError
from mcframe.core.results import Z95, Estimate, Estimator
from mcframe.core.trace import Trace
from mcframe.core.types import Array, Quantity
from mcframe.estimators import average
from mcframe.estimators.fixed_entries import estimate_free_entries
from mcframe.estimators.quantile import Quantile
from mcframe.estimators.weights import weights_or_ones
from mcframe.inputs.validation import quantity
from mcframe.spaces.angle_draws import unwrapped
from mcframe.statistics.columns import columns_of

# The draws are divided into this many batches, which are nearly independent of each other if the
# ESS is in the hundreds.
_BATCHES = 32


def _probability(owner: Any, field: Any, value: Any) -> None:
    if not (isinstance(value, numbers.Real) and 0 < float(value) < 1):
        raise InputError(f"Hdi's probability must be between 0 and 1, as 0.95 is, not {value!r}.")


@attrs.frozen
class Hdi(Estimator):
    """The shortest interval that holds `probability` of `f`. Its first axis is (low, high).

    The place of the shortest interval converges only as the cube root of the draws, so its ends
    are less precise than quantiles. Their error is the scatter of the ends over balanced halves
    of the trace, and at least that of quantiles. It is one interval, even if there are two modes.

    A periodic variable, given by name, is laid out within half a period of its circular mean.

    Args:
        f: A name, or a function of one batch of points. None: the trace's only variable.
        probability: Between 0 and 1.
    """

    f: Quantity = attrs.field(default=None, validator=quantity)
    probability: float = attrs.field(default=0.95, validator=_probability)

    def estimate(self, trace: Trace) -> Estimate:
        average.require_draws(trace)
        values, trace = unwrapped(trace, self.f), attrs.evolve(trace, normalized=False)
        return estimate_free_entries(self._of, trace, self.f, values, (2,))

    def _of(self, values: Array, trace: Trace) -> Estimate:
        # The central interval depends on the same tails, so its ESS and warnings are used for this
        # one.
        tail = (1 - float(self.probability)) / 2
        alone = attrs.evolve(trace, draws={"": values}, derived=None)
        central = Quantile("", (tail, 1 - tail)).estimate(alone)
        ess = np.reshape(central.ess, (2, -1))
        weights, batches = weights_or_ones(trace).ravel(), _batches(trace)
        found = [
            _ends(x.ravel(), weights, batches, self.probability, sizes)
            for x, sizes in zip(columns_of(values), ess.T, strict=True)
        ]
        ends, error = np.transpose(found, (1, 2, 0))
        reach = average.critical_value(batches.max()) * error
        return average.shaped_estimate(
            (2, *values.shape[2:]),
            (ends, error, ess, ends - reach, ends + reach),
            list(central.warnings),
        )


def _batches(trace: Trace) -> Array:
    """The batch of each draw. A replicate is never split, and a chain only into long pieces."""
    rows, length = trace.shape
    index = np.arange(rows * length)
    if trace.dependence == "chain":
        return index * min(_BATCHES, len(index)) // len(index)
    return (index // length if trace.dependence == "replicates" else index) % _BATCHES


def _ends(x: Array, weights: Array, batches: Array, probability: float, ess: Array) -> Array:
    """The two ends of one coordinate's interval, and their errors, as an array `(2, 2)`.

    The rows of a Hadamard matrix choose balanced halves of the batches, and the interval is found
    again in each half.
    """
    order = np.flatnonzero(weights)
    order = order[np.argsort(x[order])]
    x, weights, batches = x[order], weights[order], batches[order]
    if np.isnan(x[-1]):
        return np.full((2, 2), np.nan)
    chosen = _shortest(x, weights, probability)
    signs = hadamard(_BATCHES)[1:] > 0
    halves = [half for half in (each[batches] for each in (*signs, *~signs)) if half.any()]
    others = [x[half][_shortest(x[half], weights[half], probability)] for half in halves]
    with np.errstate(invalid="ignore"):
        # A half differs from the whole by about as much as the whole does from the truth.
        misses = [each - x[chosen] for each, h in zip(others, halves, strict=True) if not h.all()]
        scatter = np.hypot.reduce(misses, initial=0) / np.sqrt(len(misses) or np.nan)
        below = np.cumsum(weights) / weights.sum()
        level = below[chosen]
        reach = Z95 * np.sqrt(np.abs(level * (1 - level)) / ess) + Z95**2 / ess
        low, high = x[np.searchsorted(below, [level - reach, level + reach]).clip(max=len(x) - 1)]
        return np.array([x[chosen], np.maximum(scatter, (high - low) / (2 * Z95))])


def _shortest(x: Array, weights: Array, probability: float) -> Array:
    """The indices in sorted `x` of the shortest interval's ends."""
    total = np.cumsum(weights)
    wanted = total - weights + probability * total[-1]
    last = np.searchsorted(total, wanted[: np.searchsorted(wanted, total[-1], side="right")])
    with np.errstate(invalid="ignore"):
        first = np.argmin(x[last] - x[: len(last)])
    return np.array([first, last[first]])
