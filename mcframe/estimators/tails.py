"""Whether a few large terms rule an average, so that its error bar cannot be trusted."""

import math

import numpy as np

from mcframe.core import points
from mcframe.core.trace import Trace, is_weighted
from mcframe.core.types import Array, Quantity
from mcframe.estimators.weights import RAW_SHAPE, THIN_TAIL, UNCOVERED, relative_weights
from mcframe.statistics.pareto import RELIABLE, hill_shape, tail_length, tail_shape
from mcframe.statistics.resampling import kish

_SETTLED = 100  # a variance to which this many terms contribute is well estimated, whatever k is
_FEW_WEIGHTS = 50
_HEAVIEST = 10
_IN_CACHE = 2**15
_WIDEN = "Use a proposal with heavier tails, closer to the target."


def ruling_shape(terms: Array, independent_share: float = 1.0) -> float:
    """The Pareto shape k of `terms`' tails, or `-inf` if their variance is well estimated anyway.

    A fitted shape can be large for terms that are bounded and thoroughly sampled. Kish's count for
    the squared deviations tells those apart, and costs far less than the fit.
    """
    flat, second, fourth = terms.ravel(), np.float64(0), np.float64(0)
    with np.errstate(all="ignore"):
        # A few thousand terms place the centre well enough for this count.
        centre = np.median(flat[:: max(1, len(flat) // 4001)])
        for start in range(0, len(flat), _IN_CACHE):
            squares = flat[start : start + _IN_CACHE] - centre
            second += squares @ squares
            squares *= squares
            fourth += squares @ squares
        if _SETTLED < independent_share * second**2 / fourth < np.inf:
            return -math.inf
        sizes = np.abs(flat - np.median(flat))
        shape = tail_shape(sizes)
        return min(shape, hill_shape(sizes)) if shape > 0 else shape


def _limit(trace: Trace) -> float:
    """The shape beyond which the variance is infinite, allowing for the noise of the fit."""
    log_weights = trace.log_weights
    # Weights that keep most draws effective have a tail that holds little of the mass.
    even = log_weights is not None and kish(relative_weights(log_weights)) > log_weights.size / 2
    if even or trace.dependence == "chain":
        return RELIABLE
    return min(RELIABLE, 0.5 + tail_length(trace.shape[0] * trace.shape[1]) ** -0.5)


def value_doubts(shapes: Array, trace: Trace) -> list[str]:
    """The warning for averages whose terms have these shapes."""
    heavy = shapes[shapes > 0.5]
    if not len(heavy) or heavy.max() <= _limit(trace):
        return []
    what = "values" if not is_weighted(trace) else "weighted values"
    remedy = (
        "The mean may not exist: use a Quantile. If it comes from a rare region, draw from there "
        "with ImportanceSampler."
        if not is_weighted(trace)
        else "Use a proposal with heavier tails, and more mass where the values are large."
    )
    return [
        f"The {what} are heavy-tailed (Pareto k {heavy.max():.2f}): a few draws rule the estimate, "
        f"and its error bar may be far too small. {remedy}"
    ]


def led_by_weight(terms: Array, weights: Array) -> bool:
    """Whether the most extreme of the weighted `terms` has one of the few largest weights."""
    return bool(np.count_nonzero(weights > weights.flat[np.argmax(np.abs(terms))]) < _HEAVIEST)


def narrow_doubts(weights: Array, trace: Trace) -> list[str]:
    """The warning for an average that is led by the largest of these normalised weights.

    Their mean should be 1. If a heavy tail leaves it short, so much of the target was never drawn.
    """
    with np.errstate(all="ignore"):
        shape, mean = ruling_shape(weights), weights.mean()
        short = 1 - mean > 3 * weights.std() / math.sqrt(weights.size)
    if shape > 0.3 and short:
        return [
            f"The weights are heavy-tailed, and average {mean:.3g} where they should average 1: "
            f"the draws have missed part of the target, so the result may be biased. {_WIDEN}"
        ]
    return weight_doubts(weights, trace) if shape > 0.5 else []


def uncovered_warning(trace: Trace) -> str:
    """What is wrong with a trace whose proposal leaves out part of the target."""
    return (
        f"The proposal is never drawn at {points.describe(trace.info[UNCOVERED], 0)}, where the "
        "target has mass, so the result is biased. Use a proposal that covers the target."
    )


def coverage_doubts(f: Quantity, trace: Trace) -> list[str]:
    """Normalised weights need cover the target only where `f` is not 0, as for a rare event."""
    if not (trace.normalized and UNCOVERED in trace.info):
        return []
    outside = Trace(points.map_points(lambda x: np.asarray(x)[None], trace.info[UNCOVERED]))
    with np.errstate(all="ignore"):
        return [uncovered_warning(trace)] if outside.evaluate(f).any() else []


def weight_doubts(weights: Array | None, trace: Trace) -> list[str]:
    """The warning for anything that is divided by the sum of these weights."""
    if UNCOVERED in trace.info and (weights is not None or not trace.normalized):
        return [uncovered_warning(trace)]
    if tail := trace.info.get(THIN_TAIL):
        return [
            f"The weights are heavy-tailed: {tail['name']!r} may have a long, thin tail, and only "
            f"{tail['draws']:.2g} effective draws lie in it, so error bars may be too small. Take "
            "more draws, or add a summary that tells far values of it apart."
        ]
    shape = trace.info.get(RAW_SHAPE, -math.inf)
    heavy = shape > RELIABLE
    if weights is not None and not heavy:
        shape = ruling_shape(weights)
        if shape > 0.5:
            # Among nearly equal weights, those that stand out may be the small ones: no harm.
            shape = min(shape, ruling_shape(np.maximum(weights, np.median(weights))))
        heavy = shape > 0.5 and shape > _limit(trace)
    if heavy:
        return [
            f"The weights are heavy-tailed (Pareto k {shape:.2f}): a few draws rule the estimate, "
            f"and its error bar may be far too small. {_WIDEN}"
        ]
    if weights is not None and (count := kish(weights)) < min(_FEW_WEIGHTS, weights.size / 4):
        return [
            f"The weights leave only {count:.3g} effective draws, so the error bar is itself "
            f"unreliable. Take more draws. {_WIDEN}"
        ]
    return []
