"""An engine's carry as plain data, with references to the running program."""

import dataclasses
import types
from typing import Any

import attrs
import numpy as np

from mcframe.core.errors import InputError
from mcframe.runtime.store.classes import class_name
from mcframe.runtime.store.identity import MismatchError
from mcframe.runtime.store.packing import Packer, Unpacker
from mcframe.runtime.store.parts import fields_of, is_named_tuple
from mcframe.runtime.store.program import Program

_SMALL = 256  # entries, below which a copy is safer than a reference and costs nothing


class CarryPacker(Packer):
    """Packs objects field by field, unless the program already has them."""

    def __init__(self, data: bytearray, program: Program) -> None:
        super().__init__(data)
        self._program = program
        self._checked: dict[int, bool] = {}
        self._objects: dict[int, tuple[int, Any]] = {}

    def _composite(self, value: Any, where: str) -> Any:
        if not _is_small(value) and (path := self._program.path_of(value, self._checked)):
            return {"program": path}
        return super()._composite(value, where)

    def _other(self, value: Any, where: str) -> Any:
        kind = type(value)
        if path := self._program.path_of(value, self._checked):
            return {"program": path}
        if kind is types.MappingProxyType:
            return self._mapping(value, where)
        if id(value) in self._objects:
            return {"same": self._objects[id(value)][0]}
        if self._program.classes.find(class_name(kind)) is not kind:
            raise InputError(
                f"This run cannot be kept in a store: {where.lstrip('.')} is a {kind.__name__} "
                f"({value!r:.60}) that was made or changed during the run. A tuned kernel and its "
                "state may hold arrays, numbers, text, and tuples, lists, dicts and module-level "
                "classes of those. Keep the numbers from which it is made instead, or run without "
                "store."
            )
        number = len(self._objects)
        self._objects[id(value)] = number, value
        fields = {k: self.pack(v, f"{where}.{k}") for k, v in fields_of(value).items()}
        return {"object": {"class": class_name(kind), "number": number, "fields": fields}}


class CarryUnpacker(Unpacker):
    """The inverse of `CarryPacker`. No constructor is called: the fields are set as they were."""

    def __init__(self, data: bytes, program: Program) -> None:
        super().__init__(data)
        self._program = program
        self._objects: dict[int, Any] = {}

    def _other(self, kind: str, content: Any) -> Any:
        if kind == "program":
            if (found := self._program.at(content)) is None:
                raise MismatchError(f"it uses {content}, which this program lacks")
            return found
        if kind == "same":
            return self._objects[content]
        return self._object(content) if kind == "object" else super()._other(kind, content)

    def _object(self, content: Any) -> Any:
        name, number, fields = content["class"], content["number"], content["fields"]
        kind: Any = self._program.classes.find(name)
        if kind is None:
            raise MismatchError(f"its kernel or state has a {name}, which this program lacks")
        if lacking := _declared(kind) - set(fields):
            raise MismatchError(f"its {name} lacks the fields {sorted(lacking)}")
        try:
            if is_named_tuple(kind):
                result = kind._make(self.unpack(fields[each]) for each in kind._fields)
                return self._objects.setdefault(number, result)
            result = self._objects[number] = object.__new__(kind)
            for field, packed in fields.items():
                object.__setattr__(result, field, self.unpack(packed))
        except AttributeError as error:
            raise MismatchError(f"its {name} has other fields: {error}") from error
        return result


def _is_small(value: Any) -> bool:
    if type(value) is np.ndarray:
        return value.size < _SMALL
    return type(value) in (list, tuple, dict, set, frozenset) and len(value) < _SMALL


def _declared(kind: Any) -> set[str]:
    """The fields that every instance of a class has."""
    if attrs.has(kind):
        return {field.name for field in attrs.fields(kind) if field.init}
    if dataclasses.is_dataclass(kind):
        return {field.name for field in dataclasses.fields(kind) if field.init}
    return set(getattr(kind, "_fields", ()))
