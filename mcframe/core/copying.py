"""Changed copies of frozen objects."""

from functools import cached_property
from typing import Any, TypeVar

import attrs

_T = TypeVar("_T")


def replaced(original: _T, **fields: Any) -> _T:
    """A copy with these attributes replaced, private ones too.

    Unlike `attrs.evolve` it calls no constructor, so a user's subclass may have any of its own.
    """
    kind: Any = type(original)
    names = [field.name for field in attrs.fields(kind)] if attrs.has(kind) else []
    held = {name: getattr(original, name) for name in names if hasattr(original, name)}
    for name, value in getattr(original, "__dict__", {}).items():
        if not isinstance(getattr(kind, name, None), cached_property):
            held[name] = value
    result: _T = object.__new__(kind)
    for name, value in (held | fields).items():
        object.__setattr__(result, name, value)
    return result
