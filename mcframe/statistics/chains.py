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
    """Each chain's halves as two chains.

    The middle draw of an odd length is left out. If the other draws are all equal, as when a rare
    event was seen only there, it takes the place of the draw before it.
    """
    half, is_odd = divmod(x.shape[-1], 2)
    halves = np.concatenate([x[..., :half], x[..., half + is_odd :]], axis=-2)
    if is_odd and half:
        all_equal = (halves == x[..., :1, :1]).all(axis=(-2, -1))
        np.copyto(halves[..., : x.shape[-2], -1], x[..., half], where=all_equal[..., None])
    return halves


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
        order, ordered = _sorted(row)
        scores[0, index][order] = _scores_in_order(ordered)
        if folded:
            # With the lower half reversed the distances are two rising runs, which merge quickly.
            order[: size // 2] = order[: size // 2][::-1].copy()
            distances = np.abs(ordered - (ordered[(size - 1) // 2] + ordered[size // 2]) / 2)
            distances[: size // 2] = distances[: size // 2][::-1].copy()
            merged = np.argsort(distances, kind="stable")
            scores[1, index][order[merged]] = _scores_in_order(distances[merged])
    return scores.reshape((2, *x.shape) if folded else x.shape)


def _sorted(row: Array) -> tuple[Array, Array]:
    """The order of the values, and the values in that order.

    NumPy sorts numbers several times faster than it finds their order. So each value's position is
    written into its last bits, and read back after the sort.
    """
    last_bits = (1 << len(row).bit_length()) - 1
    keys = np.subtract(row, row[0], dtype=float).view(np.int64)
    keys &= ~last_bits
    keys |= np.arange(len(row))
    # As integers, negative floats are in reverse order, unless all but their sign is flipped.
    keys ^= (keys >> 63) & (np.iinfo(np.int64).max ^ last_bits)
    keys.sort()
    ordered = row[order := keys & last_bits]
    if np.any(ordered[1:] < ordered[:-1]):  # Some values differ only in those bits.
        mended = np.argsort(ordered, kind="stable")
        return order[mended], ordered[mended]
    return order, ordered


def _scores_in_order(ordered: Array) -> Array:
    """The normal scores of sorted values, in which ties share their mean rank."""
    size = len(ordered)
    # All the columns of a trace share the table, unless it is too large to keep.
    table = _score_table(size) if size <= 2**19 else _score_table.__wrapped__(size)
    ties = np.concatenate([[False], ordered[1:] == ordered[:-1], [False]])
    first, last = np.flatnonzero(ties[1:] != ties[:-1]).reshape(-1, 2).T
    scores = table[::2].copy()
    scores[ties[1:] | ties[:-1]] = np.repeat(table[first + last], last - first + 1)
    return scores
