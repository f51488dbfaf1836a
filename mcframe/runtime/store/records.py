"""Inspecting the objects that a sampler is made of, so that they can be described and saved.

A "record" here is an object that consists only of its attributes, and can be rebuilt from them.
"""

import contextlib
import functools
import sys
import types
from typing import Any

import attrs
import numpy as np

from mcframe.core.kernel import Kernel, Proposal
from mcframe.core.target import Target
from mcframe.evaluation.evaluator import Evaluator
from mcframe.evaluation.tally import Tally

_FOREIGN = {"numpy", "scipy", "jax", "jaxlib", "pandas", "torch", *sys.stdlib_module_names}


def is_scalar(value: Any) -> bool:
    """Whether `value` is a number, a text or None."""
    return value is None or isinstance(value, int | float | complex | str | bytes | np.generic)


def is_built_in(kind: type) -> bool:
    """Whether a class is one of mcframe's."""
    return package_of(kind) == "mcframe"


def is_record(kind: type) -> bool:
    """Whether an instance is nothing but its fields, so that it can be rebuilt from them."""
    if is_named_tuple(kind):
        return True
    plain = kind.__new__ is object.__new__  # type: ignore[comparison-overlap]
    return plain and (package_of(kind) not in _FOREIGN or kind is types.SimpleNamespace)


def is_named_tuple(kind: type) -> bool:
    """Whether a class is a named tuple."""
    return issubclass(kind, tuple) and hasattr(kind, "_fields")


def is_function(value: Any) -> bool:
    """Whether `value` is a plain callable, which is never looked into or saved."""
    return callable(value) and not isinstance(value, Kernel | Proposal | Target)


def fields_of(value: Any) -> dict[str, Any]:
    """The attributes of a record, without those that it caches."""
    kind = type(value)
    if is_named_tuple(kind):
        return dict(value._asdict())
    found = {}
    for name in _slots(kind):
        with contextlib.suppress(AttributeError):
            found[name] = object.__getattribute__(value, name)
    for name, each in getattr(value, "__dict__", {}).items():
        if not isinstance(getattr(kind, name, None), functools.cached_property):
            found[name] = each
    return found


def parts_of(value: Any) -> dict[str, Any] | None:
    """What `value` holds, by the text that would follow its name in code; None if it is opaque."""
    kind = type(value)
    if kind in (list, tuple):
        return {f"[{index}]": each for index, each in enumerate(value)}
    if isinstance(value, dict | types.MappingProxyType):
        return {f"[{_key(key, index)}]": each for index, (key, each) in enumerate(value.items())}
    if isinstance(value, Target) and not is_built_in(kind):
        return {".space": value.space}
    if is_record(kind) and not (is_function(value) or isinstance(value, Evaluator | Tally)):
        return {f".{name}": each for name, each in fields_of(value).items()}
    return None


def _key(key: Any, index: int) -> str:
    """A key's text, which must not hold an address."""
    simple = is_scalar(key) or (type(key) is tuple and all(map(is_scalar, key)))
    return repr(key) if simple else f"#{index}"


def package_of(kind: type) -> str:
    """The top-level package of a class."""
    return str(kind.__module__).partition(".")[0]


def _slots(kind: type) -> list[str]:
    declared = {field.name for field in attrs.fields(kind)} if attrs.has(kind) else set()
    return [
        name
        for base in reversed(kind.__mro__)
        for name, member in vars(base).items()
        if isinstance(member, types.MemberDescriptorType)
        and name not in ("__dict__", "__weakref__")
        # attrs gives each cached property a slot of its own.
        and (name in declared or "__attrs_attrs__" not in vars(base))
    ]
