"""Observed sequences of states, as people hold them: one or several, with gaps."""

import contextlib
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from mcframe.core.errors import InputError, warn
from mcframe.core.types import Array
from mcframe.finite.state_names import StateNames, as_list
from mcframe.inputs.labels import is_frame, is_series

GAP = -1  # in place of a state's row, where an observation is missing or a sequence ends


def observed_rows(
    given: Any, states: Iterable[Hashable] | None, time_axis: int | None
) -> tuple[Array, StateNames]:
    """The rows of the states visited, all in one array with `GAP` at each break, and the states."""
    if is_series(given) and given.index.nlevels > 1 and given.index.droplevel(-1).nunique() > 1:
        warn(
            "This Series has a MultiIndex, and was read as one sequence. If it holds several, pass "
            "series.groupby(level=0). If it is one, pass series.to_numpy().",
            UserWarning,
        )
    visited, categories = _joined(given, time_axis)
    distinct = dict.fromkeys(visited)
    seen = [each for each in distinct if not _is_missing(each)]
    if states is None:
        names = StateNames.of(_default_states(seen, categories, gaps=len(seen) < len(distinct)))
    else:
        names = StateNames.of([each for each in as_list(states, "states") if not _is_missing(each)])
    row = {state: names.index(state) for state in seen}
    return np.array([row.get(each, GAP) for each in visited], dtype=int), names


def _joined(given: Any, time_axis: int | None) -> tuple[list[Any], list[Any]]:
    """The sequences end to end with None after each, and the categories of any categorical."""
    if is_frame(given) or (isinstance(given, np.ndarray) and given.ndim == 2):
        items = _by_rows(given, time_axis)
    elif time_axis is not None:
        raise InputError(
            f"time_axis is for a DataFrame or a 2-D array, not a {type(given).__name__}. Leave it "
            "out."
        )
    else:
        items = _items(given)
    with contextlib.suppress(TypeError):  # a sequence cannot be hashed, and a state can
        if not any(isinstance(each, Iterator | range) for each in set(items)):
            return items, _categories(given)
    visited, categories = [], _categories(given)
    for item in items:
        sequence = _one_of_several(item)
        visited += [*as_list(_items(sequence), "Each sequence"), None]
        categories = categories or _categories(sequence)
    return visited, categories


def _by_rows(table: Any, time_axis: int | None) -> list[Any]:
    """The sequences of a table. An array's are its rows by default, as `simulate` gives them."""
    if time_axis is None and is_frame(table) and min(table.shape) > 1:
        raise InputError(
            f"A DataFrame of shape {table.shape} may hold its sequences in several ways. Pass "
            "time_axis=1 if each row is a sequence, or time_axis=0 if each column is. If each row "
            'is one observation, pass something like frame.groupby("subject")["state"].'
        )
    if time_axis is None:
        time_axis = 0 if is_frame(table) and table.shape[1] == 1 else 1
    if time_axis not in (0, 1):
        raise InputError(
            f"time_axis must be 0 (down columns) or 1 (along rows), not {time_axis!r}."
        )
    array = table.astype(object).to_numpy() if is_frame(table) else table
    return list((array if time_axis else array.T).tolist())


def _items(given: Any) -> list[Any]:
    """The elements of a sequence as plain Python objects, with None for those that are masked."""
    if isinstance(given, np.ndarray) or is_series(given):
        given = given.tolist()
    if not isinstance(given, Iterable):
        raise InputError(f"The sequence must be a list of states, or of lists, not {given!r:.80}.")
    items = given.values() if isinstance(given, Mapping) else given
    return [None if each is np.ma.masked else each for each in items]


def _one_of_several(item: Any) -> Any:
    """The sequence in an element of a list of sequences, or in a group of a groupby."""
    if isinstance(item, tuple) and len(item) == 2 and (is_series(item[1]) or is_frame(item[1])):
        item = item[1]
    if is_frame(item):
        if item.shape[1] != 1:
            raise InputError(
                f"Each sequence has the columns {item.columns.tolist()!r:.80}. Select the one that "
                'holds the states, as in frame.groupby("subject")["state"].'
            )
        return item.iloc[:, 0]
    if isinstance(item, Hashable) and not isinstance(item, Iterator | range):
        if _is_missing(item):
            return []
        raise InputError(
            f"The sequence holds both lists and the state {item!r:.80}. Give one flat list of "
            "states, or a list for each sequence. A string or a tuple counts as one state."
        )
    return item


def _is_missing(value: Any) -> bool:
    """Whether this is None, NaN, NaT or pandas' NA, or a tuple with one of the last three."""
    if isinstance(value, tuple):
        return any(each is not None and _is_missing(each) for each in value)
    try:
        return value is None or bool(value != value)
    except TypeError:  # NA is neither equal nor unequal to itself
        return True


def _categories(given: Any) -> list[Any]:
    dtype = (
        given.dtypes.iloc[0] if is_frame(given) and given.size else getattr(given, "dtype", None)
    )
    return list(getattr(dtype, "categories", ()))


def _default_states(seen: list[Any], categories: list[Any], *, gaps: bool) -> list[Any]:
    """The states seen, in the order of their categories, or else sorted if they can be."""
    if texts := [each for each in seen if each in ("", "nan", "NaN", "<NA>", "NaT")]:
        warn(
            f"The text {texts[0]!r} was counted as a state, but may be a missing value that was "
            "turned into a string. Replace it with None, or pass states= if it is a state.",
            UserWarning,
        )
    if (present := set(seen)) <= set(categories):
        return [each for each in categories if each in present]
    if gaps and all(isinstance(each, float) and each.is_integer() for each in seen):
        seen = list(map(int, seen))  # integer codes become floats in an array that holds NaN
    with contextlib.suppress(TypeError):
        return sorted(seen, key=lambda state: (state,))
    return seen
