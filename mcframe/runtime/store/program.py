"""The objects of the running program, which a store refers to and does not copy."""

import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from mcframe.core.target import Target
from mcframe.runtime.store.records import is_scalar, parts_of

_MOST = 100_000  # objects that are listed


class ProgramObjects:
    """Everything that can be reached from some named roots.

    Attributes:
        objects: Each by its path from a root.
        classes: Theirs.
    """

    def __init__(self, roots: Mapping[str, Any]) -> None:
        self.objects: dict[str, Any] = {}
        # For each object, its first path and its `_contents` at the start. The latter is None
        # within a target, which is taken to be constant.
        self._known: dict[int, tuple[str, Any]] = {}
        for name, root in roots.items():
            for path, value, within in (queue := [(name, root, False)]):
                self.objects[path], constant = value, within or isinstance(value, Target)
                if id(value) not in self._known:
                    self._known[id(value)] = path, None if constant else _contents(value)
                    parts = (len(queue) < _MOST and parts_of(value)) or {}
                    queue += [(path + k, v, constant) for k, v in parts.items() if not is_scalar(v)]
        self.classes = set(map(type, self.objects.values()))

    def path_of(self, value: Any, checked: dict[int, bool]) -> str | None:
        """Where `value` is, if it is the program's and has not changed since the start.

        A user's kernel need not be frozen, and may have tuned itself in place. `checked` keeps
        the verdicts for the length of one commit.
        """
        path, before = self._known.get(id(value), (None, None))
        if before is not None and id(value) not in checked:
            checked[id(value)] = True  # for an object that holds itself
            known = [each for each in (parts_of(value) or {}).values() if id(each) in self._known]
            checked[id(value)] = _contents(value) == before and all(
                self.path_of(each, checked) for each in known
            )
        return path if checked.get(id(value), True) else None


def _contents(value: Any) -> Any:
    """A summary of `value` that changes if the object itself is modified in place."""
    if isinstance(value, np.ndarray):
        return value.shape, zlib.crc32(value.tobytes())
    if isinstance(value, np.random.Generator):
        return repr(value.bit_generator.state)
    if isinstance(value, np.random.RandomState):
        return [np.asarray(each).tobytes() for each in value.get_state()]
    if isinstance(value, set):
        return frozenset(value)
    return {k: repr(v) if is_scalar(v) else id(v) for k, v in (parts_of(value) or {}).items()}
