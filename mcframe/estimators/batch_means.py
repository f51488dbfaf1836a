"""Means of a stream of draws in constant memory, by batch means.

Each row of the stream is cut into a bounded number of equal batches, and neighbours merge as it
grows. The batches' means form a short trace of the same kind, whose mean is that of all the draws.
Its error is theirs too, and a tail too heavy for a variance is as heavy in it. So an estimator of
means needs no formulas of its own for a stream.

The totals are plain data, and part of the store's format.
"""

import math
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from mcframe.core.errors import SamplingError
from mcframe.core.results import NEW_ROWS, Estimate
from mcframe.core.trace import Trace
from mcframe.core.types import Array
from mcframe.estimators.average import average, critical_value
from mcframe.estimators.weights import UNCOVERED

Totals = dict[str, Any]

_BATCHES = 256, 4096  # the most in all: the latter, unless they would hold over `_NUMBERS`
_NUMBERS = 2**20
_IN_A_CHAIN = 64  # the least bound for each chain, in which its autocorrelation can show
_MOST_PIECES = 64  # arrays of closed batches, before they are joined
_KEPT_INFO = UNCOVERED, "proposal_normalized", "relative_weights"


def added(totals: Totals | None, block: Trace, values: Mapping[str, Array]) -> Totals:
    """New totals, with the `values` `(rows, draws, ...)` that some quantities take on `block`."""
    now = dict(totals or _first_totals(block, values))
    deviations = _columns(values, now["shift"])
    terms, weights = deviations, None
    if (log_weights := block.log_weights) is not None:
        now = _rescaled(now, float(log_weights.max()))
        weights = np.exp(log_weights - now["log_scale"])
        deviations[:, weights == 0] = 0
        terms = deviations * weights
        now["weight_squares"] += float(np.vdot(weights, weights))
    flat = len(terms), -1
    now["squares"] = now["squares"] + np.vecdot(terms.reshape(flat), deviations.reshape(flat))
    now["draws"] += math.prod(block.shape)
    if weights is not None:
        terms = np.concatenate([terms, weights[None]])
    if now["new_rows"]:  # Whole replicates are then what is batched.
        terms = terms.mean(axis=2)[:, None]
    return _batched(now, terms)


