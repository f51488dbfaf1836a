"""What a function is given in place of a NumPy array or number while it is recorded."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from mcframe.targets.recording import calls
from mcframe.targets.recording.tape import UnrecordableError, current_tape

_ARITHMETIC = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "truediv": np.true_divide,
    "floordiv": np.floor_divide,
    "mod": np.remainder,
    "pow": np.power,
    "matmul": np.matmul,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
}
_ONE_SIDED = {
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "neg": np.negative,
    "pos": np.positive,
    "abs": np.absolute,
    "invert": np.invert,
    "floor": np.floor,
    "ceil": np.ceil,
    "trunc": np.trunc,
}
# The function that each of Python's operators stands for, and whether it swaps the operands.
OPERATORS: dict[str, tuple[Any, bool]] = {
    **{f"__{name}__": (each, False) for name, each in (_ARITHMETIC | _ONE_SIDED).items()},
    **{f"__r{name}__": (each, True) for name, each in _ARITHMETIC.items()},
}
_DESCRIBING = {"dtype", "ndim", "shape", "size", "itemsize", "nbytes", "strides", "flags"}
_LEAVES_NUMPY = (
    "it hands a value that depends on the parameters to compiled code, or to an object that keeps "
    "plain numbers"
)


class StandIn:
    """A real `value`, and the `codes` that say where on the tape it comes from.

    It passes `isinstance` as its value would. To tell the two apart, ask for this class.
    """

    __slots__ = "codes", "value"
    __array_priority__ = __pandas_priority__ = 10_000
    __iter__: Any = None

    def __init__(self, value: Any, codes: Any) -> None:
        self.value, self.codes = value, codes

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return type(self.value)

    @property
    def varies(self) -> bool:
        """Whether any of it depends on the parameters."""
        return current_tape() is not None and bool(np.count_nonzero(self.codes))

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, **kwargs: Any) -> Any:
        return calls.call(ufunc if method == "__call__" else getattr(ufunc, method), args, kwargs)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return calls.call(function, args, kwargs)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name in StandIn.__slots__:
            raise AttributeError(name)
        member = getattr(self.value, name)
        if name in _DESCRIBING:
            return member
        if callable(member):
            return functools.partial(calls.call_method, self, name)
        return calls.call_method(self, name)

    def __getitem__(self, index: Any) -> Any:
        return calls.call_method(self, "__getitem__", index)

    def __round__(self, digits: int | None = None) -> Any:
        rounded = np.round(self, digits or 0)
        return rounded.astype(int) if digits is None else rounded

    def __divmod__(self, other: Any) -> tuple[Any, Any]:
        return self // other, self % other

    def __copy__(self, memo: Any = None) -> Any:
        return self.copy()

    __deepcopy__ = __copy__

    def pinned(self) -> Any:
        """The value, if it is whole or a truth. The tape then holds only where it is the same."""
        if (tape := current_tape()) is not None and self.varies:
            if self.value.dtype.kind not in "biu":
                raise UnrecordableError(_LEAVES_NUMPY)
            if self.value.dtype.kind == "b" and not self.value.ndim:
                tape.conditions[int(self.codes)] = bool(self.value)
            else:
                bool(np.all(self == self.value))
        return self.value

    def __bool__(self) -> bool:
        truth: Any = self if self.value.dtype.kind == "b" else np.not_equal(self, 0)
        return bool(truth.pinned() if isinstance(truth, StandIn) else truth)

    def __index__(self) -> int:
        return self.pinned().__index__()  # type: ignore[no-any-return]

    def __int__(self) -> int:
        whole = self.astype(int)
        return int(whole.pinned() if isinstance(whole, StandIn) else whole)

    def __float__(self) -> float:
        return float(self.pinned())

    def __complex__(self) -> complex:
        return complex(self.pinned())

    def __hash__(self) -> int:
        return hash(self.pinned())

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return np.array(self.pinned(), dtype, copy=copy)

    def __repr__(self) -> str:
        return repr(self.value)

    def __str__(self) -> str:
        return str(self.value)

    def __format__(self, specification: str) -> str:
        return format(self.value, specification)


class ArrayStandIn(StandIn):
    """One for an array. A view of it has a view of its codes, so a write shows in both."""

    __slots__ = ()

    def __len__(self) -> int:
        return len(self.value)

    def __iter__(self) -> Iterator[Any]:
        return (self[index] for index in range(len(self)))

    def __setitem__(self, index: Any, value: Any) -> None:
        calls.call_method(self, "__setitem__", index, value)

    def updated(self, result: Any) -> Any:
        """What `+=` and the like leave: this array, with `result` written into it."""
        self[...] = result
        return self


class Column(ArrayStandIn):
    """One for the result of arithmetic on a pandas Series. Its labels are not kept.

    Series that pandas would have aligned by label thus give a tape that fails its check.
    """

    __slots__ = ()

    @property
    def values(self) -> ArrayStandIn:
        return ArrayStandIn(self.value, self.codes)

    iloc = values

    def to_numpy(self, dtype: Any = None) -> Any:
        return self.values.astype(dtype or self.dtype)

    def abs(self) -> Any:
        return np.abs(self)

    def pow(self, exponent: Any) -> Any:
        return np.power(self, exponent)

    def clip(self, lower: Any = None, upper: Any = None) -> Any:
        return np.clip(self, lower, upper)

    def std(self, ddof: int = 1) -> Any:
        return np.nanstd(self.values, ddof=ddof)

    def var(self, ddof: int = 1) -> Any:
        return np.nanvar(self.values, ddof=ddof)


def stand_in(value: Any, codes: Any = None) -> Any:
    """A stand-in for a NumPy array, which is constant by default; or for a number that varies."""
    if type(value) is np.ndarray:
        return ArrayStandIn(value, np.zeros_like(value, np.int64) if codes is None else codes)
    return StandIn(value, codes) if codes else value


def _operator(function: Any, *, swapped: bool) -> Callable[..., Any]:
    if swapped:
        return lambda self, other: calls.call(function, (other, self), {})
    return lambda *operands: calls.call(function, operands, {})


def _in_place(function: Any) -> Callable[..., Any]:
    return lambda self, other: self.updated(calls.call(function, (self, other), {}))


for _name, (_function, _swapped) in OPERATORS.items():
    setattr(StandIn, _name, _operator(_function, swapped=_swapped))
for _name, _function in _ARITHMETIC.items():
    setattr(ArrayStandIn, f"__i{_name}__", _in_place(_function))
