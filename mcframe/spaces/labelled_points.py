"""Points that a user gives as a pandas Series or DataFrame."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mcframe.core import points
from mcframe.evaluation.return_values import as_array
from mcframe.inputs.labels import is_frame, is_series, positions_of

if TYPE_CHECKING:
    from mcframe.spaces.space import Space


def by_variable(variables: Mapping[str, "Space"], table: Any, what: str) -> dict[str, Any]:
    """A Series for one point, or a DataFrame with a row for each, as arrays by variable.

    A label is a variable's name, or that of one of its coordinates, such as `z[3]`. A variable
    with no free coordinate may be left out.
    """
    given = list(table.columns if is_frame(table) else table.index)
    labels = {
        name: [name] if name in given else points.labels(name, part.shape)
        for name, part in variables.items()
    }
    labels = {k: own for k, own in labels.items() if variables[k].dimension or own[0] in given}
    wanted = [label for own in labels.values() for label in own]
    order = positions_of(wanted, given, what)
    entries = iter([table.iloc[:, i] if is_frame(table) else table.iloc[i] for i in order])
    result = {}
    for name, own in labels.items():
        columns = [next(entries) for _ in own]
        columns = [as_array(list(each) if is_series(each) else each, what) for each in columns]
        if own == [name]:
            result[name] = columns[0]
        else:
            result[name] = np.stack(columns, -1).reshape(*columns[0].shape, *variables[name].shape)
    return result


def along_axes(value: Any, axes: Sequence[Any], what: str) -> Any:
    """A Series or DataFrame, with its last axes in the order of these labels.

    A last axis with no labels to match is left as it is, unless it is a shuffled numbering from 0.
    """
    if not (is_series(value) or is_frame(value)):
        return value
    last = value.axes[-1]
    if (not axes or axes[-1] is None) and set(last) == set(range(len(last))):
        value = value.sort_index(axis=value.ndim - 1)
    for axis, labels in zip(reversed(range(value.ndim)), reversed(axes), strict=False):
        if labels is not None:
            value = value.take(positions_of(labels, value.axes[axis], what), axis=axis)
    return value
