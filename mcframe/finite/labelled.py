"""Transition tables and values by state that come as pandas objects, put in order by label."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from mcframe.core.errors import InputError
from mcframe.core.types import Array
from mcframe.finite.matrices import as_numbers, slack
from mcframe.inputs.labels import (
    absent_from,
    find_positions,
    is_frame,
    is_numbering,
    is_series,
    positions_of,
    rows_by_name,
)

# The names of a table's rows and columns which say that it is transposed.
_TRANSPOSED = {("to", "from"), ("next", "current"), ("target", "source"), ("destination", "origin")}
_MARGIN = "All"  # the label of a crosstab's totals


def probabilities_by_label(values: Any, labels: Any, states: Sequence[Any], what: str) -> Array:
    """Distributions along the last axis, which has `labels`, in the order of `states`.

    A count in pandas leaves out what was never seen. So states that have no label get 0, provided
    that the others' probabilities sum to 1.
    """
    array, labels = as_numbers(values, what), list(labels)
    if len(labels) < len(states) and (abs(array.sum(axis=-1) - 1) <= slack(array.dtype)).all():
        absent = absent_from([*labels, _MARGIN], states)
        zeros = np.zeros((*array.shape[:-1], len(absent)), array.dtype)
        array, labels = np.concatenate([array, zeros], axis=-1), labels + absent
    return array[..., positions_of(states, labels, what)]


def table_by_label(
    table: Any, states: list[Hashable] | None, what: str
) -> tuple[Any, list[Hashable] | None]:
    """A transition table with both axes in the order of the states, and those states.

    They are `states` if given, and else the table's own labels. A table that has no labels is
    returned as it is.
    """
    if is_series(table) and table.index.nlevels == 2 and table.index.is_unique:
        table = table.unstack(fill_value=0)
    if is_frame(table):
        matrix, labels = _square(table, what)
        if states is None:
            return matrix, None if is_numbering(labels) else labels
        order = positions_of(states, labels, f"{what}'s rows and columns")
        return matrix[np.ix_(order, order)], states
    if isinstance(table, list | tuple) and (labelled := list(filter(is_series, table))):
        states = states or states_of(labelled[0].index)
        wanted = states or range(len(table))
        table = [
            probabilities_by_label(row, row.index, wanted, f"{what}'s row {number}")
            if is_series(row)
            else row
            for number, row in enumerate(rows_by_name(table, wanted))
        ]
    return table, states


def states_of(labels: Iterable[Hashable]) -> list[Hashable] | None:
    """The states that an axis names; None if it only holds their numbers, in whatever order."""
    listed = list(labels)
    return listed if find_positions(range(len(listed)), listed) is None else None


def _square(frame: Any, what: str) -> tuple[Array, list[Hashable]]:
    """A frame's values with its columns in the order of its rows, and the labels of both."""
    if (str(frame.index.name).lower(), str(frame.columns.name).lower()) in _TRANSPOSED:
        frame = frame.T
    rows, columns = frame.index.tolist(), frame.columns.tolist()
    if len(rows) == len(columns):
        if _is_unlabelled(frame.index) and states_of(columns):
            return as_numbers(frame, what), columns
        if _is_unlabelled(frame.columns) and states_of(rows):
            return as_numbers(frame, what), rows
    elif _is_unlabelled(frame.index) and len(rows) == len(columns) - 1:
        raise InputError(
            f"{what} has {len(rows)} rows, and the columns {columns!r:.80}. If one of those names "
            "the states, make it the index, with set_index or read_csv(index_col=0)."
        )
    # Numbered columns are states here, as in a crosstab of codes, so the rows must have them too.
    if len(rows) < len(columns) or (len(rows) == len(columns) and is_numbering(columns)):
        positions_of(columns, rows, f"{what}'s rows, like its columns,")
    return probabilities_by_label(frame, columns, rows, f"{what}'s columns, like its rows,"), rows


def _is_unlabelled(axis: Any) -> bool:
    """Whether an axis is the one that pandas supplies where none is given."""
    return type(axis).__name__ == "RangeIndex" and axis.name is None and is_numbering(axis)
