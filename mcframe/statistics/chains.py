"""Transformations of chains that several statistics share."""

import functools
from collections.abc import Callable

import numpy as np
from scipy.special import ndtri

from mcframe.core.types import Array

SHORTEST = 4  # draws in a chain, below which nothing is defined
LONG = 200  # draws in a chain, at which its halves can be judged one by one


def pooled(x: Array) -> Array:
    """The draws of all chains joined along one axis."""
    return x.reshape(*x.shape[:-2], x.shape[-2] * x.shape[-1])


def split(x: Array) -> Array:
    """Each chain's halves as two chains. The middle draw of an odd length is left out."""
    half = x.shape[-1] // 2
    return np.concatenate([x[..., :half], x[..., x.shape[-1] - half :]], axis=-2)


def usable(x: Array) -> Array:
    """Whether the chains are finite, and at least one of them moves."""
    high, low = x.max(axis=-1), x.min(axis=-1)
    result: Array = (np.isfinite(high) & np.isfinite(low)).all(axis=-1) & (high > low).any(axis=-1)
    return result


def undefined(x: Array) -> Array:
    """NaN in the shape that a statistic of the chains `x` has."""
    return np.full(x.shape[:-2], np.nan)


def nan_where_undefined(statistic: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Decorate a statistic so that it is NaN for chains that are too short, constant or not finite.

    NumPy's warnings of such chains are silenced while the statistic is computed.
    """

    @functools.wraps(statistic)
    def guarded(x: Array) -> Array:
        if x.shape[-1] < SHORTEST:
            return undefined(x)
        with np.errstate(all="ignore"):
            return np.where(usable(x), statistic(x), np.nan)

    return guarded


def rescaled(x: Array) -> Array:
    """The chains shifted and scaled to about 1, so that squares neither overflow nor underflow."""
    shifted = x - x[..., :1, :1]
    with np.errstate(all="ignore"):
        result: Array = shifted / np.abs(shifted).max(axis=(-2, -1), keepdims=True)
    return result


def _scores_of(twice_rank: Array, size: int) -> Array:
    result: Array = ndtri((twice_rank / 2 + 0.625) / (size + 0.25))
    return result


@functools.lru_cache(maxsize=1)
def _score_table(size: int) -> Array:
    """The normal score of each whole or half rank among `size` draws, at twice the rank."""
    lower = _scores_of(np.arange(size), size)
    return np.concatenate([lower, -lower[-2::-1]])


def normal_scores(x: Array, *, folded: bool = False) -> Array:
    """Draws replaced by the normal quantiles of their ranks over all chains.

    Ties share their mean rank r, and the score is Φ⁻¹((r - 3/8) / (size + 1/4)), after Blom. With
    `folded`, a new first axis holds these and then the scores of the distances from the median.
    """
    size = x.shape[-2] * x.shape[-1]
    flat = x.reshape(-1, size)
    scores = np.empty((1 + folded, *flat.shape))
    for index, row in enumerate(flat):
        order = _order(row)
        ordered = row[order]
        scores[0, index][order] = _scores_in_order(ordered)
        if folded:
            # With the lower half reversed the distances are two rising runs, which merge quickly.
            order[: size // 2] = order[: size // 2][::-1].copy()
            distances = np.abs(row[order] - (ordered[(size - 1) // 2] + ordered[size // 2]) / 2)
            merged = np.argsort(distances, kind="stable")
            scores[1, index][order[merged]] = _scores_in_order(distances[merged])
    return scores.reshape((2, *x.shape) if folded else x.shape)


def _order(row: Array) -> Array:
    """`argsort`, in half its time: a radix sort into bins leaves little for a merge sort to do."""
    bins = ((row - row.min()) / np.ptp(row) * (2**16 - 1)).astype(np.uint16)
    rough = np.argsort(bins, kind="stable")
    return rough[np.argsort(row[rough], kind="stable")]


def _scores_in_order(ordered: Array) -> Array:
    """The normal scores of sorted values, in which ties share their mean rank."""
    size = len(ordered)
    edges = np.flatnonzero(np.concatenate([[True], ordered[1:] != ordered[:-1], [True]]))
    twice_rank = edges[:-1] + edges[1:] - 1
    # All the columns of a trace share the table, unless it is too large to keep.
    values = _score_table(size)[twice_rank] if size <= 2**19 else _scores_of(twice_rank, size)
    return np.repeat(values, edges[1:] - edges[:-1])
