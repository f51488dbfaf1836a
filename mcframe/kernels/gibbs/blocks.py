"""The blocks of a Gibbs sampler: which entries of which variables each one holds."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.core import points
from mcframe.core.errors import InputError
from mcframe.core.types import Array, Points
from mcframe.inputs.validation import unknown_name
from mcframe.spaces import Integer, Interval, Named, Periodic, Positive, Real, Space
from mcframe.spaces.periodic import entries_of
from mcframe.spaces.variables import fixed_in, variables_of

Key = str | tuple[str, ...]

_EXAMPLES = 'a name, a slice such as "z[0:4]" or "w[2, :]", or a tuple of those'
_WHOLE_NUMBER = re.compile(r"[+-]?\d+")


def as_key(key: Any) -> Key:
    """`key` itself if it can stand for a block."""
    labels = key if isinstance(key, tuple) else (key,)
    if not labels or not all(isinstance(label, str) for label in labels):
        raise InputError(f"A Gibbs block is {_EXAMPLES}, not {key!r}.")
    result: Key = key
    return result


def title_of(key: Key) -> str:
    """A block's name in stats and messages."""
    return key if isinstance(key, str) else ",".join(key)


@attrs.frozen(eq=False)
class Piece:
    """A variable, or a slice of one. `index` has one entry for each leading axis that it cuts."""

    label: str
    name: str
    whole: Space
    index: tuple[int | slice, ...] = ()

    @classmethod
    def parse(cls, label: str, variables: Mapping[str, Space]) -> "Piece":
        """The piece that `label` names."""
        if label in variables:
            return cls(label, label, variables[label])
        name, bracket, rest = label.rpartition("[")
        name = name.strip() if bracket else label
        if name not in variables:
            raise unknown_name("variable in Gibbs's blocks", name, variables)
        shape, texts = tuple(variables[name].shape), rest.strip().removesuffix("]").split(",")
        if not rest.strip().endswith("]") or len(texts) > len(shape):
            raise InputError(
                f"The block {label!r} does not fit {name!r}, of shape {shape}. A block is "
                f"{_EXAMPLES}, with no index for the chain."
            )
        index = tuple(_index(text, size, label) for text, size in zip(texts, shape, strict=False))
        return cls(label, name, variables[name], index)

    def of(self, array: Array, leading: int = 1) -> Array:
        """Its entries of the variable's array, which has `leading` axes before the space's."""
        return array[(slice(None),) * leading + self.index] if self.index else array

    def into(self, array: Array, values: Array) -> Array:
        """The variable's array with `values` in its place."""
        if not self.index:
            return values
        result = array.astype(np.result_type(array, values))
        result[(slice(None), *self.index)] = values
        return result

    def space(self) -> Space:
        """Where a kernel moves it. The joint density guards any constraint that this drops."""
        whole = self.whole
        shape = np.broadcast_to(0, whole.shape)[self.index].shape
        if not self.index:
            return whole
        if type(whole) in (Real, Positive):
            return type(whole)(shape)  # type: ignore[call-arg]
        if isinstance(whole, Interval | Integer):
            low, high = (
                np.broadcast_to(b, whole.shape)[self.index] for b in (whole.low, whole.high)
            )
            return (Integer if isinstance(whole, Integer) else Interval)(low, high, shape)
        if isinstance(whole, Periodic):
            return entries_of(whole, self.index)
        if np.dtype(whole.dtype).kind != "f":
            return Integer(-np.inf, np.inf, shape)
        if whole.dimension < np.prod(whole.shape):
            raise InputError(
                f"A kernel cannot move {self.label!r} alone, as the entries of {whole!r} are tied "
                f"to each other. Make all of {self.name!r} one block."
            )
        return Real(shape)


def _index(text: str, size: int, label: str) -> int | slice:
    fields = [field.strip() for field in text.split(":")]
    numbers = [int(field) if _WHOLE_NUMBER.fullmatch(field) else None for field in fields]
    unread = any(field and number is None for field, number in zip(fields, numbers, strict=True))
    if unread or len(fields) > 3 or fields == [""] or numbers[2:] == [0]:
        raise InputError(f"The block {label!r} cannot be read. A block is {_EXAMPLES}.")
    if len(numbers) == 1:
        if numbers[0] is not None and -size <= numbers[0] < size:
            return numbers[0]
    elif range(size)[slice(*numbers)] and all(abs(end or 0) <= size for end in numbers[:2]):
        return slice(*numbers)
    raise InputError(
        f"The block {label!r} is empty, or reaches outside an axis of length {size}. Indices start "
        "at 0, and a slice leaves out its end."
    )


@attrs.frozen(eq=False)
class Block:
    """Pieces that are updated together. The values of a tuple are a mapping by label."""

    key: Key
    pieces: tuple[Piece, ...]

    @classmethod
    def parse(cls, key: Key, space: Space) -> "Block":
        """The block that `key` names."""
        labels = (key,) if isinstance(key, str) else key
        block = cls(key, tuple(Piece.parse(label, variables_of(space)) for label in labels))
        if any(count.max() > 1 for count in _coverage(block.pieces).values()):
            raise InputError(f"The block {key!r} holds some entry twice. List each once.")
        return block

    def space(self) -> Space:
        """Where a kernel moves it."""
        if isinstance(self.key, str):
            return self.pieces[0].space()
        return Named(**{piece.label: piece.space() for piece in self.pieces})

    def of(self, arrays: Mapping[str, Array], leading: int = 1) -> Points:
        """Its values, from the arrays of all variables."""
        if isinstance(self.key, str):
            return self.pieces[0].of(arrays[self.pieces[0].name], leading)
        return {piece.label: piece.of(arrays[piece.name], leading) for piece in self.pieces}

    def into(self, arrays: Mapping[str, Array], values: Points) -> dict[str, Array]:
        """The arrays of all variables, with `values` in its place."""
        result = dict(arrays)
        for piece in self.pieces:
            own = values if isinstance(self.key, str) else values[piece.label]
            result[piece.name] = piece.into(result[piece.name], own)
        return result


def _coverage(pieces: Iterable[Piece]) -> dict[str, Array]:
    """How many of the pieces hold each entry, for the variables that they touch."""
    counts: dict[str, Array] = {}
    for piece in pieces:
        if piece.name not in counts:
            counts[piece.name] = np.zeros(piece.whole.shape, int)
        counts[piece.name][piece.index] += 1
    return counts


def require_coverage(blocks: Sequence[Block], space: Space) -> None:
    """Refuse blocks that leave an entry, which could vary, at its start for ever."""
    counts = _coverage(piece for block in blocks for piece in block.pieces)
    missing = []
    for name, part in variables_of(space).items():
        if not part.dimension or points.UNNAMED in fixed_in(part):
            continue
        if name not in counts:
            missing.append(name)
        elif not counts[name].all():
            labels, held = points.labels("", part.shape), fixed_in(part)
            left = (labels[entry] for entry in np.flatnonzero(counts[name] == 0))
            missing += [name + label for label in left if points.UNNAMED + label not in held]
    if missing:
        listed = ", ".join(map(repr, missing[:10])) + (", ..." if len(missing) > 10 else "")
        raise InputError(
            f"Gibbs has no block for {listed}, which would never move. Give every variable an "
            "exact conditional or a kernel."
        )
