"""A copy of a function's surroundings, in which it can be recorded with nothing patched.

`np.array([a, b])`, `math.log(a)` and `X.dot(a)` give a stand-in no say. So the function's code is
run with other globals, closures and builtins, in which each thing is replaced by its *shadow*:

- of a function, the same code in these surroundings;
- of an array, a stand-in with a copy of it, and of a list or a dict, a list or a dict of shadows;
- of a module, a class or any other object, a `Proxy`, which gives the shadows of its attributes and
  keeps what is assigned to it.

Shadows are made as they are first asked for. What the function writes, to a cache or a work array,
is thrown away with them. The standard library's functions and classes are left as they are.
"""

import builtins
import collections
import copy
import enum
import functools
import inspect
import numbers
import sys
import sysconfig
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from mcframe.targets.recording import calls
from mcframe.targets.recording.stand_in import OPERATORS, StandIn, stand_in

_IMMUTABLE = (
    numbers.Number,
    str,
    bytes,
    np.generic,
    np.dtype,
    enum.Enum,
    range,
    slice,
    BaseException,
)
_INTERCEPTED = float, int, complex, min, max  # builtins that would take a stand-in for its value
_NUMERICAL = "math", "cmath"  # the standard library's modules that would too
_INSTALLED = tuple({sysconfig.get_path("purelib"), sysconfig.get_path("platlib")})
_FORWARDED = {
    *OPERATORS,
    *(f"__{name}__" for name in ("call", "getitem", "setitem", "len", "iter", "next", "contains")),
    *(f"__{name}__" for name in ("bool", "hash", "enter", "exit", "repr", "str", "format")),
    *(f"__{name}__" for name in ("float", "int", "index", "instancecheck", "subclasscheck")),
}


def _package_of(thing: Any) -> str:
    name = thing.__name__ if inspect.ismodule(thing) else getattr(thing, "__module__", None)
    return (name if isinstance(name, str) else type(thing).__module__).partition(".")[0]


def _is_standard(thing: Any) -> bool:
    """Whether it is the standard library's, and no user's module of the same name."""
    package = _package_of(thing)
    file = getattr(sys.modules.get(package), "__file__", None) or sys.base_prefix
    is_there = file.startswith((sys.base_prefix, sys.base_exec_prefix))
    return package in sys.stdlib_module_names and package not in _NUMERICAL and is_there


def is_installed(file: str) -> bool:
    """Whether a source file is of a library, and so not likely to be the user's own."""
    return file.startswith(_INSTALLED) or "site-packages" in file or "dist-packages" in file


def _is_library(thing: Any) -> bool:
    """Whether a function or a class is best called as it is, as long as nothing in it varies."""
    if (package := _package_of(thing)) in ("mcframe", "__main__"):
        return False
    file = getattr(sys.modules.get(package), "__file__", None) or ""
    return package in ("builtins", "numpy", "scipy", *_NUMERICAL) or is_installed(file)


class Proxy:
    """The shadow of an object. What is assigned to it is kept in its own `__dict__`."""

    __slots__ = "__dict__", "original_", "shadows_"
    __array_priority__ = __pandas_priority__ = 9_000

    original_: Any
    shadows_: "Shadows"

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return type(self.original_)

    def __getattr__(self, name: str) -> Any:
        original, shadows = self.original_, self.shadows_
        member = inspect.getattr_static(type(original), name, None)
        if self.__dict__ or not _is_library(type(original)):
            if isinstance(member, property):
                return shadows.of(member.fget)(self)
            if isinstance(member, functools.cached_property) and name not in vars(original):
                return self.__dict__.setdefault(name, shadows.of(member.func)(self))
        return shadows.of(getattr(original, name))

    def __setattr__(self, name: str, value: Any) -> None:
        member = inspect.getattr_static(type(self.original_), name, None)
        if isinstance(member, property) and member.fset:
            self.shadows_.of(member.fset)(self, value)
        else:
            self.__dict__[name] = value

    def __copy__(self, memo: Any = None) -> "Proxy":
        duplicate = copy.copy if memo is None else copy.deepcopy
        twin = self.shadows_.of(duplicate(self.original_))
        twin.__dict__.update(self.__dict__ if memo is None else copy.deepcopy(self.__dict__, memo))
        return twin  # type: ignore[no-any-return]

    __deepcopy__ = __copy__


class _Module(Proxy):
    __slots__ = ()

    def __getattr__(self, name: str) -> Any:
        return self.__dict__.setdefault(name, self.shadows_.of(getattr(self.original_, name)))


