"""Matching one data set to another by its labels: keys, columns and rows."""

import contextlib
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mcframe.core.errors import InputError
from mcframe.core.types import Array
from mcframe.inputs.labels import is_frame, is_numbering, is_series, positions_of
from mcframe.samplers.abc.data_sets import is_labelled, is_pandas, pandas, parts_of, without_pandas

# A rule takes the wanted labels, the given ones, and their name for a message. It gives each label
# to keep with its position among the given ones, or None to leave the axis as it is.
Pairs = list[tuple[Any, int]] | None
Rule = Callable[[list[Any], list[Any], str], Pairs]


def all_labels(wanted: list[Any], given: list[Any], what: str) -> Pairs:
    """The rule that the labels must be the same, unless one of the axes is merely numbered."""
    try:
        return list(zip(wanted, positions_of(wanted, given, what), strict=True))
    except InputError:
        if is_numbering(wanted) or is_numbering(given):
            return None
        raise


def shared_labels(wanted: list[Any], given: list[Any], what: str) -> Pairs:
    """The rule that drops the labels that are not wanted."""
    with contextlib.suppress(InputError):
        return all_labels(wanted, given, what)
    position = {label: row for row, label in enumerate(given)}
    return [(label, position[label]) for label in wanted if label in position]


def any_labels(wanted: list[Any], given: list[Any], what: str) -> Pairs:
    """The rule that puts the wanted labels first, and keeps the others."""
    pairs = shared_labels(wanted, given, what)
    if pairs is None:
        return None
    used = {row for _, row in pairs}
    return pairs + [(label, row) for row, label in enumerate(given) if row not in used]


def aligned_with(model: Any, data: Any, what: str, columns: Rule, rows: Rule | None) -> Any:
    """`data` with its labels in the order of those of `model`, wherever both have labels.

    Args:
        model: A data set, or a batch.
        data: Another, of the same kind.
        what: The name of `data`, for a message.
        columns: The rule for columns and keys.
        rows: That for the index of a pandas object, or None to leave it.
    """
    if not is_labelled(model):
        return data
    if isinstance(model, Mapping) and isinstance(data, Mapping):
        keys = list(data)
        pairs = None if keys == list(model) else columns(list(model), keys, f"The keys of {what}")
        if pairs is not None:
            data = {label: data[keys[row]] for label, row in pairs}
        return {
            key: aligned_with(model.get(key), part, f"{what}[{key!r}]", columns, rows)
            for key, part in data.items()
        }
    if is_frame(model) and is_frame(data):
        data = _along(1, model, data, f"The columns of {what}", columns)
    if rows is not None and is_pandas(model) and is_pandas(data):
        data = _along(0, model, data, f"The index of {what}", rows)
    return data


def _along(axis: int, model: Any, data: Any, what: str, rule: Rule) -> Any:
    wanted, given = model.axes[axis], data.axes[axis]
    if given.equals(wanted) or (pairs := rule(list(wanted), list(given), what)) is None:
        return data
    labels = [label for label, _ in pairs]
    data = data.take([row for _, row in pairs], axis=axis)
    return data.set_axis(wanted, axis=axis) if labels == list(wanted) else data


def in_kind_of(model: Any, data: Any) -> Any:
    """`data` as the kind of object that `model` is, as far as it can be made one."""
    if not is_labelled(model):
        return without_pandas(data)
    if not is_labelled(data):
        return _with_labels_of(model, data) if is_pandas(model) else data
    if is_frame(data) and not is_frame(model):
        if len(data) == 1 and not any(np.ndim(part) for _, part in model.items()):
            data = data.iloc[0]
        elif is_series(model) and data.shape[1] == 1:
            data = data.iloc[:, 0]
    if isinstance(model, Mapping):
        return {key: in_kind_of(model.get(key), part) for key, part in data.items()}
    if isinstance(data, Mapping):
        plain = {key: part[()] if np.ndim(part) == 0 else part for key, part in data.items()}
        table = is_frame(model) and any(map(np.ndim, plain.values()))
        data = pandas().DataFrame(plain) if table else pandas().Series(plain)
    if is_frame(model) and is_series(data):
        return data.to_frame().T.infer_objects() if len(model) == 1 else data.to_frame()
    return data


def _with_labels_of(model: Any, array: Array) -> Any:
    if array.ndim != model.ndim or array.shape[1:] != model.shape[1:]:
        return array
    index = model.index if len(array) == len(model) else None
    if is_series(model):
        return pandas().Series(array, index=index, name=model.name)
    return pandas().DataFrame(array, index=index, columns=model.columns)


def labelled_batch(model: Any, numbers: Array) -> Any:
    """Rows `(n, k)` of numbers, each of one data set like `model`, under that one's labels."""
    if isinstance(model, Mapping):
        sizes = [sum(math.prod(each.shape) for each in parts_of(part)) for part in model.values()]
        blocks = np.split(numbers, np.cumsum(sizes)[:-1], axis=1)
        return dict(zip(model, map(labelled_batch, model.values(), blocks), strict=True))
    if is_series(model):
        return pandas().DataFrame(numbers, columns=model.index)
    array = numbers.reshape(len(numbers), *model.shape)
    if is_frame(model):
        return {
            label: labelled_batch(column, array[:, :, index])
            for index, (label, column) in enumerate(model.items())
        }
    return array


def for_each_number(model: Any, values: Any, what: str) -> Array:
    """One of `values` for each number in the data set `model`, by label.

    A single value under a label stands for all the numbers under it.
    """
    if not is_labelled(model):
        return np.broadcast_to(np.asarray(values), np.shape(model)).ravel()
    labels, parts = zip(*model.items(), strict=True)
    if is_labelled(values):
        keys, own = zip(*values.items(), strict=True)
        matched = [own[row] for row in positions_of(labels, keys, what)]
    else:
        matched = list(np.broadcast_to(values, len(labels)))
    found = [
        for_each_number(part, value, f"{what}[{label!r}]")
        for label, part, value in zip(labels, parts, matched, strict=True)
    ]
    return np.column_stack(found).ravel() if is_frame(model) else np.concatenate(found)
