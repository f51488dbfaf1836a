"""The mean of values over a trace, with the error that the trace's dependence calls for."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from mcframe.core.columns import blocks_of
from mcframe.core.errors import InputError, SamplingError
from mcframe.core.results import Estimate
from mcframe.core.trace import Trace
from mcframe.core.types import Array
from mcframe.statistics.ess import ess_mean
from mcframe.statistics.rhat import rhat_split

FEW_DRAWS = 100  # effective draws, below which an error bar is itself unreliable


class Averages(NamedTuple):
    """One entry for each column of a block."""

    value: Array
    error: Array
    ess: Array
    freedom: Array  # the degrees of freedom of the error
    rhat: Array  # NaN unless the draws are chains


def weights_of(trace: Trace) -> Array | None:
    """The weights `(chains, draws)`: as they are if normalised, else scaled to a mean of 1."""
    log_weights = trace.log_weights
    if log_weights is None:
        return None
    top = log_weights.max()
    if not np.isfinite(top):
        cause = "All the weights are zero" if top < 0 else f"A log weight is {top}"
        raise SamplingError(f"{cause}. Use a proposal that covers the target.")
    weights: Array = np.exp(log_weights if trace.normalized else log_weights - top)
    return weights if trace.normalized else weights / weights.mean()


def average_block(x: Array, weights: Array | None, trace: Trace) -> Averages:
    """The means of a block `(columns, chains, draws)`.

    Each draw has an influence on the mean, which is its deviation if the weights are equal. The
    error of the mean is that of the mean influence.
    """
    axes, size = (1, 2), x.shape[1] * x.shape[2]
    with np.errstate(all="ignore"):
        terms = x if weights is None else np.where(weights > 0, weights * x, 0)
        value = terms.mean(axis=axes, keepdims=True)
        influence = terms - value * (1 if weights is None or trace.normalized else weights)
        spread = np.einsum("kcn,kcn->k", influence, influence) / np.float64(size - 1)
        rhat = np.full(len(x), np.nan)
        if trace.dependence == "chain":
            freedom, rhat = ess_mean(influence), rhat_split(influence)
            square = spread / freedom
        elif trace.dependence == "replicates":
            freedom = np.full(len(x), x.shape[1] - 1.0)
            square = (influence.mean(axis=2) ** 2).sum(axis=1) / (freedom * x.shape[1])
        else:
            freedom = np.full(len(x), size - 1.0)
            square = spread / size
        if weights is not None:
            spread = (
                np.where(weights > 0, weights * (x - value) ** 2, 0).sum(axis=axes) / weights.sum()
            )
        return Averages(value.ravel(), np.sqrt(square), spread / square, freedom, rhat)


def average(values: Array, trace: Trace) -> Estimate:
    """The mean of `values`, which are `(chains, draws, ...)`, over `trace`."""
    require_draws(trace)
    weights = weights_of(trace)
    blocks = [average_block(block, weights, trace) for block in blocks_of(values)]
    whole = Averages(*map(np.concatenate, zip(*blocks, strict=True)))
    reach = critical_value(whole.freedom) * whole.error
    return shaped_estimate(
        values.shape[2:],
        (whole.value, whole.error, whole.ess, whole.value - reach, whole.value + reach),
        doubts(whole, trace),
    )


def critical_value(freedom: Array) -> Array:
    """The half width of a 95% interval, in standard errors."""
    result: Array = stdtrit(np.maximum(freedom, 1), 0.975)
    return result


def shaped_estimate(shape: tuple[int, ...], columns: Any, warnings: list[str]) -> Estimate:
    """An estimate from flat values, errors, ESS, lower ends and upper ends."""
    value, error, ess, low, high = (
        np.reshape(each, shape) if shape else float(np.ravel(each)[0]) for each in columns
    )
    return Estimate(value, error, ess, (low, high), warnings)


def require_draws(trace: Trace) -> None:
    """Refuse an empty trace."""
    if 0 in trace.shape:
        raise InputError("This trace holds no draws, so nothing can be estimated from it.")


def doubts(averages: Averages, trace: Trace) -> list[str]:
    """Reasons not to trust these averages."""
    if not np.isfinite(averages.value).all():
        return ["Some values are NaN or infinite. Check the function, and the draws."]
    found = []
    if not (averages.error > 0).all():
        found.append(
            "The values never vary, or there are too few of them, so the error is unknown. Run "
            "longer, and check that the chains move."
        )
    if (averages.rhat > 1.05).any():
        found.append(
            f"The chains disagree (R-hat {np.nanmax(averages.rhat):.3g}). Lengthen the burn-in and "
            "the run, and look for separate modes."
        )
    elif trace.dependence == "chain" and (averages.ess < FEW_DRAWS).any():
        found.append(
            f"There are only {np.nanmin(averages.ess):.3g} effective draws, so the error bar is "
            "itself unreliable. Run longer."
        )
    return found
