"""Warnings for averages that a few large terms dominate, which makes error bars unreliable."""

import math
from collections.abc import Mapping

import numpy as np

from mcframe.core import points
from mcframe.core.trace import Trace, is_weighted
from mcframe.core.types import Array, Quantity
from mcframe.estimators.weights import RAW_SHAPE, THIN_TAIL, UNCOVERED, relative_weights
from mcframe.statistics.pareto import RELIABLE, hill_shape, tail_length, tail_shape
from mcframe.statistics.resampling import kish

MEASURED_SD = "measured_sd"  # in `trace.info`: by label, those that `ScaleTails` found

# A variance to which this many terms contribute is well estimated, whatever k is.
ENOUGH_TERMS = 100
_FEW_WEIGHTS = 50
_HEAVIEST = 10
_FEW_INTEGERS = 16
_CONFIRMED = 1.5  # the factor by which an sd that was measured apart may exceed the draws'
_IN_CACHE = 2**15
_WIDER_PROPOSAL = "Use a proposal with heavier tails, closer to the target."


def ruling_shape(terms: Array, independent_share: float = 1.0) -> float:
    """The Pareto shape k of the tails of `terms`, or `-inf` if their variance is well estimated.

    A fitted shape can be large even for terms that are bounded and thoroughly sampled. So this
    first counts how many terms effectively contribute to the variance, (Σd²)² / Σd⁴ for deviations
    d, which costs far less than the fit. `independent_share` scales that count down for
    autocorrelated draws.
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
        if ENOUGH_TERMS < independent_share * second**2 / fourth < np.inf:
            return -math.inf
        sizes = np.abs(flat - np.median(flat))
        shape = tail_shape(sizes)
        return min(shape, hill_shape(sizes)) if shape > 0 else shape


def are_labels(values: Array) -> bool:
    """Whether they are booleans or a few integers, which have no tail however rare one is."""
    if values.dtype == bool:
        return True
    # The first few settle it for nearly all other values.
    with np.errstate(all="ignore"):
        return all(
            np.ptp(each) < _FEW_INTEGERS and np.array_equal(each, np.floor(each))
            for each in (values.flat[:64], values)
        )


def _largest_safe_shape(trace: Trace) -> float:
    """The Pareto shape above which a warning is due: 1/2 plus the noise of the fit, up to 0.7."""
    log_weights = trace.log_weights
    # If the weights keep most draws effective, their tail holds little of the mass.
    even = log_weights is not None and kish(relative_weights(log_weights)) > log_weights.size / 2
    return safe_shape(
        trace.shape[0] * trace.shape[1], is_lenient=even or trace.dependence == "chain"
    )


def safe_shape(draws: int, *, is_lenient: bool) -> float:
    """`_largest_safe_shape` for so many draws."""
    return RELIABLE if is_lenient else min(RELIABLE, 0.5 + tail_length(draws) ** -0.5)


def heavy_value_warnings(shapes: Array, trace: Trace, limit: float | None = None) -> list[str]:
    """A warning if any of these Pareto shapes, one for each average, shows a heavy tail."""
    heavy = shapes[shapes > 0.5]
    if not len(heavy) or heavy.max() <= (limit or _largest_safe_shape(trace)):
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


def has_confirmed_sd(trace: Trace, label: str, sd: float) -> bool:
    """Whether a check that followed both tails to their ends found about this sd of a coordinate.

    Its error bar is then sound, however heavy the draws' own tail looks.
    """
    known = trace.info.get(MEASURED_SD)
    measured = known.get(label) if isinstance(known, Mapping) else None
    return isinstance(measured, float) and measured < _CONFIRMED * sd


def is_led_by_a_large_weight(terms: Array, weights: Array) -> bool:
    """Whether the most extreme of the weighted `terms` has one of the few largest weights."""
    return bool(np.count_nonzero(weights > weights.flat[np.argmax(np.abs(terms))]) < _HEAVIEST)


def missed_mass_warnings(weights: Array, trace: Trace) -> list[str]:
    """A warning if normalised weights show that the draws have missed part of the target.

    Such weights have an expectation of 1. If they are heavy-tailed and their mean falls clearly
    short of 1, the rest of the target's mass lies where nothing was drawn.
    """
    with np.errstate(all="ignore"):
        shape, mean = ruling_shape(weights), weights.mean()
        short = 1 - mean > 3 * weights.std() / math.sqrt(weights.size)
    if shape > 0.3 and short:
        return [
            f"The weights are heavy-tailed, and average {mean:.3g} where they should average 1: "
            f"the draws have missed part of the target, so the result may be biased. "
            + _WIDER_PROPOSAL
        ]
    return weight_warnings(weights, trace) if shape > 0.5 else []


def uncovered_warning(trace: Trace) -> str:
    """The warning for a trace whose proposal is never drawn in some part of the target."""
    return (
        f"The proposal is never drawn at {points.describe(trace.info[UNCOVERED], 0)}, where the "
        "target has mass, so the result is biased. Use a proposal that covers the target."
    )


def coverage_warnings(f: Quantity, trace: Trace) -> list[str]:
    """A warning if `f` is nonzero where the proposal of normalised weights is never drawn.

    With normalised weights, the proposal need cover the target only where `f` is not 0, as when it
    is aimed at a rare event.
    """
    if not (trace.normalized and UNCOVERED in trace.info):
        return []
    outside = Trace(points.map_points(lambda x: np.asarray(x)[None], trace.info[UNCOVERED]))
    if isinstance(f, str) and f.partition("[")[0] not in outside and f not in outside:
        return [uncovered_warning(trace)]  # A derived value is not known there.
    with np.errstate(all="ignore"):
        return [uncovered_warning(trace)] if outside.evaluate(f).any() else []


def weight_warnings(weights: Array | None, trace: Trace) -> list[str]:
    """A warning if the weights are heavy-tailed, too few, or from a proposal that misses mass.

    It applies to any estimate that is divided by the sum of the weights. With `weights=None`, only
    what the sampler recorded in `trace.info` is judged.
    """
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
            # Among nearly equal weights the outliers may be the small ones, which do no harm. So
            # the tail is fitted again with those raised to the median.
            shape = min(shape, ruling_shape(np.maximum(weights, np.median(weights))))
        heavy = shape > 0.5 and shape > _largest_safe_shape(trace)
    if heavy:
        return [
            f"The weights are heavy-tailed (Pareto k {shape:.2f}): a few draws rule the estimate, "
            f"and its error bar may be far too small. {_WIDER_PROPOSAL}"
        ]
    if weights is not None and (count := kish(weights)) < min(_FEW_WEIGHTS, weights.size / 4):
        return [
            f"The weights leave only {count:.3g} effective draws, so the error bar is itself "
            f"unreliable. Take more draws. {_WIDER_PROPOSAL}"
        ]
    return []
