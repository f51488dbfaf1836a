"""Estimates from the totals of `batch_means.py`."""

import math

import attrs
import numpy as np

from mcframe.core.errors import SamplingError
from mcframe.core.results import Estimate
from mcframe.core.trace import Trace
from mcframe.core.types import Array
from mcframe.estimators.average import FEW_DRAWS, average, critical_value, with_doubts
from mcframe.estimators.batch_means import Totals
from mcframe.estimators.extremes import shape_of_extremes
from mcframe.estimators.tails import heavy_value_warnings, safe_shape


def trace_of(totals: Totals) -> Trace:
    """The batches' means, as draws of variables that are named as the values were."""
    sums, last = np.concatenate(totals["closed"], axis=2), totals["open"]
    weighted, count = totals["log_scale"] is not None, sums.shape[2]
    if weighted:
        (sums, weights), (last, spare) = ((each[:-1], each[-1]) for each in (sums, last))
        if not (weights.any() or spare.any()):
            raise SamplingError("All the weights are zero. Use a proposal that covers the target.")
    else:
        weights = np.full(sums.shape[1:], float(totals["size"]))
        spare = np.full((len(weights), 1), float(totals["length"] % totals["size"]))
    with np.errstate(all="ignore"):
        # The open batch is shared out, but for its departure from the mean, which the last takes.
        mean = (sums.sum(axis=(1, 2)) + last.sum(axis=(1, 2))) / (weights.sum() + spare.sum())
        usual = mean[:, None, None] * spare
        sums, weights = sums + usual / count, weights + spare / count
        sums[..., -1:] += last - usual
        means = np.moveaxis(np.where(weights > 0, sums / weights, 0), 0, 2) + totals["shift"]
        log_weights = np.log(weights * count / totals["length"]) + (totals["log_scale"] or 0)
    shape = (count, 1) if totals["new_rows"] else weights.shape
    draws = {
        name: means[..., columns].reshape(*shape, *totals["shapes"][name])
        for name, columns in _columns_by_name(totals).items()
    }
    return Trace(
        draws,
        log_weights=log_weights.reshape(shape) if weighted else None,
        dependence=totals["dependence"],
        normalized=totals["normalized"],
        info=totals["info"],
    )


def _columns_by_name(totals: Totals) -> dict[str, slice]:
    sizes = [math.prod(shape) for shape in totals["shapes"].values()]
    spans = zip(totals["shapes"], sizes, np.cumsum(sizes), strict=True)
    return {name: slice(end - size, end) for name, size, end in spans}


def _total_weight(totals: Totals) -> np.float64:
    """What the sums are divided by to give means."""
    if totals["log_scale"] is None:
        return np.float64(totals["draws"])
    if totals["normalized"]:
        return np.float64(totals["draws"] * np.exp(-totals["log_scale"]))
    return np.float64(totals["sums"][-1])


def variances(totals: Totals, name: str) -> Array:
    """Those that a quantity's entries would have in exact draws."""
    sums, draws, columns = totals["sums"], totals["draws"], _columns_by_name(totals)[name]
    with np.errstate(all="ignore"):
        weight = _total_weight(totals)
        spread = totals["squares"][columns] / weight - (sums[columns] / weight) ** 2
        unbiased = np.maximum(spread, 0) * draws / max(1, draws - 1)
    return np.reshape(unbiased, totals["shapes"][name])


def equal_draws(totals: Totals) -> float:
    """As many draws of equal weight as the weights are worth: (Σw)² / Σw²."""
    if totals["log_scale"] is None:
        return float(totals["draws"])
    return float(totals["sums"][-1] ** 2 / (totals["weight_squares"] or np.inf))


def in_draws(estimate: Estimate, totals: Totals, name: str) -> Estimate:
    """An estimate of a quantity's mean from `trace_of`, with its ESS in draws and not batches."""
    with np.errstate(all="ignore"):
        ess = variances(totals, name) / np.square(estimate.error)
    ess, warnings = np.where(estimate.ess == np.inf, np.inf, ess)[()], estimate.warnings
    # Values that vary may cancel exactly, as antithetic pairs can.
    if totals["length"] > FEW_DRAWS and np.all((estimate.error > 0) | (ess == np.inf)):
        warnings = tuple(each for each in warnings if "never vary" not in each)
    return attrs.evolve(estimate, ess=ess, warnings=warnings)


def of_mean(estimate: Estimate, totals: Totals, name: str) -> Estimate:
    """`in_draws` for the plain mean, whose error on independent draws needs no batches."""
    if totals["dependence"] == "independent" and totals["log_scale"] is None:
        error = np.sqrt(variances(totals, name) / totals["draws"])[()]
        reach = critical_value(np.array(totals["draws"] - 1)) * error
        interval = estimate.value - reach, estimate.value + reach
        estimate = attrs.evolve(estimate, error=error, interval=interval)
    return _with_tails(in_draws(estimate, totals, name), totals)


def _with_tails(estimate: Estimate, totals: Totals) -> Estimate:
    """The estimate, with a warning if the terms of any of the means are heavy-tailed."""
    if "largest" not in totals or any("heavy-tailed" in each for each in estimate.warnings):
        return estimate
    batches, draws, weighted = trace_of(totals), totals["draws"], totals["log_scale"] is not None
    errors, spreads = (
        np.concatenate([np.ravel(of(name)) for name in totals["shapes"]])
        for of in (
            lambda name: average(batches[name], batches, bounded=True).error,
            lambda name: np.sqrt(variances(totals, name)),
        )
    )
    with np.errstate(all="ignore"):
        norms, shares = spreads * math.sqrt(draws), np.ones(len(errors))
        if weighted:
            norms = errors * _total_weight(totals)
        elif batches.dependence == "chain":
            shares = (spreads / errors) ** 2 / draws
        each = zip(totals["largest"], norms, shares, strict=True)
        shapes = [shape_of_extremes(largest, norm, draws, share) for largest, norm, share in each]
    is_lenient = batches.dependence == "chain" or (weighted and equal_draws(totals) > draws / 2)
    limit = safe_shape(min(draws, 2**19), is_lenient=is_lenient)
    return with_doubts(estimate, heavy_value_warnings(np.array(shapes), batches, limit))


def in_draws_as_least_mean(estimate: Estimate, totals: Totals) -> Estimate:
    """A function of the means, with the ESS of the least precise: its own needs the draws."""
    batches = trace_of(totals)
    means = [in_draws(average(x, batches), totals, name) for name, x in batches.draws.items()]
    ess = np.fmin.reduce(np.concatenate([np.ravel(each.ess) for each in means]))
    return _with_tails(
        attrs.evolve(estimate, ess=np.full(np.shape(estimate.value), ess)[()]), totals
    )


def split_rhat(totals: Totals, name: str) -> Array:
    """The R-hat of half chains, for each entry of a quantity."""
    means = trace_of(totals)[name]
    if not (half := means.shape[1] // 2):
        return np.full(means.shape[2:], np.nan)
    halves = np.concatenate([means[:, :half].mean(axis=1), means[:, -half:].mean(axis=1)])
    between, length = halves.var(axis=0, ddof=1), half * totals["size"]
    with np.errstate(all="ignore"):
        within = np.maximum(variances(totals, name) - halves.var(axis=0), 0)
        return np.asarray(np.sqrt((length - 1) / length * (1 + between / within)))