def _first_totals(block: Trace, values: Mapping[str, Array]) -> Totals:
    """Totals of no draws.

    The keys `open` and `closed` hold sums `(columns, rows, batches)` of the weighted deviations
    from `shift`, and in a last column those of any weights, which are in units of `log_scale`.
    """
    log_weights = block.log_weights
    place = np.unravel_index(0 if log_weights is None else log_weights.argmax(), block.shape)
    # Deviations from one draw keep their precision. But normalised weights do not sum to 1.
    shift = np.concatenate(
        [np.ravel(each[place]) * float(each.dtype != bool) for each in values.values()]
    )
    new_rows = bool(block.info.get(NEW_ROWS))
    rows = 1 if new_rows else block.shape[0]
    most = int(np.clip(_NUMBERS // len(shift), *_BATCHES)) // rows
    return {
        "shapes": {name: each.shape[2:] for name, each in values.items()},
        "dependence": block.dependence,
        "normalized": bool(block.normalized),
        "new_rows": new_rows,
        "info": {key: block.info[key] for key in _KEPT_INFO if key in block.info},
        "shift": np.where(np.isfinite(shift) & (not block.normalized), shift, 0.0),
        "log_scale": None if log_weights is None else -np.finfo(float).max,
        "most": max(most, _IN_A_CHAIN if block.dependence == "chain" else 2),
        "draws": 0,
        "length": 0,
        "size": 1,
        "closed": (),
        "open": np.zeros((len(shift) + (log_weights is not None), rows, 1)),
        "squares": np.zeros(len(shift)),
        "weight_squares": 0.0,
    }


def _columns(values: Mapping[str, Array], shift: Array) -> Array:
    """The deviations of all the values, as a new array `(columns, rows, draws)`."""
    parts = [each.reshape(*each.shape[:2], -1).transpose(2, 0, 1) for each in values.values()]
    whole = parts[0] if len(parts) == 1 else np.concatenate(parts)
    return np.asarray(np.subtract(whole, shift[:, None, None], order="C"))


def _rescaled(totals: Totals, log_weight: float) -> Totals:
    """The totals in units of this weight, if it is the largest so far."""
    if log_weight <= totals["log_scale"]:
        return totals
    factor = math.exp(totals["log_scale"] - log_weight)
    return totals | {
        "log_scale": log_weight,
        "closed": tuple(each * factor for each in totals["closed"]),
        "open": totals["open"] * factor,
        "squares": totals["squares"] * factor,
        "weight_squares": totals["weight_squares"] * factor**2,
    }


def _batched(totals: Totals, terms: Array) -> Totals:
    """The totals with `terms` added to the ends of their rows."""
    closed, last, size, start = (totals[key] for key in ("closed", "open", "size", "length"))
    end = start + terms.shape[2]
    while end // size > totals["most"]:
        if closed:
            sums = np.concatenate(closed, axis=2)
            even = sums.shape[2] // 2 * 2
            last = last + sums[..., even:].sum(axis=2, keepdims=True)
            closed = (sums[..., 0:even:2] + sums[..., 1:even:2],)
        size *= 2
    cuts = [0, *range(size - start % size, end - start, size)]
    sums = np.add.reduceat(terms, cuts, axis=2)
    sums[..., :1] += last
    if full := end // size - start // size:
        closed = (*closed, sums[..., :full])
    if len(closed) > _MOST_PIECES:
        closed = (np.concatenate(closed, axis=2),)
    last = sums[..., full:].sum(axis=2, keepdims=True)
    return totals | {"closed": closed, "open": last, "size": size, "length": end}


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


def _whole_sums(totals: Totals) -> Array:
    """Of each column, over all the draws."""
    sums = sum(each.sum(axis=(1, 2)) for each in (*totals["closed"], totals["open"]))
    return np.asarray(sums * (totals["draws"] / totals["length"] if totals["new_rows"] else 1))


def variances(totals: Totals, name: str) -> Array:
    """Those that a quantity's entries would have in exact draws."""
    sums, draws, columns = _whole_sums(totals), totals["draws"], _columns_by_name(totals)[name]
    with np.errstate(all="ignore"):
        weight = np.float64(draws) if totals["log_scale"] is None else sums[-1]
        if totals["normalized"] and totals["log_scale"] is not None:
            weight = draws * np.exp(-totals["log_scale"])
        spread = totals["squares"][columns] / weight - (sums[columns] / weight) ** 2
        unbiased = np.maximum(spread, 0) * draws / max(1, draws - 1)
    return np.reshape(unbiased, totals["shapes"][name])


def equal_draws(totals: Totals) -> float:
    """As many draws of equal weight as the weights are worth: (Σw)² / Σw²."""
    if totals["log_scale"] is None:
        return float(totals["draws"])
    return float(_whole_sums(totals)[-1] ** 2 / (totals["weight_squares"] or np.inf))


def in_draws(estimate: Estimate, totals: Totals, name: str) -> Estimate:
    """An estimate of a quantity's mean from `trace_of`, with its ESS in draws and not batches."""
    with np.errstate(all="ignore"):
        ess = variances(totals, name) / np.square(estimate.error)
    return attrs.evolve(estimate, ess=np.where(estimate.ess == np.inf, np.inf, ess)[()])


def of_mean(estimate: Estimate, totals: Totals, name: str) -> Estimate:
    """`in_draws` for the plain mean, whose error on independent draws needs no batches."""
    if totals["dependence"] == "independent" and totals["log_scale"] is None:
        error = np.sqrt(variances(totals, name) / totals["draws"])[()]
        reach = critical_value(np.array(totals["draws"] - 1)) * error
        interval = estimate.value - reach, estimate.value + reach
        estimate = attrs.evolve(estimate, error=error, interval=interval)
    return in_draws(estimate, totals, name)


def in_draws_as_least_mean(estimate: Estimate, totals: Totals) -> Estimate:
    """A function of the means, with the ESS of the least precise: its own needs the draws."""
    batches = trace_of(totals)
    means = [in_draws(average(x, batches), totals, name) for name, x in batches.draws.items()]
    ess = np.fmin.reduce(np.concatenate([np.ravel(each.ess) for each in means]))
    return attrs.evolve(estimate, ess=np.full(np.shape(estimate.value), ess)[()])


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
