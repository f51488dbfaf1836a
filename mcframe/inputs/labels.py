"""Reading pandas objects by their labels, where NumPy alone would read them by position.

pandas is never imported here: a program that holds one of its objects has imported it already.
"""

import sys
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from mcframe.core.errors import InputError

_MOST_LISTED = 12


def is_series(value: Any) -> bool:
    """Whether `value` is a `pandas.Series`."""
    return isinstance(value, getattr(sys.modules.get("pandas"), "Series", ()))


def is_frame(value: Any) -> bool:
    """Whether `value` is a `pandas.DataFrame`."""
    return isinstance(value, getattr(sys.modules.get("pandas"), "DataFrame", ()))


def is_numbering(labels: Iterable[Any]) -> bool:
    """Whether the labels are 0, 1, 2, ... in order, as pandas gives an axis that has no names."""
    return all(type(each) is int and each == row for row, each in enumerate(_plain(labels)))


def find_positions(wanted: Iterable[Any], given: Iterable[Any]) -> list[int] | None:
    """The result of `positions_of`, or None where the labels do not match."""
    wanted, given = _plain(wanted), _plain(given)
    for keys, own in (wanted, given), (list(map(as_text, wanted)), list(map(as_text, given))):
        position = {label: row for row, label in enumerate(own)}
        if len(position) == len(own) == len(keys) and position.keys() == set(keys):
            return [position[key] for key in keys]
    return list(range(len(given))) if len(given) == len(wanted) and is_numbering(given) else None


def positions_of(wanted: Iterable[Any], given: Iterable[Any], what: str) -> list[int]:
    """Where each of the `wanted` labels stands among the `given` ones, which must be the same set.

    Labels that differ only in type match, since a CSV file's header is read as text and its first
    column as numbers. An axis that is merely numbered, and does not match, is read by position.

    Args:
        wanted: The labels, in the order in which the caller needs the values.
        given: An axis of the user's table.
        what: That axis, for the message: "The columns of the transition table".

    Raises:
        InputError: If labels are missing, unknown or repeated. It lists them.
    """
    wanted, given = _plain(wanted), _plain(given)
    if (positions := find_positions(wanted, given)) is not None:
        return positions
    expected, found = set(map(as_text, wanted)), Counter(map(as_text, given))
    faults = {
        "Missing": [each for each in wanted if as_text(each) not in found],
        "Not expected": [each for each in given if as_text(each) not in expected],
        "Repeated": list(dict.fromkeys(each for each in given if found[as_text(each)] > 1)),
    }
    listed = "".join(f" {kind}: {abridged(each)}." for kind, each in faults.items() if each)
    raise InputError(
        f"{what} must have the labels {abridged(wanted)}, in any order.{listed} Rename them, or "
        "pass .to_numpy() to have the values read by position."
    )


def in_order_of(other: Any, value: Any, what: str) -> Any:
    """`value` with its rows, and any columns, in the order of `other`'s, if both have labels."""
    if not all(is_series(each) or is_frame(each) for each in (other, value)):
        return value
    for axis, (wanted, given) in enumerate(zip(other.axes, value.axes, strict=False)):
        numbered = is_numbering(wanted) and set(wanted) != set(given)
        if not (numbered or wanted.equals(given)):
            value = value.take(positions_of(wanted, given, what), axis=axis)
    return value


def rows_by_name(rows: Sequence[Any], wanted: Iterable[Any]) -> Sequence[Any]:
    """A list of Series in the order of `wanted`, if those are their names, and else as it is.

    A row that was taken from a DataFrame keeps its label as its name.
    """
    order = find_positions(wanted, [getattr(row, "name", None) for row in rows])
    return rows if order is None else [rows[at] for at in order]


def absent_from(labels: Sequence[Any], wanted: Iterable[Any]) -> list[Any]:
    """The `wanted` labels that an axis lacks. A count in pandas omits what was never seen."""
    present = {*labels, *map(str, labels)}
    return [each for each in wanted if each not in present and str(each) not in present]


def _plain(labels: Iterable[Any]) -> list[Any]:
    return [each.item() if isinstance(each, np.number | np.str_) else each for each in labels]


def as_text(label: Any) -> Any:
    """A label as a CSV file would hold it. That of a MultiIndex is a tuple."""
    if isinstance(label, tuple):
        return tuple(map(as_text, label))
    whole = isinstance(label, float) and label.is_integer()
    return str(int(label) if whole else label).strip()


def abridged(labels: list[Any]) -> str:
    """The first few labels and the number of the others, for a message."""
    more = f" and {len(labels) - _MOST_LISTED:,} more" if len(labels) > _MOST_LISTED else ""
    return ", ".join(map(repr, labels[:_MOST_LISTED])) + more
