"""A trace as plain columns, and as CSV."""

import csv
import os
from collections.abc import Iterator, Mapping
from typing import TextIO

import numpy as np

from mcframe.core import points
from mcframe.core.errors import InputError
from mcframe.core.trace import Trace, as_trace
from mcframe.core.types import Array

_AT_ONCE = 2**16  # cells turned into text at a time
_FORMULA_STARTS = ("=", "+", "-", "@")


def to_columns(trace: Trace, *, stats: bool = False) -> dict[str, Array]:
    """Flat arrays with a row for each draw, ready for `pandas.DataFrame`.

    The columns are `chain`, `draw`, one for each coordinate (`mu`, `z[3]`) of the variables and
    the derived values, and `log_weight` if the draws are weighted. Where a variable has the name of
    one of the others, it keeps the name, and the other gains a trailing underscore.

    Args:
        trace: Any trace.
        stats: Whether to add each step's report, such as `accepted` and `log_density`.
    """
    as_trace(trace, "to_columns")
    variables: dict[str, Array] = {}
    for label, column in _flatten({**trace.draws, **trace.derived}):
        if label in variables:
            raise InputError(f"Two variables give a column called {label!r}. Rename one of them.")
        variables[label] = column
    columns: dict[str, Array] = {}

    def add(label: str, column: Array) -> None:
        while label in variables or label in columns:
            label += "_"
        columns[label] = column

    for label, index in zip(("chain", "draw"), np.indices(trace.shape), strict=True):
        add(label, index.ravel())
    columns |= variables
    if (log_weights := trace.log_weights) is not None:
        add("log_weight", log_weights.flatten())
    for label, column in _flatten(trace.stats if stats else {}):
        add(label, column)
    return columns


def _flatten(arrays: Mapping[str, Array]) -> Iterator[tuple[str, Array]]:
    for name, array in arrays.items():
        table = points.rows(points.merge_chains(array)).T.copy()
        yield from zip(points.labels(name, array.shape[2:]), table, strict=True)


def to_csv(trace: Trace, file: str | os.PathLike[str] | TextIO, *, stats: bool = False) -> None:
    """Write the columns of `to_columns` as CSV, with every digit of each number.

    Names are quoted. One that a spreadsheet would run as a formula gains a leading apostrophe.

    Args:
        trace: Any trace.
        file: A path, which is overwritten in UTF-8, or a file that is open for text.
        stats: Whether to add each step's report.
    """
    columns = to_columns(as_trace(trace, "to_csv"), stats=stats)
    if isinstance(file, str | os.PathLike):
        with open(file, "w", newline="", encoding="utf-8") as opened:
            _write(columns, opened)
    elif hasattr(file, "write"):
        _write(columns, file)
    else:
        raise InputError(f"to_csv needs a path or an open file, not {file!r:.80}.")


def _write(columns: Mapping[str, Array], file: TextIO) -> None:
    writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerow(map(_as_text, columns))
    arrays = [each.astype(np.uint8) if each.dtype == bool else each for each in columns.values()]
    step = max(1, _AT_ONCE // len(arrays))
    for start in range(0, len(arrays[0]), step):
        writer.writerows(zip(*(a[start : start + step].tolist() for a in arrays), strict=True))


def _as_text(name: str) -> str:
    risky = name.lstrip().startswith(_FORMULA_STARTS) or name.startswith(("\t", "\r", "\n"))
    return f"'{name}" if risky else name
