"""A network's tables that come as pandas objects, put in order by label.

Each level of a table's rows and columns stands for one variable. A level is matched to it by its
name, or else by its labels, or else by its place: the rows' levels first, and then the columns'.
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mcframe.core.errors import InputError
from mcframe.core.types import Array
from mcframe.inputs.labels import (
    abridged,
    absent_from,
    find_positions,
    is_frame,
    is_numbering,
    is_series,
    positions_of,
    rows_by_name,
)

States = Mapping[str, Sequence[Any]]


class _Level(NamedTuple):
    """A level of the rows (axis 0) or of the columns (axis 1), with a label for each of them."""

    axis: int
    name: Any
    labels: list[Any]

    @property
    def distinct(self) -> list[Any]:
        return list(dict.fromkeys(self.labels))


def by_label(
    values: Any, scope: tuple[str, ...], states: States, what: str, *, conditional: bool = False
) -> Any:
    """A table with an axis for each variable of `scope`, and each axis in the order of its states.

    Whatever has no labels is returned as it is. A count in pandas leaves out what was never seen,
    so a `conditional` table may leave out entries where the rest of the row sums to 1.
    """
    if isinstance(values, list | tuple) and len(scope) > 1:
        if all(map(is_series, values)):
            values = rows_by_name(values, states[scope[0]])
        return [by_label(row, scope[1:], states, what, conditional=conditional) for row in values]
    if not (is_series(values) or is_frame(values)):
        return values
    entries, levels = _entries_and_levels(values, scope, states, what)
    if len(levels) != len(scope):
        raise InputError(
            f"{what} has {len(levels)} levels of labels, and needs one for each of "
            f"{', '.join(scope)}. Use set_index to make a level of each variable."
        )
    level_of, place = _assigned(levels, scope, states, what), []
    for name in scope:
        level, partial = level_of[name], conditional and name == scope[-1]
        codes = _codes(level, states[name], f"{what}, for {name!r},", partial=partial)
        place.append(codes[:, None] if level.axis == 0 else codes[None, :])
    shape = tuple(len(states[name]) for name in scope)
    cells = tuple(np.broadcast_arrays(*place, entries)[:-1])
    table, times = np.zeros(shape), np.zeros(shape, dtype=int)
    table[cells] = entries
    np.add.at(times, cells, 1)
    missing = times == 0
    if conditional:
        missing &= ~(np.abs(table.sum(axis=-1, keepdims=True) - 1) < 1e-6)
    for fault, wrong in ("has more than one entry", times > 1), ("has no entry", missing):
        if wrong.any():
            combinations = itertools.product(*(states[name] for name in scope))
            listed = abridged(list(itertools.compress(combinations, wrong.flat)))
            raise InputError(
                f"{what} {fault} for {listed}. Give one for each combination of {', '.join(scope)}."
            )
    return table


def _entries_and_levels(
    table: Any, scope: tuple[str, ...], states: States, what: str
) -> tuple[Array, list[_Level]]:
    """The numbers `(rows, columns)`, and the levels that stand for variables."""
    known = {state for name in scope for state in states[name]}
    if is_frame(table) and (keys := [c for c in table.columns if c in scope and c not in known]):
        # These columns hold the variables' states, as after reset_index or in a CSV file.
        table = table.set_index(keys, append=any(name in scope for name in table.index.names))
    try:
        entries = np.array(table, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{what} must be numbers: {error}. Move any labels to the index with set_index."
        ) from error
    rows = _levels(table.index, 0, known)
    if is_series(table):
        return entries[:, None], rows
    columns = _levels(table.columns, 1, known)
    if entries.shape[1] == 1 and len(rows) == len(scope):
        return entries, rows
    if entries.shape[0] == 1 and len(columns) == len(scope):
        return entries, columns
    return entries, rows + columns


def _levels(index: Any, axis: int, known: set[Any]) -> list[_Level]:
    """The levels of an index. A plain index of tuples counts as a MultiIndex with no names."""
    labels = index.tolist()
    widths = {len(each) if isinstance(each, tuple) and each not in known else 0 for each in labels}
    if len(widths) != 1 or widths == {0}:
        return [_Level(axis, index.name, labels)]
    parts = list(zip(*labels, strict=True))
    names = index.names if index.nlevels == len(parts) else [None] * len(parts)
    return [_Level(axis, name, list(part)) for name, part in zip(names, parts, strict=True)]


def _assigned(
    levels: list[_Level], scope: tuple[str, ...], states: States, what: str
) -> dict[str, _Level]:
    """The level that stands for each variable."""
    found: dict[str, _Level] = {}
    for level in levels:
        if level.name in states and (level.name not in scope or level.name in found):
            raise InputError(
                f"{what} has levels named {[each.name for each in levels]}, but its variables are "
                f"{list(scope)}. Rename the levels, or pass .to_numpy() to have the values read by "
                "position."
            )
        if level.name in scope:
            found[level.name] = level
    unnamed = [level for level in levels if level.name not in scope]
    free = [name for name in scope if name not in found]
    if all(_fits(level, states[name]) for level, name in zip(unnamed, free, strict=True)):
        return found | dict(zip(free, unnamed, strict=True))
    unsettled = []
    for level in unnamed:
        fitting = [name for name in free if _fits(level, states[name])]
        if len(fitting) == 1 and not is_numbering(level.distinct):
            found[fitting[0]] = level
            free.remove(fitting[0])
        else:
            unsettled.append(level)
    was_reordered = len(unsettled) < len(unnamed)
    if was_reordered and len({level.axis for level in unsettled}) > 1:
        raise InputError(
            f"{what} has labels that do not tell which level is which of {', '.join(free)}: "
            f"{[level.distinct for level in unsettled]!r:.200}. Name the levels with rename_axis."
        )
    return found | dict(zip(free, unsettled, strict=True))


def _fits(level: _Level, states: Sequence[Any]) -> bool:
    """Whether a level's labels are exactly these states."""
    return find_positions(states, level.distinct) is not None


def _codes(level: _Level, states: Sequence[Any], what: str, *, partial: bool) -> Array:
    """The code of the state that each label names. If `partial`, not every state need be named."""
    labels = level.distinct
    if partial and len(labels) < len(states):
        labels += absent_from(labels, states)
    code = {labels[at]: code for code, at in enumerate(positions_of(states, labels, what))}
    return np.array([code[each] for each in level.labels], dtype=int)
