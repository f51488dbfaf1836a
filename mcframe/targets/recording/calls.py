"""What becomes of a call of a library's function while a tape is recorded.

The first of these that applies is done:

1. A function that moves elements about is applied to the values and to their codes alike.
2. If no argument depends on the parameters, the function is simply called.
3. One of the `rules` says how to record it.
4. JAX has a function of the same name, which goes on the tape.
5. It is written in Python, so its own code is recorded.
"""

import inspect
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from mcframe.targets.recording import operations
from mcframe.targets.recording.tape import Kind, Operation, UnrecordableError, current_tape

_PLAIN = frozenset({float, int, bool, str, type(None), np.float64, np.int64})
_QUICK_POWERS = frozenset(np.arange(-4, 4.5, 0.5).tolist()) - {0}


class _Thread(threading.local):
    shadows: Any = None


_THREAD = _Thread()


@contextmanager
def among(shadows: Any) -> Iterator[None]:
    """Give the results of this thread's calls as these `Shadows`."""
    before, _THREAD.shadows = _THREAD.shadows, shadows
    try:
        yield
    finally:
        _THREAD.shadows = before


def shadow_of(thing: Any) -> Any:
    """Its shadow in the recording that is under way; itself, if there is none."""
    return thing if _THREAD.shadows is None else _THREAD.shadows.of(thing)


def varies(thing: Any) -> bool:
    """Whether an argument depends on the parameters, or holds something that does."""
    if type(thing) in _PLAIN:
        return False
    if isinstance(thing, stand_ins.StandIn):
        return thing.varies
    if isinstance(thing, shadow.Proxy):
        return bool(thing.__dict__) and not inspect.ismodule(thing)
    if isinstance(thing, list | tuple):
        return any(map(varies, thing))
    return isinstance(thing, dict) and any(map(varies, thing.values()))


def plain(thing: Any) -> Any:
    """An argument as the library would have been given it."""
    if (kind := type(thing)) in _PLAIN:
        return thing
    if isinstance(thing, stand_ins.StandIn):
        return thing.value
    if isinstance(thing, shadow.Proxy):
        return thing.original_
    if isinstance(thing, list | tuple):
        return (list if isinstance(thing, list) else tuple)(map(plain, thing))
    return {key: plain(each) for key, each in thing.items()} if kind is dict else thing


