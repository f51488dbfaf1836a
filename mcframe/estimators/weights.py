"""A trace's importance weights, converted from logarithms and checked."""

import numpy as np

from mcframe.core.errors import InputError, SamplingError
from mcframe.core.trace import STREAMED, Trace, as_trace
from mcframe.core.types import Array

# These are keys of `trace.info`. Smoothing and resampling hide a heavy tail without curing it, so
# they record the Pareto shape of the raw weights under this one.
RAW_SHAPE = "raw_pareto_k"
# Points of the target at which the proposal is never drawn, if any were found.
UNCOVERED = "uncovered"
# The `"name"` and the effective `"draws"` of a variable whose tail is known to be poorly sampled.
THIN_TAIL = "thin_tail"


def largest_log_weight(log_weights: Array) -> float:
    """The largest log weight, or a `SamplingError` if it is not finite."""
    top = float(log_weights.max())
    if not np.isfinite(top):
        cause = "All the weights are zero" if top < 0 else f"A log weight is {top}"
        raise SamplingError(f"{cause}. Use a proposal that covers the target.")
    return top


def relative_weights(log_weights: Array) -> Array:
    """The weights, scaled to a mean of 1."""
    weights: Array = log_weights - largest_log_weight(log_weights)
    np.exp(weights, out=weights)
    weights /= weights.mean()
    return weights


def weights_or_ones(trace: Trace) -> Array:
    """The weights `(chains, draws)` scaled to a mean of 1, which for an unweighted trace are 1."""
    log_weights = trace.log_weights
    return np.ones(trace.shape) if log_weights is None else relative_weights(log_weights)


def weights_of(trace: Trace) -> Array | None:
    """The weights `(chains, draws)`: as they are if normalised, else scaled to a mean of 1."""
    log_weights = trace.log_weights
    if log_weights is None:
        return None
    if not trace.normalized:
        return relative_weights(log_weights)
    largest_log_weight(log_weights)
    with np.errstate(over="ignore"):
        weights: Array = np.exp(log_weights)
    return weights


def heaviest_draw(trace: Trace) -> tuple[np.intp, ...]:
    """The row and place of the draw with the largest weight; the first, if there are no weights."""
    log_weights = trace.log_weights
    return np.unravel_index(0 if log_weights is None else log_weights.argmax(), trace.shape)


def require_trace(trace: Trace, user: str) -> None:
    """Refuse anything but a trace that holds draws."""
    if 0 in as_trace(trace, user).shape:
        if STREAMED in trace.info:
            raise InputError(
                f"{user} needs draws, and a streamed run keeps none. Its results are in "
                "trace.estimates: ask for them before the run, with .estimate(...)."
            )
        raise InputError("This trace holds no draws, so nothing can be estimated from it.")


def require_weights(trace: Trace, user: str) -> Array:
    """The log weights of a trace that must have them."""
    require_trace(trace, user)
    log_weights = trace.log_weights
    if log_weights is None:
        raise InputError(
            f"{user} needs weighted draws, and this trace has no log_weights. Take them with "
            "ImportanceSampler or SmcSampler."
        )
    return log_weights