def _forwarding(name: str) -> Callable[..., Any]:
    def method(self: Proxy, /, *args: Any, **kwargs: Any) -> Any:
        original, shadows = self.original_, self.shadows_
        if name == "__instancecheck__":
            return isinstance(args[0], original)
        if name == "__call__" and isinstance(original, type) and not _is_library(original):
            return shadows.constructed(original, args, kwargs)
        if name in OPERATORS and _is_library(type(original)) and calls.varies(args):
            function, swapped = OPERATORS[name]
            return calls.call(function, (*args, self) if swapped else (self, *args), {})
        if isinstance(member := getattr(type(original), name), types.FunctionType):
            return shadows.of(member)(self, *args, **kwargs)
        if name == "__call__":
            return calls.call(original, args, kwargs)
        return calls.call(member, (self, *args), kwargs)

    return method


class _ProxyClass(type):
    """Lets `type(proxy)` do as the original's class does."""

    def __getattr__(cls, name: str) -> Any:
        if name.startswith("__") and name != "__dataclass_fields__":
            raise AttributeError(name)
        return calls.shadow_of(getattr(vars(cls)["kind_"], name))

    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        return calls.shadow_of(vars(cls)["kind_"])(*args, **kwargs)


def _proxy_class(kind: type) -> type:
    """A subclass of `Proxy` with just those special methods that `kind` has."""
    own = {name for base in kind.__mro__ for name, each in vars(base).items() if each is not None}
    members = {name: _forwarding(name) for name in own & _FORWARDED}
    return _ProxyClass(kind.__name__, (Proxy,), {"__slots__": (), "kind_": kind, **members})


class _Globals(dict[str, Any]):
    """A module's globals, each replaced by its shadow when it is first read."""

    def __init__(self, original: dict[str, Any], shadows: "Shadows") -> None:
        super().__init__(__builtins__=shadows.builtins, __name__=original.get("__name__"))
        self._original, self._shadows = original, shadows

    def __missing__(self, name: str) -> Any:
        return self.setdefault(name, self._shadows.of(self._original[name]))


