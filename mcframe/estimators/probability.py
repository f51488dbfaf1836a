"""Probabilities of events."""

import attrs
import numpy as np
from scipy.special import betaincinv

from mcframe.core.columns import per_column
from mcframe.core.errors import InputError
from mcframe.core.results import Z95, Estimate, Estimator
from mcframe.core.trace import Trace
from mcframe.core.types import Quantity
from mcframe.estimators.average import average, shaped_estimate, weights_of
from mcframe.estimators.quantity import quantity
from mcframe.statistics.ess import ess_bulk


@attrs.frozen
class Probability(Estimator):
    """The probability of an event.

    On chains and independent draws of equal weight, the interval is Jeffreys' for a proportion of
    the effective draws. An event that is never seen gets 0 with an upper bound, and a warning.

    Args:
        event: A function that says for which of a batch of points the event holds.
    """

    event: Quantity = attrs.field(validator=quantity)

    unbiased = True

    def estimate(self, trace: Trace) -> Estimate:
        hits = trace.evaluate(self.event)
        if hits.dtype != bool and not np.all((hits == 0) | (hits == 1)):
            raise InputError(
                "Probability's event must give true or false for each point, as in "
                'lambda p: p["mu"] > 0. For the mean of other values, use mc.Mean.'
            )
        mean = average(hits, trace)
        value, error, ess, low, high = (
            np.array(each, ndmin=1).ravel()
            for each in (mean.value, mean.error, mean.ess, *mean.interval)
        )
        if trace.log_weights is None and trace.dependence != "replicates":
            low, high = betaincinv(value * ess + 0.5, (1 - value) * ess + 0.5, [[0.025], [0.975]])
        warnings = list(mean.warnings)
        never, always = value == 0, hits.all(axis=(0, 1)).ravel() & (not trace.normalized)
        if (never | always).any():
            draws = _effective_draws(trace)
            bound = -np.expm1(np.log(0.025) / draws)
            low[never], high[never], low[always], high[always] = 0, bound, 1 - bound, 1
            error[never | always], ess[never | always] = bound / Z95, draws
            warnings = [each for each in warnings if "never vary" not in each]
            warnings.append(
                f"The event was {'never' if never.any() else 'always'} seen in about {draws:.3g} "
                "effective draws, so only a bound is known. For a rare event, use RareEventSampler."
            )
        interval = np.clip([low, high], 0, 1)
        return shaped_estimate(hits.shape[2:], (value, error, ess, *interval), warnings)


def _effective_draws(trace: Trace) -> float:
    """A cautious count of independent draws, where the event itself cannot give one."""
    size = float(trace.shape[0] * trace.shape[1])
    weights = weights_of(trace)
    draws = size if weights is None else float(weights.sum() ** 2 / (weights**2).sum())
    if trace.dependence == "chain":
        known = [each for each in per_column(trace, ess_bulk)[1] if each > 0]
        draws *= min(1.0, min(known, default=1.0) / size)
    return draws
