"""The names and labels of the axes in ArviZ's data."""

from collections.abc import Iterable, Mapping
from typing import Any

import attrs
import numpy as np

from mcframe.core.errors import InputError
from mcframe.core.types import Array
from mcframe.inputs.labels import is_frame, is_numbering, is_series, positions_of
from mcframe.inputs.validation import unknown_name
from mcframe.targets.observed_model import as_label_array


@attrs.frozen
class Axes:
    """The axis names (`dims`) and labels (`coords`) of the caller and of the model.

    The caller's must fit the arrays. The model's are used where they fit, and ignored elsewhere.
    """

    dims: Mapping[str, Any]
    coords: Mapping[str, Any]
    model_dims: Mapping[str, Any]
    model_coords: Mapping[str, Any]
    parts: Mapping[str, "_Part"] = attrs.Factory(dict)

    def with_parts(self, data: Iterable[str]) -> "Axes":
        """A copy that records which axes of the named data cover only part of another axis."""
        parts, whole = {}, set()
        for name in data:
            for axis in self._names(name):
                if part := _Part.called(axis, name, self.model_coords):
                    parts[axis] = part
                else:
                    whole.add(axis)
        for axis, part in parts.items():
            # In one group an axis has one set of labels, so only equal parts can share its name.
            rivals = [other for other in parts.values() if other.name == part.name]
            if part.name in whole or any(other.positions != part.positions for other in rivals):
                parts[axis] = attrs.evolve(part, shown_apart=True)
        return attrs.evolve(self, parts=parts)

    def matched(self, observed: Mapping[str, Any]) -> tuple["Axes", dict[str, Any]]:
        """The data with each pandas object in the order of its axes' labels.

        An axis that has no labels takes those of the first object along it, so the axes are
        returned too. Labels that repeat cannot tell observations apart, and are not taken.
        """
        axes, arrays = self, dict(observed)
        for name, table in observed.items():
            if not (is_series(table) or is_frame(table)):
                continue
            for number, axis in enumerate(self.of(name, table.shape, "observed_data")):
                given = as_label_array(table.axes[number])
                axis, wanted = axes._known(axis, len(given))
                if wanted is not None:
                    what = f"The {('rows', 'columns')[number]} of the observed {name!r}"
                    table = table.take(_order(wanted, given, what), axis=number)
                elif len(np.unique(given)) == len(given) and not is_numbering(given):
                    axes = attrs.evolve(axes, model_coords={**axes.model_coords, axis: given})
            arrays[name] = _numbers(table)
        return axes, arrays

    def of(self, name: str, shape: tuple[int, ...], group: str) -> list[str]:
        """The axes of an array in a group, leaving out the chain and the draw."""
        given = None if group == "sample_stats" else self.dims.get(name)
        own = [] if group == "sample_stats" else self._names(name)
        if group == "log_likelihood":  # A multivariate observation has one likelihood.
            own = own[: len(shape)]
        if len(own) != len(shape):
            if given is not None:
                raise InputError(f"{name!r} has shape {shape}, but dims names {given!r}.")
            own = [None] * len(shape)
        return [axis or f"{name}_dim_{index}" for index, axis in enumerate(own)]

    def labelled(self, axis: str, size: int) -> tuple[str, Array]:
        """The name that an axis of this size is shown by, and its labels."""
        axis, labels = self._known(axis, size)
        if labels is None or (len(labels) != size and axis not in self.coords):
            labels = range(size)
        return axis, np.asarray(labels)

    def require_used(self, datasets: Mapping[str, Any]) -> None:
        """Refuse any name in the caller's `dims` or `coords` that the datasets do not have."""
        own = [each for group, each in datasets.items() if group != "sample_stats"]
        names = dict.fromkeys(name for each in own for name in each.data_vars)
        for name in self.dims.keys() - names:
            raise unknown_name("variable in dims", name, names)
        axes = dict.fromkeys(axis for each in own for axis in each.sizes)
        axes |= dict.fromkeys(axis for part in self.parts.values() for axis in part.positions)
        for axis in self.coords.keys() - axes:
            raise unknown_name("axis in coords", axis, axes)

    def _names(self, name: str) -> list[Any]:
        given = self.dims.get(name)
        own = self.model_dims.get(name, ()) if given is None else given
        return [own] if isinstance(own, str) else list(own)

    def _known(self, axis: str, size: int) -> tuple[str, Any]:
        """The name that an axis is shown by, and the labels that it was given, or None."""
        known = {**self.model_coords, **self.coords}
        if part := self.parts.get(axis):
            if size == part.size:
                return part.shown, part.labels(known)
            axis = part.name  # Predictions, say, may cover all of it.
        return axis, known.get(axis)


def _order(wanted: Any, given: Array, what: str) -> list[int]:
    """The positions of the wanted labels among the given ones. Equal labels may repeat."""
    ours, theirs = _comparable(as_label_array(wanted)), _comparable(given)
    if ours == theirs or (len(ours) != len(theirs) and is_numbering(theirs)):
        return list(range(len(theirs)))
    return positions_of(ours, theirs, what)


def _comparable(labels: Array) -> list[Any]:
    """Labels as a list, with dates as ISO text, which no unit of time or CSV file changes."""
    if labels.dtype.kind == "M":
        return list(np.datetime_as_string(labels, unit="auto"))
    return list(labels.astype("m8[ns]").astype(str) if labels.dtype.kind == "m" else labels)


def _numbers(table: Any) -> Any:
    """A pandas table as floats, if NumPy would read its mixed or nullable numbers as objects."""
    types = table.dtypes if is_frame(table) else [table.dtype]
    if np.asarray(table).dtype == object and all(each.kind in "biuf" for each in types):
        return table.to_numpy(float, na_value=np.nan)
    return table


@attrs.frozen
class _Part:
    """The axis of data that cover only some positions along one or more whole axes.

    Attributes:
        data: The name of those data.
        positions: For each whole axis, where along it each observation is.
        shown_apart: Whether it needs a name of its own, as other data cover other positions.
    """

    data: str
    positions: Mapping[str, list[int]]
    shown_apart: bool = False

    @classmethod
    def called(cls, axis: str | None, data: str, coords: Mapping[str, Any]) -> "_Part | None":
        """The part that a name such as `school[y]` stands for, or None for any other name."""
        pieces, suffix = (axis or "").split(" & "), f"[{data}]"
        if not all(piece.endswith(suffix) and piece in coords for piece in pieces):
            return None
        return cls(data, {piece.removesuffix(suffix): list(coords[piece]) for piece in pieces})

    @property
    def name(self) -> str:
        return "_".join(self.positions)

    @property
    def shown(self) -> str:
        return f"{self.name}_{self.data}" if self.shown_apart else self.name

    @property
    def size(self) -> int:
        return len(next(iter(self.positions.values())))

    def labels(self, coords: Mapping[str, Any]) -> Array:
        """The whole axes' labels at these positions, joined by commas if there are several."""
        if len(own := coords.get(self.shown, ())) == self.size:  # labels for this part alone
            return np.asarray(own)
        columns = []
        for axis, positions in self.positions.items():
            whole = np.asarray(coords.get(axis, range(max(positions) + 1)))
            if len(whole) <= max(positions):
                raise InputError(
                    f"coords has {len(whole)} labels for {axis!r}, but {self.data!r} reaches "
                    f"position {max(positions)}. Give a label for each, masked or not."
                )
            columns.append(whole[positions])
        if len(columns) == 1:
            return columns[0]
        return np.array([", ".join(map(str, cell)) for cell in zip(*columns, strict=True)])
