"""A sampler's settings as text, to tell whether a store belongs to it."""

import hashlib
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from mcframe.core.target import Target
from mcframe.core.types import Array
from mcframe.runtime.store.parts import is_built_in, is_function, is_scalar, parts_of

_DEPTH = 12
_SHORT = 8  # entries, up to which a list or an array is spelled out
_SHOWN = 4  # differences in a message

Description = dict[str, str]


def describe(settings: Mapping[str, Any]) -> Description:
    """One line for each setting, under a label such as `kernel.proposal.scale`.

    Of a target only the space is told, and of a function nothing. Their names and attributes may
    change while their values do not, so they are compared by calling them.
    """
    lines: Description = {}
    for label, value in settings.items():
        _add(lines, label, value, ())
    return lines


def differences(stored: Description, current: Description) -> list[str]:
    """The settings that differ, without the parts of one that differs as a whole."""
    labels: list[str] = []
    for label in {**stored, **current}:
        within = any(label.startswith((f"{other}.", f"{other}[")) for other in labels)
        if stored.get(label) != current.get(label) and not within and len(labels) < _SHOWN:
            labels.append(label)
    return [
        f"{label} is {stored.get(label, 'absent')} there and {current.get(label, 'absent')} here"
        for label in labels
    ]


def _add(lines: Description, label: str, value: Any, above: tuple[int, ...]) -> None:
    if isinstance(value, Target):
        _add(lines, f"{label}.space", value.space, above)
        return
    if (text := _as_a_whole(value)) is not None:
        lines[label] = text
        return
    kind, parts = type(value), parts_of(value) or {}
    lines[label] = kind.__name__
    if isinstance(value, Mapping):
        lines[label] = "{" + ", ".join(name[1:-1] for name in parts) + "}"
    elif kind in (list, tuple):
        lines[label] = "[" + ", ".join(_name(each) for each in value) + "]"
    elif attrs.has(kind) and is_built_in(kind):
        given = {f".{field.name}" for field in attrs.fields(kind) if field.init and field.eq}
        parts = {name: each for name, each in parts.items() if name in given}
    if len(above) < _DEPTH and id(value) not in above:
        for name, each in parts.items():
            _add(lines, label + name, each, (*above, id(value)))


def _name(value: Any) -> str:
    return "..." if is_function(value) or isinstance(value, Target) else type(value).__name__


def _as_a_whole(value: Any) -> str | None:
    if isinstance(value, np.generic):
        value = value.item()
    if is_scalar(value):
        return f"{value:.12g}" if isinstance(value, float) else repr(value)
    if isinstance(value, np.ndarray):
        return _array(value)
    if isinstance(value, slice | range | np.dtype):
        return repr(value)
    if isinstance(value, list | tuple | set | frozenset) and all(map(is_scalar, value)):
        texts = [str(_as_a_whole(each)) for each in value]
        text = ", ".join(sorted(texts) if isinstance(value, set | frozenset) else texts)
        return f"[{text}]" if len(texts) <= _SHORT else f"a list with hash {_hash(text.encode())}"
    return "a function" if is_function(value) else None


def _array(array: Array) -> str:
    if array.dtype.kind not in "biuf":
        return f"an array of shape {array.shape}"
    if array.size <= _SHORT:
        return f"{_as_a_whole(array.ravel().tolist())} of shape {array.shape}"
    # A computed setting may differ in its last bits from one machine to the next.
    fraction, exponent = np.frexp(np.asarray(array, float))
    rounded = np.ldexp(np.round(fraction * 2**30), exponent - 30) + 0.0
    return f"an array of shape {array.shape} with hash {_hash(rounded.astype('<f8').tobytes())}"


def _hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:12]
