"""Functions that only move, copy or join elements, and so can be applied to the codes too."""

import functools
import importlib
from collections.abc import Callable
from typing import Any

import numpy as np

from mcframe.targets.recording import calls, operations
from mcframe.targets.recording.rules.table import method, rule
from mcframe.targets.recording.stand_in import StandIn, stand_in

# Those whose first argument is the data. A zero that they fill in has the code of a constant.
_OF_ONE = """
    array asarray asanyarray ascontiguousarray asarray_chkfinite copy reshape ravel squeeze
    expand_dims transpose matrix_transpose permute_dims swapaxes moveaxis rollaxis broadcast_to flip
    fliplr flipud rot90 roll tile repeat take take_along_axis compress delete resize diag diagflat
    diagonal tril triu concatenate concat stack hstack vstack dstack column_stack block split
    array_split hsplit vsplit unstack
"""
_OF_ALL = "atleast_1d atleast_2d atleast_3d broadcast_arrays meshgrid"
_ALL = range(64)


def moved(
    function: Callable[..., Any], data: Any, /, *args: Any, dtype: Any = None, **kwargs: Any
) -> Any:
    """`function` of the values and of the codes of its arguments at the places `data`."""
    own = {index: each for index, each in enumerate(args) if index in data}
    if not any(isinstance(each, StandIn) or calls.varies(each) for each in own.values()):
        typed = kwargs if dtype is None else kwargs | {"dtype": dtype}
        is_constant = not (calls.varies(args) or calls.varies(kwargs))
        return calls.really(function, args, typed) if is_constant else NotImplemented
    if calls.varies([each for index, each in enumerate(args) if index not in own]):
        return NotImplemented
    own = {index: _nested(calls.as_stand_in, each) for index, each in own.items()}

    def of(part: str) -> Any:
        given = (
            _nested(lambda leaf: getattr(leaf, part), own[i]) if i in own else calls.plain(each)
            for i, each in enumerate(args)
        )
        return function(*given, **calls.plain(kwargs))

    values, codes = of("value"), of("codes")
    if isinstance(values, list | tuple):
        return type(values)(map(stand_in, values, codes))
    result = stand_in(values, codes)
    return result if dtype is None else result.astype(calls.plain(dtype), copy=False)


def _nested(function: Callable[[Any], Any], data: Any) -> Any:
    if isinstance(data, list | tuple):
        return [_nested(function, each) for each in data]
    return function(data)


def _moving(home: str, name: str, data: Any) -> Callable[..., Any]:
    def record(*args: Any, **kwargs: Any) -> Any:
        if name in ("array", "asarray", "asanyarray") and len(args) == 2:
            kwargs["dtype"] = args[1]
            args = args[:1]
        return moved(getattr(importlib.import_module(home), name), data, *args, **kwargs)

    return record


for _home, _names, _data in (
    ("numpy", _OF_ONE, (0,)),
    ("numpy", _OF_ALL, _ALL),
    ("numpy", "append", (0, 1)),
    ("numpy", "insert", (0, 2)),
    ("numpy.fft", "fftshift ifftshift", (0,)),
    ("scipy.linalg", "toeplitz hankel circulant block_diag", _ALL),
):
    for _name in _names.split():
        rule(_home, _name, always=True)(_moving(_home, _name, _data))


@rule("numpy.lib", "sliding_window_view", always=True)
def _windows(*args: Any, **kwargs: Any) -> Any:
    return moved(np.lib.stride_tricks.sliding_window_view, (0,), *args, **kwargs)


@rule("numpy", "pad")
def _pad(array: Any, width: Any, mode: str = "constant", **options: Any) -> Any:
    if options or mode not in ("constant", "edge", "reflect", "symmetric", "wrap"):
        return NotImplemented
    return moved(np.pad, (0,), array, width, mode)


@rule("numpy", "full", always=True)
def _full(shape: Any, fill_value: Any, dtype: Any = None, **options: Any) -> Any:
    return moved(functools.partial(np.full, calls.plain(shape)), (0,), fill_value, dtype=dtype)


@rule("numpy", "full_like")
def _full_like(like: Any, fill_value: Any, dtype: Any = None, shape: Any = None) -> Any:
    like = calls.as_stand_in(like)
    return _full(like.shape if shape is None else shape, fill_value, dtype or like.dtype)


@rule("numpy", "empty_like zeros_like", always=True)
def _zeros_like(like: Any, dtype: Any = None, *, shape: Any = None, **options: Any) -> Any:
    return _full_like(like, 0, dtype, shape)


@rule("numpy", "ones_like")
def _ones_like(like: Any, dtype: Any = None, *, shape: Any = None, **options: Any) -> Any:
    return _full_like(like, 1, dtype, shape)


@rule("numpy.lib", "AxisConcatenator.__getitem__")
@rule("numpy", "AxisConcatenator.__getitem__")
def _r_or_c(joiner: Any, parts: Any) -> Any:
    parts = parts if type(parts) is tuple else (parts,)
    return moved(lambda *each: calls.plain(joiner)[each], _ALL, *map(calls.as_stand_in, parts))


def _describing(name: str) -> Callable[..., Any]:
    return lambda *args, **kwargs: calls.really(getattr(np, name), args, kwargs)


for _name in [
    "ndim",
    "isscalar",
    "iscomplexobj",
    "isrealobj",
    "result_type",
    "can_cast",
    "array2string",
]:
    rule("numpy", _name)(_describing(_name))


@rule("numpy", "shape")
def _shape(array: Any) -> Any:
    return calls.as_stand_in(array).shape


@rule("numpy", "size")
def _size(array: Any, axis: int | None = None) -> Any:
    return calls.as_stand_in(array).size if axis is None else _shape(array)[axis]


def _as_method(name: str) -> Callable[..., Any]:
    def record(array: Any, *args: Any, **kwargs: Any) -> Any:
        given = [each.pinned() if isinstance(each, StandIn) else each for each in args]
        return moved(lambda own: getattr(own, name)(*calls.plain(given), **kwargs), (0,), array)

    return record


for _name in ["reshape", "transpose", "flatten", "copy"]:
    method(_name)(_as_method(_name))


@method("T")
def _transposed(array: Any) -> Any:
    return moved(np.transpose, (0,), array)


@method("mT")
def _matrices_transposed(array: Any) -> Any:
    return moved(np.matrix_transpose, (0,), array)


@method("view")
def _view(array: Any) -> Any:
    return array[...]


@method("setflags")
def _set_flags(array: Any, **flags: Any) -> None:
    array.value.setflags(**flags)


@method("item")
def _item(array: Any, *index: Any) -> Any:
    element = array[index] if len(index) > 1 else np.ravel(array)[index or 0]
    return element if isinstance(element, StandIn) else element.item()


@method("tolist")
def _to_list(array: Any) -> Any:
    if not calls.varies(array):
        return calls.plain(array).tolist()
    return [_to_list(each) for each in array] if array.ndim else array[()]


@method("fill")
def _fill(array: Any, value: Any) -> None:
    array[...] = value


@method("sort")
def _sort(array: Any, *args: Any, **kwargs: Any) -> None:
    array[...] = np.sort(array, *args, **kwargs)


@method("astype")
@rule("numpy", "astype")
def as_type(array: Any, dtype: Any, *, copy: bool = True, **options: Any) -> Any:
    """`array.astype(dtype)`."""
    dtype = np.dtype(calls.plain(dtype))
    if dtype == array.dtype:
        return array.copy() if copy else array
    if not array.varies:
        return calls.really(array.value.astype, (dtype,), {})
    return calls.elementwise(operations.CAST, lambda value: value.astype(dtype), (array,))
