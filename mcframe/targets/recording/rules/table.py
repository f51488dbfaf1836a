"""The rules, by the names of their functions, so that no library need be imported for them."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

_Record = TypeVar("_Record", bound=Callable[..., Any])


class Rule(NamedTuple):
    """How to record one function.

    Attributes:
        record: Takes the function's arguments, and gives its result or `NotImplemented`.
        always: Whether it applies even if no argument is seen to depend on the parameters.
    """

    record: Callable[..., Any]
    always: bool


_RULES: dict[str, Rule] = {}
# The methods of an array that NumPy has no function for, or one with other arguments.
METHODS: dict[str, Callable[..., Any]] = {}


def rule(home: str, names: str, *, always: bool = False) -> Callable[[_Record], _Record]:
    """Decorate the rule for these functions of a package, such as `numpy.linalg`, or of `ufunc`."""

    def registered(record: _Record) -> _Record:
        _RULES.update({f"{home}.{name}": Rule(record, always) for name in names.split()})
        return record

    return registered


def method(names: str) -> Callable[[_Record], _Record]:
    """Decorate the rule for these methods of an array."""

    def registered(record: _Record) -> _Record:
        METHODS.update(dict.fromkeys(names.split(), record))
        return record

    return registered


def rule_for(function: Any) -> Rule | None:
    """The rule for a function or a class, if there is one."""
    if isinstance(function, np.ufunc):
        return _RULES.get("ufunc." + function.__name__)
    if isinstance(owner := getattr(function, "__self__", None), np.ufunc):
        found = _RULES.get("ufunc_method." + function.__name__)
        return found and found._replace(record=functools.partial(found.record, owner))
    module = getattr(function, "__module__", None) or ""
    home = [each for each in module.split(".")[:2] if not each.startswith("_")]
    return _RULES.get(".".join([*home, getattr(function, "__qualname__", "")]))
