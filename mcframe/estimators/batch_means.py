"""Means of a stream of draws in constant memory, by batch means.

Each row of the stream is cut into a bounded number of equal batches, and neighbours merge as it
grows. The batches' means form a short trace of the same kind, whose mean is that of all the draws.
Its error is theirs too, so an estimator of means needs no formulas of its own for a stream.

The totals are plain data, and part of the store's format.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from mcframe.core.results import NEW_ROWS
from mcframe.core.trace import Trace
from mcframe.core.types import Array
from mcframe.estimators.extremes import with_extremes
from mcframe.estimators.tails import are_labels
from mcframe.estimators.weights import UNCOVERED, heaviest_draw

Totals = dict[str, Any]

_BATCHES = 256, 4096  # the most in all: the latter, unless they would hold over `_NUMBERS`
_NUMBERS = 2**20
_IN_A_CHAIN = 64  # the least bound for each chain, in which its autocorrelation can show
_MOST_PIECES = 64  # arrays of closed batches, before they are joined
_KEPT_INFO = UNCOVERED, "proposal_normalized", "relative_weights"


@np.errstate(all="ignore")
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
    if weights is not None or "largest" in now or not all(map(are_labels, values.values())):
        now = _with_extremes(now, terms, weights)
    if weights is not None:
        terms = np.concatenate([terms, weights[None]])
    if now["new_rows"]:  # Whole replicates are then what is batched.
        return _batched(now, terms.mean(axis=2)[:, None], block.shape[1])
    return _batched(now, terms, 1)


def _with_extremes(totals: Totals, terms: Array, weights: Array | None) -> Totals:
    """The totals with the largest distances of the draws' influences from a typical one."""
    flat, centres = terms.reshape(len(terms), -1), totals.get("centres")
    if weights is not None and not totals["normalized"]:
        sums = totals["sums"] + np.append(flat.sum(axis=1), weights.sum())
        flat = flat - np.outer(np.nan_to_num(sums[:-1] / sums[-1]), weights)
    centres = np.median(flat, axis=1) if centres is None else centres
    largest = with_extremes(totals.get("largest"), flat, centres, totals["draws"])
    return totals | {"largest": largest, "centres": centres}


def _first_totals(block: Trace, values: Mapping[str, Array]) -> Totals:
    """Totals of no draws.

    The keys `open` and `closed` hold sums `(columns, rows, batches)` of the weighted deviations
    from `shift`, and in a last column those of any weights, which are in units of `log_scale`.
    `sums` and `squares` are over all the draws, and `largest` is for `extremes.py`.
    """
    log_weights, place = block.log_weights, heaviest_draw(block)
    # Deviations from one draw keep their precision. But normalised weights do not sum to 1, and
    # antithetic pairs should still cancel exactly.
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
        "shift": np.where(np.isfinite(shift) & (not (block.normalized or new_rows)), shift, 0.0),
        "log_scale": None if log_weights is None else -np.finfo(float).max,
        "most": max(most, _IN_A_CHAIN if block.dependence == "chain" else 2),
        "draws": 0,
        "length": 0,
        "size": 1,
        "closed": (),
        "open": np.zeros((len(shift) + (log_weights is not None), rows, 1)),
        "squares": np.zeros(len(shift)),
        "weight_squares": 0.0,
        "sums": np.zeros(len(shift) + (log_weights is not None)),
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
    linear = totals.keys() & {"open", "sums", "squares", "largest", "centres"}
    return (
        totals
        | {key: totals[key] * factor for key in linear}
        | {
            "log_scale": log_weight,
            "closed": tuple(each * factor for each in totals["closed"]),
            "weight_squares": totals["weight_squares"] * factor**2,
        }
    )


def _batched(totals: Totals, terms: Array, draws: int) -> Totals:
    """The totals with `terms`, each the mean of so many `draws`, at the ends of their rows."""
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
    totals = totals | {"sums": totals["sums"] + draws * sums.sum(axis=(1, 2))}
    sums[..., :1] += last
    if full := end // size - start // size:
        closed = (*closed, sums[..., :full])
    if len(closed) > _MOST_PIECES:
        closed = (np.concatenate(closed, axis=2),)
    last = sums[..., full:].sum(axis=2, keepdims=True)
    return totals | {"closed": closed, "open": last, "size": size, "length": end}
