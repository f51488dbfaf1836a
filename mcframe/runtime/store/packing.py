"""Plain data as JSON, with the bytes of its arrays set apart."""

import math
import sys
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mcframe.core.types import Array
from mcframe.runtime.memory_layout import compact_strides, with_strides

_KINDS = "biufcSUMm"  # of dtype: none can hold an object
_EXACT = 2**53  # JSON readers round larger integers
_LONGEST_RANGE = 64  # a longer one is spelled out, so that a few bytes cannot fill the memory
_COLLECTIONS: dict[str, Callable[[Any], Any]] = {"tuple": tuple, "set": set, "frozenset": frozenset}
_SPANS: dict[str, Callable[..., Any]] = {"slice": slice, "range": range}


def of_type(kind: type, value: Any) -> Any:
    """`value`, which a well-formed store has of this type."""
    if not isinstance(value, kind):
        raise TypeError(f"it holds a {type(value).__name__} in place of a {kind.__name__}")
    return value


class Packer:
    """Packs values one after another, and gathers their arrays' bytes in `data`.

    A value that JSON lacks becomes an object with one key, which names its kind. `where` is the
    value's place, for messages.
    """

    def __init__(self, data: bytearray) -> None:
        self.data = data
        self._arrays: dict[int, tuple[Array, Any]] = {}

    def pack(self, value: Any, where: str = "") -> Any:
        """The JSON form of `value`."""
        kind = type(value)
        if value is None or kind in (bool, str):
            return value
        if kind is int:
            return value if abs(value) < _EXACT else {"int": hex(value)}
        if kind is float:
            return value if math.isfinite(value) else {"float": repr(value)}
        return self._composite(value, where)

    def _composite(self, value: Any, where: str) -> Any:
        kind = type(value)
        if kind is np.ndarray and value.dtype.kind in _KINDS:
            return {"array": self._array(value)}
        if isinstance(value, np.generic) and value.dtype.kind in _KINDS:
            return {"scalar": self._array(np.asarray(value))}
        if kind in (list, tuple, set, frozenset):
            items = [self.pack(each, f"{where}[{i}]") for i, each in enumerate(value)]
            return items if kind is list else {kind.__name__: items}
        if kind is dict:
            return self._mapping(value, where)
        if kind is range and len(value) > _LONGEST_RANGE:
            return self.pack(tuple(value), where)
        if kind in (slice, range):
            return {kind.__name__: self.pack([value.start, value.stop, value.step], where)}
        if kind is complex:
            return {"complex": self.pack([value.real, value.imag])}
        return self._other(value, where)

    def _mapping(self, value: Mapping[Any, Any], where: str) -> Any:
        pairs = [[self.pack(k, where), self.pack(v, f"{where}[{k!r}]")] for k, v in value.items()]
        return {"dict": pairs}

    def _other(self, value: Any, where: str) -> Any:
        """Pack what is not plain data as the nearest thing that is, and at worst as text."""
        if isinstance(value, Mapping):
            return self._mapping(value, where)
        if isinstance(value, tuple | list):
            return self.pack(tuple(value), where)
        if hasattr(value, "__array__") and np.asarray(value).dtype.kind in _KINDS:
            return self.pack(np.asarray(value), where)
        return str(value)

    def _array(self, array: Array) -> Any:
        if id(array) not in self._arrays:
            entry = {"at": len(self.data), "dtype": array.dtype.str, "shape": list(array.shape)}
            if strides := compact_strides(array):
                entry["strides"] = strides
            if not array.flags.writeable:
                entry["read_only"] = True
            self.data += array.tobytes()
            self._arrays[id(array)] = array, entry
        return self._arrays[id(array)][1]


class Unpacker:
    """The inverse of `Packer`. What it cannot read raises a built-in exception."""

    def __init__(self, data: bytes) -> None:
        self._data = data
        self._arrays: dict[int, Array] = {}
        self._left = len(data)

    def unpack(self, packed: Any) -> Any:
        """The value that `packed` stands for."""
        if isinstance(packed, list):
            return [self.unpack(each) for each in packed]
        if not isinstance(packed, dict):
            return packed
        ((kind, content),) = packed.items()
        if kind in _COLLECTIONS:
            return _COLLECTIONS[kind](self.unpack(content))
        if kind in _SPANS:
            span = _SPANS[kind](*self.unpack(content))
            if kind == "range" and len(span) > _LONGEST_RANGE:
                raise ValueError(f"it holds {span}")
            return span
        match kind:
            case "int":
                # Through text, so that one too long for Python to print is refused here.
                return int(str(int(content, 16)))
            case "float":
                return float(content)
            case "complex":
                return complex(*self.unpack(content))
            case "dict":
                return dict(self.unpack(content))
            case "array":
                return self._array(content)
            case "scalar":
                return self._array(content)[()]
        return self._other(kind, content)

    def _other(self, kind: str, content: Any) -> Any:
        raise ValueError(f"it holds a value of the unknown kind {kind!r}")

    def _array(self, entry: Any) -> Array:
        dtype, shape, at = np.dtype(of_type(str, entry["dtype"])), entry["shape"], entry["at"]
        if dtype.kind not in _KINDS:
            raise ValueError(f"it holds an array of {dtype}")
        if not (size := math.prod(of_type(int, length) for length in shape)):
            return np.zeros(shape, dtype)
        # An array that was held in two places is one array again.
        if at not in self._arrays:
            values = np.frombuffer(self._data, dtype, size, at).reshape(shape)
            self._left -= values.nbytes
            text = values.reshape(-1).view(f"{dtype.str[0]}u4") if dtype.kind == "U" else 0
            if self._left < 0 or np.max(text) > sys.maxunicode:
                raise ValueError("its arrays overlap, or hold what is not text")
            self._arrays[at] = with_strides(values, entry.get("strides"))
            self._arrays[at].setflags(write=not entry.get("read_only"))
        return self._arrays[at]
