"""Normalising constants."""

import math
from typing import Any

import attrs
import numpy as np

from mcframe.core.errors import InputError
from mcframe.core.results import Estimate, StreamingEstimator
from mcframe.core.trace import Trace
from mcframe.estimators import batch_means, from_batches
from mcframe.estimators.average import average_block, average_warnings, critical_value
from mcframe.estimators.tails import weight_warnings
from mcframe.estimators.weights import largest_log_weight, require_weights
from mcframe.statistics.resampling import kish

_LOOSE = 0.3  # the relative error of Z beyond which that of log Z is no longer the same number


@attrs.frozen
class LogNormalizer(StreamingEstimator):
    """log Z, the log of the integral of the target's density: the log of the mean weight.

    The mean weight is unbiased for Z. Its relative error is given as the error of log Z. For a
    `Posterior` with a normalised prior and likelihood, Z is the evidence.
    """

    def estimate(self, trace: Trace) -> Estimate:
        log_weights = require_weights(trace, "LogNormalizer")
        if trace.info.get("relative_weights"):
            raise InputError(
                "The weights of this trace are only relative to each other, so they hold no "
                "normalising constant. Use ImportanceSampler or SmcSampler."
            )
        top = largest_log_weight(log_weights)
        weights = np.exp(log_weights - top)
        mean = average_block(weights[None], None, trace)
        value, error = top + math.log(mean.value[0]), float(mean.error[0] / mean.value[0])
        # Equal weights mean that the proposal is the target, and that Z is known exactly.
        exact = error == 0 and weights.size > 1
        warnings = ([] if exact else average_warnings(mean, trace)) + weight_warnings(
            weights, trace
        )
        if error > _LOOSE and not warnings:
            warnings.append(
                f"Z has a relative error of {error:.0%}, so log Z is biased low and its error bar "
                "is unreliable. Take more draws."
            )
        if trace.info.get("proposal_normalized") is False:
            warnings.append(
                "The proposal is not marked as normalised, so this is log Z less the proposal's "
                "own log Z. If its density integrates to 1, set normalized = True on it."
            )
        reach = float(critical_value(mean.freedom)[0]) * error
        return Estimate(value, error, kish(weights), (value - reach, value + reach), warnings)

    def accumulate(self, totals: Any, block: Trace) -> Any:
        require_weights(block, "LogNormalizer")
        return batch_means.added(totals, block, {"ones": np.ones(block.shape)})

    def conclude(self, totals: Any) -> Estimate:
        found = self.estimate(from_batches.trace_of(totals))
        return attrs.evolve(found, ess=from_batches.equal_draws(totals))