class Shadows:
    """The shadows that one recording has made. Each thing has only one."""

    def __init__(self) -> None:
        # The originals are kept too, so that no other object can take their ids.
        self._made: dict[Any, tuple[Any, Any]] = {}
        self._classes: dict[type, type] = {types.ModuleType: _Module}
        own = {each.__name__: self._proxy(each) for each in _INTERCEPTED}
        self.builtins = vars(builtins) | own | {"super": self._super, "__import__": self._import}

    def of(self, thing: Any) -> Any:
        """The shadow of anything."""
        if thing is None or isinstance(thing, (StandIn, Proxy, *_IMMUTABLE)):
            return thing
        if (known := self._made.get(id(thing))) is not None:
            return known[1]
        return self._remember(thing, self._new(thing))

    def _remember(self, thing: Any, shadow: Any, key: Any = None) -> Any:
        self._made[key or id(thing)] = thing, shadow
        return shadow

    def _new(self, thing: Any) -> Any:
        kind = type(thing)
        if issubclass(kind, np.ndarray):
            is_plain = kind in (np.ndarray, np.memmap) and thing.dtype.kind in "biufc"
            return stand_in(np.array(thing)) if is_plain else self._proxy(thing)
        if issubclass(kind, tuple):
            return tuple.__new__(self.of(kind), map(self.of, thing)) if _is_rebuilt(kind) else thing
        if issubclass(kind, list | dict | set | collections.deque):
            return self._container(thing)
        if kind is types.MethodType:
            return types.MethodType(self.of(thing.__func__), self.of(thing.__self__))
        if kind is functools.partial:
            return kind(self.of(thing.func), *self.of(thing.args), **self.of(thing.keywords))
        if kind is types.FunctionType and not (_is_library(thing) or _is_standard(thing)):
            return self.function(thing)
        if isinstance(thing, type) and _is_rebuilt(thing) and not _is_library(thing):
            return self._named_tuple(thing)
        if _is_left_alone(thing):
            return thing
        # A cache, or Numba, adds nothing to the meaning of the function that it wraps.
        if _package_of(kind) in ("functools", "numba") and hasattr(thing, "__wrapped__"):
            return self.of(thing.__wrapped__)
        return self._proxy(thing)

    def _container(self, thing: Any) -> Any:
        shadow = self._remember(thing, copy.copy(thing))
        if not isinstance(thing, set):
            for key, each in thing.items() if isinstance(thing, dict) else enumerate(thing):
                shadow[key] = self.of(each)
        return shadow

    def _named_tuple(self, kind: Any) -> type:
        """A subclass whose methods are shadows. Unlike a proxy, its objects are still tuples."""
        subclass = self._remember(kind, type(kind.__name__, (kind,), {"__slots__": ()}))
        self._remember(subclass, subclass)
        for name, member in inspect.getmembers_static(kind):
            if isinstance(member, property):
                setattr(subclass, name, property(self.of(member.fget)))
            elif inspect.isfunction(member):
                setattr(subclass, name, self.of(member))
        return subclass  # type: ignore[no-any-return]

    def _proxy(self, thing: Any) -> Any:
        if (kind := type(thing)) not in self._classes:
            self._classes[kind] = _proxy_class(kind)
        proxy: Any = object.__new__(self._classes[kind])
        object.__setattr__(proxy, "original_", thing)
        object.__setattr__(proxy, "shadows_", self)
        return self._remember(thing, proxy)

    def function(self, original: Any) -> Any:
        """The code of any Python function, a library's too, in these surroundings."""
        if known := self._made.get(key := ("code", id(original))):
            return known[1]
        if type(outside := original.__globals__) is _Globals:
            return original
        if (around := ("globals", id(outside))) not in self._made:
            self._remember(outside, _Globals(outside, self), around)
        code, closure = original.__code__, original.__closure__ or ()
        fresh = [each for each in closure if id(each) not in self._made]
        for each in fresh:
            self._remember(each, types.CellType())
        cells = tuple(self._made[id(each)][1] for each in closure)
        shadow = types.FunctionType(code, self._made[around][1], original.__name__, None, cells)
        # It is known before its cells are filled, as they may lead back to it.
        self._remember(original, shadow, key)
        for name, old, new in zip(code.co_freevars, closure, cells, strict=True):
            if any(old is each for each in fresh) and old != types.CellType():
                content = old.cell_contents
                new.cell_contents = content if name == "__class__" else self.of(content)
        shadow.__defaults__ = self.of(original.__defaults__)
        shadow.__kwdefaults__ = self.of(original.__kwdefaults__)
        shadow.__dict__.update(self.of(original.__dict__))
        return shadow

    def constructed(self, kind: Any, args: Any, kwargs: Any) -> Any:
        """A new object of a class that is written in Python, made in these surroundings."""
        if kind.__new__ is not object.__new__ or not inspect.isfunction(kind.__init__):
            return self.of(kind(*args, **kwargs))
        proxy = self._proxy(object.__new__(kind))
        self.function(kind.__init__)(proxy, *args, **kwargs)
        return proxy

    def _import(self, name: str, _: Any = None, *others: Any) -> Any:
        caller = sys._getframe(1).f_globals  # noqa: SLF001
        return self.of(__import__(name, getattr(caller, "_original", caller), *others))

    def _super(self, *args: Any) -> Any:
        if not args:
            frame = sys._getframe(1)  # noqa: SLF001
            args = frame.f_locals["__class__"], frame.f_locals[frame.f_code.co_varnames[0]]
        return _Parent(super(calls.plain(args[0]), args[1]), self)


class _Parent:
    """What `super()` gives: the methods of the parent class, as shadows."""

    def __init__(self, parent: Any, shadows: Shadows) -> None:
        self.parts = parent, shadows

    def __getattribute__(self, name: str) -> Any:
        parent, shadows = object.__getattribute__(self, "parts")
        member = getattr(parent, name)
        return shadows.of(member) if inspect.ismethod(member) else member


def _is_rebuilt(kind: type) -> bool:
    return kind is tuple or (issubclass(kind, tuple) and hasattr(kind, "_fields"))


def _is_left_alone(thing: Any) -> bool:
    """Whether it would take a stand-in as it comes, or must be itself, as after `except`."""
    if isinstance(thing, type):
        return issubclass(thing, BaseException | tuple | enum.Enum) or _is_standard(thing)
    if inspect.ismodule(thing) or inspect.isroutine(thing):
        owner = getattr(thing, "__self__", None)
        return _is_standard(thing if owner is None or inspect.ismodule(owner) else type(owner))
    holds_data = isinstance(thing, types.SimpleNamespace) or type(thing).__name__ == "Namespace"
    return _is_standard(type(thing)) and not (holds_data or hasattr(thing, "__wrapped__"))
