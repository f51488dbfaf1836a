"""Probabilities of events."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
from scipy.special import betaincinv

from mcframe.core.errors import InputError
from mcframe.core.results import Z95, Estimate, StreamingEstimator
from mcframe.core.trace import Trace
from mcframe.core.types import Array, Quantity
from mcframe.estimators import batch_means, from_batches
from mcframe.estimators.average import (
    average,
    average_block,
    require_draws,
    shaped_estimate,
    with_doubts,
)
from mcframe.estimators.tails import coverage_warnings
from mcframe.estimators.weights import weights_of, weights_or_ones
from mcframe.inputs.validation import quantity
from mcframe.statistics.columns import per_column
from mcframe.statistics.ess import ess_bulk

_UNSEEN = -np.log(0.025)  # the expected count at which seeing none has a chance of 2.5%
_FEW_HITS = 10


@attrs.frozen
class Probability(StreamingEstimator):
    """The probability of an event.

    On chains and independent draws of equal weight, the interval is Jeffreys' for a proportion of
    the effective draws. An event that is never seen gets 0 with an upper bound, and a warning.

    Args:
        event: A function that says for which of a batch of points the event holds.
    """

    event: Quantity = attrs.field(validator=quantity)

    unbiased = True

    def estimate(self, trace: Trace) -> Estimate:
        require_draws(trace)
        found = proportion(self._hits(trace), trace)
        return with_doubts(found, coverage_warnings(self.event, trace))

    def accumulate(self, totals: Any, block: Trace) -> Any:
        return added_hits(totals, block, self._hits(block))

    def conclude(self, totals: Any) -> Estimate:
        batches = from_batches.trace_of(totals)
        found = streamed_proportion(totals, batches)
        return with_doubts(found, coverage_warnings(self.event, batches))

    def _hits(self, trace: Trace) -> Array:
        hits = trace.evaluate(self.event)
        if hits.dtype != bool and not np.all((hits == 0) | (hits == 1)):
            raise InputError(
                "Probability's event must give true or false for each point, as in "
                'lambda p: p["mu"] > 0. For the mean of other values, use mc.Mean.'
            )
        return hits


def proportion(hits: Array, trace: Trace) -> Estimate:
    """The probability of the events whose indicators are `hits`, `(chains, draws, ...)`."""
    mean, size = average(hits, trace, bounded=True), hits.shape[0] * hits.shape[1]
    return _as_proportion(mean, *_counts(hits, trace), size, trace, lambda: _effective_draws(trace))


def added_hits(totals: Any, block: Trace, hits: Array) -> batch_means.Totals:
    """Totals for `streamed_proportion`, with the indicators of one more block."""
    seen, possible = _counts(hits, block)
    if totals:
        seen, possible = seen + totals["seen"], possible + totals["possible"]
    after = batch_means.added(totals, block, {"f": hits.astype(bool, copy=False)})
    return after | {"seen": seen, "possible": possible}


def streamed_proportion(totals: batch_means.Totals, batches: Trace) -> Estimate:
    """`proportion` from the totals of a stream, and their trace."""
    mean = from_batches.of_mean(average(batches["f"], batches, bounded=True), totals, "f")
    # Of chains that never saw the event, nothing says how soon they would have.
    draws = batches.shape[0] if batches.dependence == "chain" else from_batches.equal_draws(totals)
    counts = totals["seen"], totals["possible"], totals["draws"]
    return _as_proportion(mean, *counts, batches, lambda: draws)


def _counts(hits: Array, trace: Trace) -> tuple[Array, int]:
    """How often each event was seen among the draws that have weight, and how many do."""
    columns = hits.reshape(hits.shape[0] * hits.shape[1], -1).astype(bool, copy=False)
    if (log_weights := trace.log_weights) is not None:
        columns = columns[log_weights.ravel() > -np.inf]
    if columns.shape[1] == 1:  # NumPy counts a whole array many times more quickly.
        return np.array([np.count_nonzero(columns)]), len(columns)
    return np.count_nonzero(columns, axis=0), len(columns)


def _as_proportion(
    mean: Estimate,
    seen: Array,
    possible: int,
    size: int,
    trace: Trace,
    effective_draws: Callable[[], float],
) -> Estimate:
    """The `mean` of indicators over `size` draws, with what their `_counts` add to it."""
    value, error, ess, low, high = (
        np.array(each, ndmin=1).ravel()
        for each in (mean.value, mean.error, mean.ess, *mean.interval)
    )
    warnings, log_weights = list(mean.warnings), trace.log_weights
    never = seen == 0
    always = (seen == possible) & (log_weights is None or not trace.normalized)
    if log_weights is None and trace.dependence != "replicates":
        low, high = betaincinv(value * ess + 0.5, (1 - value) * ess + 0.5, [[0.025], [0.975]])
    elif log_weights is None and (tied := ~never & ~always & (error < 0.5 / size)).any():
        # Stratified or quasi-random replicates can all give the same count. The probability is then
        # still known only to within one draw.
        error[tied], ess[tied] = 1 / size, (value * (1 - value) * size**2)[tied]
        low[tied], high[tied] = value[tied] - _UNSEEN / size, value[tied] + _UNSEEN / size
        warnings = [each for each in warnings if "never vary" not in each]
    elif not warnings and (few := (seen < _FEW_HITS) & ~never).any():
        warnings.append(
            f"The event was seen only {seen[few].min()} times, so the error bar is itself "
            "unreliable. Take more draws, or use RareEventSampler."
        )
    if (never | always).any():
        draws = effective_draws()
        bound = min(1.0, -np.expm1(-_UNSEEN / draws) + _missing_mass(trace))
        value[always] = 1
        low[never], high[never], low[always], high[always] = 0, bound, 1 - bound, 1
        error[never | always], ess[never | always] = bound / Z95, draws
        warnings = [each for each in warnings if "never vary" not in each]
        warnings.append(
            f"The event was {'never' if never.any() else 'always'} seen in about {draws:.3g} "
            "effective draws, so only a bound is known. For a rare event, use RareEventSampler."
        )
    if ((value == 0) & ~never).any():
        warnings = ["The probability is too small for a float. Only its logarithm can be held."]
    # An unbiased estimate from weights can exceed 1, and its interval must still hold it.
    interval = np.clip([low, high], 0, np.maximum(value, 1))
    return shaped_estimate(np.shape(mean.value), (value, error, ess, *interval), warnings)


def _effective_draws(trace: Trace) -> float:
    """A cautious number of effective draws, for an event that was never seen or always seen."""
    size = float(trace.shape[0] * trace.shape[1])
    # An unseen draw could weigh as much as the heaviest that was seen.
    draws = size / float(weights_or_ones(trace).max())
    if trace.dependence == "chain":
        known = [each for each in per_column(trace, ess_bulk)[1] if each > 0]
        draws *= min(1.0, min(known, default=1.0) / size)
    elif trace.dependence == "replicates":
        relative = attrs.evolve(trace, normalized=False)
        weights = weights_of(relative)
        sizes = per_column(trace, lambda block: average_block(block, weights, relative).ess)[1]
        draws = min([draws, *sizes[sizes > 0]])
    return draws


def _missing_mass(trace: Trace) -> float:
    """The share of the target that normalised weights show the draws to have missed."""
    weights = weights_of(trace) if trace.normalized else None
    if weights is None:
        return 0.0
    with np.errstate(all="ignore"):
        shortfall = float(1 - weights.mean())
        return shortfall if shortfall > 4 * weights.std() / np.sqrt(weights.size) else 0.0
