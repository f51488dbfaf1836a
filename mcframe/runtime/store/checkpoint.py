"""Saving an engine's carry (all that changes in a run) as plain data, and rebuilding it.

Objects that the running program already has are saved as references. Only the version of the code
that wrote a checkpoint reads it, so its classes and fields may change between releases.
"""

import dataclasses
import enum
import functools
import hashlib
import importlib
import importlib.util
import sys
import types
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from mcframe.core.errors import InputError
from mcframe.core.kernel import Kernel, Proposal
from mcframe.core.version import __version__
from mcframe.runtime.store.identity import MismatchError
from mcframe.runtime.store.packing import Packer, Unpacker
from mcframe.runtime.store.program import ProgramObjects
from mcframe.runtime.store.records import (
    fields_of,
    is_built_in,
    is_named_tuple,
    is_record,
    package_of,
)

_SMALL = 256  # entries, below which a copy is safer than a reference and costs nothing


@functools.cache
def code_digest() -> str:
    """A hash of mcframe's source, since a field may keep its name and yet change its meaning."""
    digest = hashlib.sha256(__version__.encode())
    root = Path(str(sys.modules["mcframe"].__file__)).parent
    for name in sorted(path.relative_to(root).as_posix() for path in root.rglob("[!.]*.py")):
        digest.update(name.encode() + (root / name).read_bytes().replace(b"\r", b""))
    return digest.hexdigest()[:16]


class CarryPacker(Packer):
    """Packs objects field by field, unless the program already has them."""

    def __init__(self, data: bytearray, program: ProgramObjects) -> None:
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
        if not _may_rebuild(kind, self._program):
            raise InputError(
                f"This run cannot be kept in a store: {where.lstrip('.')} is a {kind.__name__} "
                f"({value!r:.60}) that was made or changed during the run. A tuned kernel and its "
                "state may hold arrays, numbers, text, and tuples, lists, dicts and your own "
                "classes of those. Keep the numbers from which it is made instead, or run without "
                "store."
            )
        number = len(self._objects)
        self._objects[id(value)] = number, value
        held = {"name": value.name} if isinstance(value, enum.Enum) else fields_of(value)
        fields = {name: self.pack(each, f"{where}.{name}") for name, each in held.items()}
        name = f"{kind.__module__}:{kind.__qualname__}"
        return {"object": {"class": name, "number": number, "fields": fields}}


class CarryUnpacker(Unpacker):
    """The inverse of `CarryPacker`. No constructor is called: the fields are set as they were."""

    def __init__(self, data: bytes, program: ProgramObjects) -> None:
        super().__init__(data)
        self._program = program
        self._objects: dict[int, Any] = {}
        self._find = functools.cache(functools.partial(_find_class, program))

    def _other(self, kind: str, content: Any) -> Any:
        if kind == "program":
            if content not in self._program.objects:
                raise MismatchError(f"it uses {content}, which this program lacks")
            return self._program.objects[content]
        if kind == "same":
            return self._objects[content]
        return self._object(content) if kind == "object" else super()._other(kind, content)

    def _object(self, content: Any) -> Any:
        name, number, fields = content["class"], content["number"], content["fields"]
        kind = self._find(name)
        if lacking := _declared(kind) - set(fields):
            raise MismatchError(f"its {name} lacks the fields {sorted(lacking)}")
        if issubclass(kind, enum.Enum):
            return self._objects.setdefault(number, kind[fields["name"]])
        if is_named_tuple(kind):
            result = kind._make(self.unpack(fields[each]) for each in kind._fields)
            return self._objects.setdefault(number, result)
        result = self._objects[number] = object.__new__(kind)
        try:
            for field, packed in fields.items():
                object.__setattr__(result, field, self.unpack(packed))
        except AttributeError as error:
            raise MismatchError(f"its {name} has other fields: {error}") from error
        return result


def _may_rebuild(kind: type, program: ProgramObjects) -> bool:
    """Whether instances of a class may be saved and rebuilt field by field.

    That holds for mcframe's own classes, those that declare their fields, kernels, proposals and
    the user's own classes. It does not hold for those of other libraries.
    """
    if not (is_record(kind) or issubclass(kind, enum.Enum)) or hasattr(kind, "__del__"):
        return False
    if is_built_in(kind):
        return not kind.__module__.startswith("mcframe.runtime.store")
    if _declared(kind) or issubclass(kind, Kernel | Proposal):
        return True
    file = str(getattr(sys.modules.get(kind.__module__), "__file__", ""))
    return "-packages" not in file or package_of(kind) in map(package_of, program.classes)


def _find_class(program: ProgramObjects, name: str) -> Any:
    """The class of this name. It must be mcframe's or already defined: a store runs no code."""
    module, _, qualified = name.rpartition(":")
    own = module.partition(".")[0] == "mcframe"
    if own and "__" not in module and importlib.util.find_spec(module):
        importlib.import_module(module)
    kinds: dict[int, type] = {}
    for base in (queue := [object]):
        new = [each for each in type.__subclasses__(base) if id(each) not in kinds]
        kinds |= {id(each): each for each in new}
        queue += new
    found = [
        kind
        for kind in kinds.values()
        if kind.__qualname__ == qualified
        and (kind.__module__ == module if own else not is_built_in(kind))
        and _may_rebuild(kind, program)
    ]
    if not found:
        raise MismatchError(f"its kernel or state has a {name}, which this program lacks")
    # A script may be run or imported, and a notebook's cell run again: the latest class is meant.
    modules = {module, *(kind.__module__ for kind in program.classes)}
    return max(
        reversed(found),
        key=lambda kind: (
            kind in program.classes,
            kind.__module__ == module,
            kind.__module__ in modules,
        ),
    )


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
    return set(kind._fields) if is_named_tuple(kind) else set()
