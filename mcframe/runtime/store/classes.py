"""The classes whose instances a store may rebuild.

A store holds only their names. A name is looked up among mcframe's own classes and those that the
running program has already defined, so a store can bring no code of its own.
"""

import contextlib
import functools
import importlib
import inspect
import pkgutil
import types
from collections.abc import Iterable, Iterator
from typing import Any

import attrs

from mcframe.core.kernel import Kernel, Proposal
from mcframe.core.state import State
from mcframe.runtime.store.parts import is_built_in, is_named_tuple, is_record

_REACH = 2000  # classes and functions that are searched for the user's classes


def class_name(kind: type) -> str:
    """The name in a store. A user's module is left out, as a script may be run or imported."""
    return f"{kind.__module__}:{kind.__qualname__}" if is_built_in(kind) else kind.__qualname__


class Classes:
    """Finds classes by name, for a program whose components are of the classes `used`."""

    def __init__(self, used: Iterable[type]) -> None:
        self._used = list(dict.fromkeys(kind for kind in used if not is_built_in(kind)))

    def find(self, name: str) -> type | None:
        """The class of this name, if its instances may be rebuilt."""
        return _built_in(name) if ":" in name else self._of_the_user.get(name)

    @functools.cached_property
    def _of_the_user(self) -> dict[str, type]:
        # Of two with one name, as after a notebook's cell is run again, the first found is meant.
        found: dict[str, type] = {}
        for kind in (*_mentioned(self._used), *_descendants(Kernel, Proposal, State)):
            if is_record(kind) and not is_built_in(kind):
                found.setdefault(class_name(kind), kind)
        return found


def _built_in(name: str) -> type | None:
    module, _, path = name.partition(":")
    if module not in _own_modules():
        return None
    found: Any = importlib.import_module(module)
    for part in path.split("."):
        found = vars(found).get(part) if isinstance(found, type | types.ModuleType) else None
    if not isinstance(found, type) or class_name(found) != name:
        return None
    is_data = attrs.has(found) or is_named_tuple(found) or issubclass(found, Kernel | Proposal)
    return found if is_data and is_record(found) else None


@functools.cache
def _own_modules() -> frozenset[str]:
    """The names of mcframe's modules, found without importing them."""
    names, folders = set(), [("mcframe", importlib.import_module("mcframe").__path__[0])]
    for package, path in folders:
        for module in pkgutil.iter_modules([path]):
            if not module.name.startswith("__"):
                names.add(f"{package}.{module.name}")
            if module.ispkg:
                folders.append((f"{package}.{module.name}", f"{path}/{module.name}"))
    return frozenset(names)


def _descendants(*bases: type) -> Iterator[type]:
    for base in bases:
        kinds: list[type] = base.__subclasses__()
        for kind in reversed(kinds):
            yield kind
            yield from _descendants(kind)


def _mentioned(used: list[type]) -> Iterator[type]:
    """These classes, and those that their code names, directly or through its own functions."""
    queue: list[Any] = [kind for kind in used if is_record(kind)]
    seen = {id(each) for each in queue}
    for owner in queue:
        if isinstance(owner, type):
            yield owner
        for each in _named_by(owner):
            if id(each) not in seen and len(queue) < _REACH and _is_followed(each, owner):
                seen.add(id(each))
                queue.append(each)


def _is_followed(value: Any, owner: Any) -> bool:
    if isinstance(value, type):
        return is_record(value) and not is_built_in(value)
    package = str(owner.__module__).partition(".")[0]
    return inspect.isfunction(value) and str(value.__module__).partition(".")[0] == package


def _named_by(owner: Any) -> Iterator[Any]:
    if isinstance(owner, type):
        yield from owner.__bases__
        for member in vars(owner).values():
            is_wrapped = isinstance(member, classmethod | staticmethod)
            yield member.__func__ if is_wrapped else member
        return
    for cell in owner.__closure__ or ():
        with contextlib.suppress(ValueError):
            yield cell.cell_contents
    names, codes = [], [owner.__code__]
    for code in codes:
        names += code.co_names
        codes += [each for each in code.co_consts if isinstance(each, types.CodeType)]
    for value in (owner.__globals__.get(name) for name in names):
        yield value
        if isinstance(value, types.ModuleType):
            yield from (vars(value).get(name) for name in names)
