"""What can be done with a trace's weights: resampling, smoothing and measuring them."""

import math

import attrs
import numpy as np

from mcframe.core import points
from mcframe.core.results import Estimate
from mcframe.core.trace import Trace, is_weighted, map_draws, sources_of
from mcframe.core.types import Array, Seed
from mcframe.estimators.average import average_block, critical_value
from mcframe.estimators.tails import heavy_value_warnings, ruling_shape, weight_warnings
from mcframe.estimators.weights import (
    RAW_SHAPE,
    relative_weights,
    require_trace,
    require_weights,
    weights_or_ones,
)
from mcframe.inputs.memory import require_memory
from mcframe.inputs.validation import as_count, as_generator
from mcframe.statistics.pareto import pareto_k, smooth_log_weights
from mcframe.statistics.resampling import kish, stratified

__all__ = ["chi_square", "pareto_smooth", "resample"]


def resample(trace: Trace, draws: int | None = None, *, rng: Seed | None = None) -> Trace:
    """Draws of equal weight, in one row, by stratified resampling.

    A heavy draw is repeated, so the result is not independent. Copies stay side by side and the
    trace is marked as a chain, so that its error bars allow for them. Estimates from the weighted
    trace are always at least as precise.

    Args:
        trace: Any trace.
        draws: How many to take. By default as many as it has.
        rng: A seed or a generator.
    """
    require_trace(trace, "resample")
    n = math.prod(trace.shape) if draws is None else as_count(draws, "resample's draws", 1)
    x, _, stats, derived = sources_of(trace)
    arrays = (*points.by_name(x).values(), *stats.values(), *derived.values())
    each = sum(math.prod(array.shape[2:]) * array.dtype.itemsize for array in arrays)
    require_memory(n * (each + 24), f"{n:,} resampled draws", "Take fewer.")
    weights = weights_or_ones(trace).ravel()
    chosen = stratified(as_generator(rng), weights, n)[None]
    info = dict(trace.info)
    if is_weighted(trace):
        info.setdefault(RAW_SHAPE, ruling_shape(weights))
    return map_draws(
        lambda array: points.merge_chains(np.asarray(array))[chosen],
        trace,
        log_weights=None,
        dependence="chain",
        normalized=False,
        estimates={},
        findings=(),
        info=info,
    )


def pareto_smooth(trace: Trace) -> Trace:
    """The trace with its largest weights replaced by quantiles of a Pareto fit to them.

    PSIS trades a little bias for less variance (Vehtari, Simpson, Gelman, Yao and Gabry 2024).
    `ParetoK` still judges the raw weights. Estimates and findings are not carried over.
    """
    log_weights = require_weights(trace, "pareto_smooth")
    return attrs.evolve(
        trace,
        log_weights=smooth_log_weights(log_weights),
        info={RAW_SHAPE: pareto_k(log_weights), **trace.info},
        estimates={},
        findings=(),
    )


def chi_square(trace: Trace) -> Estimate:
    """The divergence χ²(target ‖ proposal) = E[w²] / E[w]² - 1, from the weights.

    For |f| ≤ M, the variance of an importance sampling estimate is at most M² (1 + χ²) / n.
    """
    weights = relative_weights(require_weights(trace, "chi_square"))
    square = float(np.mean(weights**2))
    influence: Array = weights * (weights - 2 * square)
    mean = average_block(influence[None], None, trace)
    value, error = max(0.0, square - 1), float(mean.error[0])
    reach = float(critical_value(mean.freedom)[0]) * error
    warnings = weight_warnings(weights, trace) or heavy_value_warnings(
        np.array([ruling_shape(weights**2)]), trace
    )
    return Estimate(value, error, kish(weights), (max(0.0, value - reach), value + reach), warnings)