def call(function: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
    """What a library's `function` gives, with anything that varies in it noted on the tape."""
    if current_tape() is None:  # A stand-in has outlived its recording.
        return function(*plain(args), **plain(kwargs))
    rule = rules.rule_for(function)
    if not ((rule and rule.always) or varies(args) or varies(kwargs)):
        return really(function, args, kwargs)
    if kwargs.get("out") is not None:
        return _into(function, args, **kwargs)
    if rule and (result := rule.record(*args, **kwargs)) is not NotImplemented:
        return result
    if isinstance(function, np.ufunc):
        return _of_ufunc(function, args, **kwargs)
    if counterpart := operations.namesake(function):
        return as_one_operation(function, counterpart, args, kwargs)
    if inspect.isfunction(code := inspect.unwrap(function, stop=inspect.isfunction)):
        return _THREAD.shadows.function(code)(*args, **kwargs)
    if isinstance(function, type) and inspect.isfunction(function.__init__):  # type: ignore[misc]
        return _THREAD.shadows.constructed(function, args, kwargs)
    raise _unknown(function)


def call_method(owner: Any, name: str, /, *args: Any, **kwargs: Any) -> Any:
    """A method of a stand-in, or an attribute that is computed."""
    if current_tape() is not None and (method := rules.METHODS.get(name)):
        return method(owner, *args, **kwargs)
    if current_tape() is not None and inspect.isroutine(function := getattr(np, name, None)):
        return call(function, (owner, *args), kwargs)
    member = getattr(owner.pinned(), name)
    return really(member, args, kwargs) if callable(member) else shadow_of(member)


def really(function: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
    """The shadow of the result of calling `function` on the values, with nothing noted."""
    result = function(*plain(args), **plain(kwargs))
    if type(result) is np.ndarray and result.dtype.kind in "biufc" and current_tape():
        for each in (*args, *_outputs(kwargs)):
            if isinstance(each, stand_ins.StandIn) and each.value is result:
                return each
        return stand_ins.stand_in(result.copy())
    return shadow_of(result)


def _outputs(kwargs: dict[str, Any]) -> tuple[Any, ...]:
    out = kwargs.get("out")
    return out if type(out) is tuple else (out,)


def _into(function: Any, args: Sequence[Any], where: Any = True, **kwargs: Any) -> Any:
    (out,), result = _outputs(kwargs), call(function, args, kwargs | {"out": None})
    out = shadow_of(out)
    out[...] = result if where is True else call(np.where, (where, result, out), {})
    return out


def _unknown(function: Any) -> UnrecordableError:
    return UnrecordableError(f"{getattr(function, '__name__', function)} has no counterpart in JAX")


def as_stand_in(thing: Any) -> Any:
    """Anything that NumPy would take for an array or a number as a stand-in, even if constant."""
    if isinstance(thing, stand_ins.StandIn):
        return thing
    if isinstance(thing, list | tuple) and varies(thing):
        return call(np.array, (thing,), {})
    if np.ma.isMaskedArray(value := plain(thing)) or (value := np.asarray(value)).dtype.kind == "O":
        raise UnrecordableError(f"it computes with a {type(plain(thing)).__name__}")
    return stand_ins.stand_in(value) if value.ndim else stand_ins.StandIn(value[()], np.int64(0))


def noted(operation: Operation, operands: Sequence[Any], result: Any) -> Any:
    """A stand-in for the `result` of an operation on stand-ins, which is put on the tape."""
    tape = current_tape()
    assert tape is not None
    result = result if isinstance(result, np.ndarray | np.generic) else np.asarray(result)[()]
    read = tuple(tape.operand(each.codes, each.value) for each in operands)
    return stand_ins.stand_in(result, tape.add(operation, read, result) if result.size else None)


def elementwise(operation: Operation, function: Any, args: Sequence[Any]) -> Any:
    """An elementwise `operation`, whose value NumPy's `function` gives."""
    if (mask := selection.shared_mask(args)) is not None:
        wholes = [getattr(each, "whole", each) for each in args]
        whole = elementwise(operation, function, wholes) if varies(wholes) else None
        return selection.Selection(really(function, wholes, {}) if whole is None else whole, mask)
    operands = [as_stand_in(each) for each in args]
    # Python's own numbers take the dtype of the other operand.
    values = (a if type(a) in _PLAIN else b.value for a, b in zip(args, operands, strict=True))
    result = noted(operation, operands, function(*values))
    if type(result) is stand_ins.ArrayStandIn and any(map(_is_column, args)):
        return stand_ins.Column(result.value, result.codes)
    return result


def _is_column(thing: Any) -> bool:
    return isinstance(thing, stand_ins.Column) or type(thing).__name__ == "Series"


def _of_ufunc(
    ufunc: Any, args: Sequence[Any], *, dtype: Any = None, out: None = None, **others: Any
) -> Any:
    if len(args) > ufunc.nin:
        return _into(ufunc, args[: ufunc.nin], out=args[ufunc.nin], **others)
    if (operation := operations.of_ufunc(ufunc)) is None:
        raise _unknown(ufunc)
    if others:
        return as_one_operation(ufunc, operation.function, args, others)
    if operation.kind is Kind.GENERAL:
        operands = [as_stand_in(each) for each in args]
        result = noted(operation, operands, ufunc(*plain(operands)))
    elif ufunc is np.power and type(power := args[1]) in _PLAIN and power in _QUICK_POWERS:
        result = elementwise(operations.fixed_power(float(power)), lambda x: x**power, args[:1])
    else:
        result = elementwise(operation, ufunc, args)
    return result if dtype is None else result.astype(dtype)


def as_one_operation(
    function: Any, counterpart: Any, args: Sequence[Any], kwargs: dict[str, Any]
) -> Any:
    """A call of `function`, noted as the same call of JAX's `counterpart`.

    Arrays and floats are its operands. All else, such as an axis, is part of the operation.
    """
    given = dict(enumerate(args)) | {k: v for k, v in kwargs.items() if k != "out"}
    operands = {key: as_stand_in(each) for key, each in given.items() if _is_operand(key, each)}
    settings = {key: plain(each) for key, each in given.items() if key not in operands}
    places, count = tuple(operands), len(args)

    def applied(to: Any, *arrays: Any) -> Any:
        whole: dict[Any, Any] = settings | dict(zip(places, arrays, strict=True))
        positional = [whole.pop(index) for index in range(count)]
        return to(*positional, **whole)

    result, read = applied(function, *plain(list(operands.values()))), list(operands.values())
    key = counterpart, places, repr(settings)
    if not isinstance(result, tuple | list):
        return noted(Operation(key, lambda *arrays: applied(counterpart, *arrays)), read, result)
    parts = [
        noted(
            Operation((key, i), lambda *arrays, i=i: applied(counterpart, *arrays)[i]), read, each
        )
        for i, each in enumerate(result)
    ]
    return tuple.__new__(type(result), parts) if isinstance(result, tuple) else parts


def _is_operand(key: Any, argument: Any) -> bool:
    if key in ("axis", "axes", "ord", "ddof", "n", "shape"):
        return False
    if isinstance(argument, list | tuple):
        whole_numbers = type(argument) is tuple and all(type(each) is int for each in argument)
        return not whole_numbers
    is_array = hasattr(value := plain(argument), "__array__") and not isinstance(value, type)
    return (
        isinstance(value, float | complex)
        or (is_array and not isinstance(value, np.integer))
        or varies(argument)
    )


# These are built on this module in their turn, and are used only once all are loaded.
from mcframe.targets.recording import rules, selection, shadow  # noqa: E402
from mcframe.targets.recording import stand_in as stand_ins  # noqa: E402
