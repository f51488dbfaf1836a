"""The objects of the running program, which a store refers to and does not copy."""

import zlib
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from mcframe.core.target import Target
from mcframe.runtime.store.parts import is_scalar, parts_of

_MOST = 100_000  # objects that are listed


@attrs.frozen(eq=False)
class _Entry:
    """An object as it was at the start. It is `constant` if it is part of a target."""

    path: str
    value: Any
    parts: dict[str, Any] | None
    constant: bool
    mark: Any


class Program:
    """Everything that can be reached from some named roots, by its path from them.

    Attributes:
        classes: Those of the objects.
    """

    def __init__(self, roots: Mapping[str, Any]) -> None:
        self._by_path: dict[str, Any] = {}
        self._entries: dict[int, _Entry] = {}
        for path, root in roots.items():
            self._explore(path, root)
        self.classes = {type(entry.value) for entry in self._entries.values()}

    def at(self, path: str) -> Any:
        """The object at `path`, or None."""
        return self._by_path.get(path)

    def path_of(self, value: Any, checked: dict[int, bool]) -> str | None:
        """Where `value` is, if it is the program's and has not changed since the start.

        A user's kernel need not be frozen, and may have tuned itself in place. `checked` keeps
        the verdicts for the length of one commit.
        """
        entry = self._entries.get(id(value))
        return entry.path if entry and self._is_unchanged(entry, checked) else None

    def _explore(self, path: str, root: Any) -> None:
        queue = [(path, root, False)]
        for path, value, constant in queue:
            self._by_path[path] = value
            if id(value) in self._entries:
                continue
            constant = constant or isinstance(value, Target)
            parts = parts_of(value)
            mark = None if constant else _mark(value)
            self._entries[id(value)] = _Entry(path, value, parts, constant, mark)
            if parts and len(queue) < _MOST:
                queue += [(path + k, v, constant) for k, v in parts.items() if not is_scalar(v)]

    def _is_unchanged(self, entry: _Entry, checked: dict[int, bool]) -> bool:
        key = id(entry.value)
        if entry.constant or key in checked:
            return checked.get(key, True)
        checked[key] = True  # for an object that holds itself
        before, now = entry.parts or {}, parts_of(entry.value) or {}
        checked[key] = (
            _mark(entry.value) == entry.mark
            and before.keys() == now.keys()
            and all(self._is_same(before[name], now[name], checked) for name in before)
        )
        return checked[key]

    def _is_same(self, before: Any, now: Any, checked: dict[int, bool]) -> bool:
        if before is not now:
            return is_scalar(before) and type(before) is type(now) and bool(before == now)
        entry = self._entries.get(id(now))
        return entry is None or self._is_unchanged(entry, checked)


def _mark(value: Any) -> Any:
    """What changes when an object without parts is changed in place."""
    if isinstance(value, np.ndarray):
        return value.shape, zlib.crc32(value.tobytes())
    if isinstance(value, np.random.Generator):
        return repr(value.bit_generator.state)
    if isinstance(value, np.random.RandomState):
        return [np.asarray(each).tobytes() for each in value.get_state()]
    return frozenset(value) if isinstance(value, set) else None
