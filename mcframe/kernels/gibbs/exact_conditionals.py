"""Reading and checking what a user's exact conditional returned."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mcframe.core import points
from mcframe.core.errors import InputError, warn
from mcframe.core.types import Array, Points
from mcframe.kernels.gibbs.blocks import Block, Piece


def with_draws(block: Block, arrays: Mapping[str, Array], drawn: Any) -> dict[str, Array]:
    """The arrays of all variables, read-only, with a conditional's result in the block."""
    each = [drawn] if isinstance(block.key, str) else _for_each_piece(block, drawn)
    result = dict(arrays)
    for piece, values in zip(block.pieces, each, strict=True):
        old = result[piece.name]
        result[piece.name] = points.read_only(piece.into(old, _like(piece.of(old), values, piece)))
    return result


def _for_each_piece(block: Block, drawn: Any) -> list[Any]:
    labels = [piece.label for piece in block.pieces]
    if isinstance(drawn, Mapping):
        for keys in (labels, [piece.name for piece in block.pieces]):
            if len(drawn) == len(keys) and set(drawn) == set(keys):
                return [drawn[key] for key in keys]
    elif isinstance(drawn, tuple | list):
        if len(drawn) == len(labels):
            return list(drawn)
    elif len(labels) == 1:
        return [drawn]
    elif np.shape(drawn)[1:] == (len(labels),):
        return list(np.asarray(drawn).T)
    given = f"the keys {list(drawn)}" if isinstance(drawn, Mapping) else f"{drawn!r:.60}"
    raise InputError(
        f"The conditional of {block.key!r} returned {given}. It must return a dict with the keys "
        f"{labels}, or a tuple of their values in that order."
    )


def _like(old: Array, values: Any, piece: Piece) -> Array:
    """`values` in the shape and type of `old`."""
    if points.is_named(values) and list(values) in ([piece.label], [piece.name]):
        (values,) = values.values()
    new = np.asarray(values)
    if new.dtype.kind not in "biuf":
        raise InputError(
            f"The conditional of {piece.label!r} must return its new values as numbers, not "
            f"{values!r:.80}. Is a return statement missing?"
        )
    if new.shape != old.shape:
        if not (new.shape[:1] == old.shape[:1] and new.size == old.size == len(old)):
            raise InputError(
                f"The conditional of {piece.label!r} returned shape {new.shape}, not {old.shape}. "
                f"It is given all {len(old)} chains at once, and must draw for each: pass size=, "
                "or parameters with a row for each chain."
            )
        new = new.reshape(old.shape)
    dtype = np.dtype(piece.whole.dtype)
    if new.dtype.kind == "f" and dtype.kind != "f" and not np.all(new % 1 == 0):
        raise InputError(
            f"The conditional of {piece.label!r} drew {new[new % 1 != 0][0]}, but "
            f"{piece.whole!r} holds whole numbers. Draw integers, or change the space."
        )
    return new.astype(dtype, copy=False)


def warn_of_shared_noise(title: str, draws: Points) -> None:
    """Warn if a block's reals `(chains, steps, ...)` go up and down as one in all chains.

    Each such chain has the right law, so no diagnostic objects; but together they are worth one.
    """
    for array in points.by_name(draws).values():
        if array.dtype.kind != "f" or len(array) < 2 or array.shape[1] < 8:
            continue
        moves = np.diff(array[0], axis=0)
        together = np.ptp(array, axis=0).max(axis=0) < 0.1 * np.abs(moves).mean(axis=0)
        if np.any(together & (moves > 0).any(axis=0) & (moves < 0).any(axis=0)):
            warn(
                f"All chains move as one in the block {title!r}, so error bars will be too small. "
                "An exact conditional must draw a random number for each chain: write "
                "rng.normal(mean, sd) with a mean for each, not mean + sd * rng.normal()."
            )
            return
