"""Reading and writing parts of an array."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from mcframe.targets.recording import calls, operations
from mcframe.targets.recording.rules.table import method, rule
from mcframe.targets.recording.selection import Selection, shared_mask
from mcframe.targets.recording.stand_in import Column, StandIn, stand_in
from mcframe.targets.recording.tape import Operation, UnrecordableError


@method("__getitem__")
def _get(array: Any, index: Any) -> Any:
    if not calls.varies(index):
        index = calls.plain(index)
        part = stand_in(array.value[index], array.codes[index])
        return Column(part.value, part.codes) if type(array) is Column and np.ndim(part) else part
    if (mask := _mask_in(index, array)) is not None:
        return Selection(array, mask)
    if (chosen := _positions_in(index)) is not None and array.ndim == 1:
        return Selection(calls.as_stand_in(array[chosen.whole]), chosen.mask)
    parts, operands = _split(index)
    if not operands:
        return array[parts]

    def indexed(own: Any, *given: Any) -> Any:
        return own[_joined(parts, given)]

    operation = Operation(("get", repr(parts)), lambda own, *i: indexed(jnp.asarray(own), *i))
    return calls.noted(operation, [array, *operands], indexed(array.value, *calls.plain(operands)))


@method("__setitem__")
def _set(array: Any, index: Any, value: Any) -> None:
    if calls.varies(value) and not np.can_cast(calls.as_stand_in(value).dtype, array.dtype):
        value = calls.as_stand_in(value).astype(array.dtype)
    value = calls.as_stand_in(value)
    if not calls.varies(index):
        index = calls.plain(index)
        array.value[index], array.codes[index] = value.value, value.codes
        return
    if (mask := _mask_in(index, array)) is not None:
        if type(value) is Selection and shared_mask([value, Selection(array, mask)]) is not None:
            value = value.whole
        if type(value) is not Selection and (value.shape == () or value.shape == mask.shape):
            array[...] = np.where(mask, value, array)
            return
    parts, operands = _split(index)
    if not operands:
        array[parts] = value
        return
    result = array.value.copy()
    result[_joined(parts, calls.plain(operands))] = value.value
    operation = Operation(
        ("set", repr(parts)), lambda own, new, *i: jnp.asarray(own).at[_joined(parts, i)].set(new)
    )
    array[...] = calls.noted(operation, [array, value, *operands], result)


class _Positions(Selection):
    """What `np.where(mask)` gives for a vector."""

    __slots__ = ()


def _positions_in(index: Any) -> Any:
    only = index[0] if type(index) is tuple and len(index) == 1 else index
    return only if isinstance(only, Selection) and only.dtype.kind == "i" else None


def _mask_in(index: Any, array: Any) -> Any:
    """The mask that `index` amounts to, if it has the array's own shape."""
    if type(chosen := _positions_in(index)) is _Positions:
        index = chosen.mask
    is_mask = isinstance(index, StandIn) and not isinstance(index, Selection)
    fits = is_mask and index.dtype.kind == "b" and index.ndim and index.shape == array.shape
    return index if fits else None


def _split(index: Any) -> tuple[tuple[Any, ...], list[Any]]:
    """An index with a gap, `NotImplemented`, for each array of whole numbers; and those arrays."""
    parts = [
        calls.as_stand_in(each) if calls.varies(each) or np.ndim(calls.plain(each)) else each
        for each in (index if type(index) is tuple else (index,))
    ]
    if any(isinstance(each, StandIn) and each.dtype.kind == "b" for each in parts):
        return tuple(each.pinned() if isinstance(each, StandIn) else each for each in parts), []
    parts = [_fixed(each) if isinstance(each, slice) else each for each in parts]
    gaps = tuple(NotImplemented if isinstance(each, StandIn) else each for each in parts)
    return gaps, [each for each in parts if isinstance(each, StandIn)]


def _fixed(part: slice) -> slice:
    return slice(
        *(each if each is None else int(each) for each in (part.start, part.stop, part.step))
    )


def _joined(parts: tuple[Any, ...], operands: Any) -> tuple[Any, ...]:
    rest = iter(operands)
    return tuple(next(rest) if each is NotImplemented else each for each in parts)


@rule("numpy", "where")
def where(condition: Any, *branches: Any) -> Any:
    """`np.where`."""
    if not branches:
        return _nonzero(condition)
    return calls.elementwise(operations.WHERE, np.where, (condition, *branches))


@rule("numpy", "nonzero")
def _nonzero(array: Any) -> Any:
    mask = array if array.dtype.kind == "b" else array != 0
    if mask.ndim == 1 and not isinstance(mask, Selection):
        return (_Positions(stand_in(np.arange(len(mask))), mask),)
    return calls.really(np.nonzero, (mask.pinned(),), {})


@rule("numpy", "flatnonzero")
def _flat_nonzero(array: Any) -> Any:
    return _nonzero(np.ravel(array))[0]


@rule("numpy", "select")
def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = calls.call(np.where, (condition, choice, default), {})
    return default


@rule("numpy", "piecewise", always=True)
def _piecewise(x: Any, condlist: Any, funclist: Any, *args: Any, **kwargs: Any) -> Any:
    conditions = condlist if isinstance(condlist, list | tuple) else [condlist]
    pieces = [each(x, *args, **kwargs) if callable(each) else each for each in funclist]
    rest = pieces[len(conditions)] if len(pieces) > len(conditions) else 0.0
    return _select(conditions[::-1], pieces[: len(conditions)][::-1], rest + 0 * x)


@rule("numpy", "fill_diagonal", always=True)
def _fill_diagonal(matrix: Any, val: Any) -> None:
    matrix[(np.arange(min(matrix.shape)),) * matrix.ndim] = val


@rule("numpy", "copyto", always=True)
def _copy_to(dst: Any, src: Any, casting: Any = None, where: Any = True) -> None:
    dst[...] = src if where is True else calls.call(np.where, (where, src, dst), {})


@rule("numpy", "put", always=True)
def _put(array: Any, ind: Any, v: Any) -> None:
    array[np.unravel_index(calls.as_stand_in(ind).pinned(), array.shape)] = v


@rule("numpy", "putmask", always=True)
def _put_mask(array: Any, mask: Any, values: Any) -> None:
    _copy_to(array, values, where=mask)


@rule("numpy", "place", always=True)
def _place(array: Any, mask: Any, vals: Any) -> None:
    array[mask] = vals


@rule("numpy", "extract")
def _extract(condition: Any, array: Any) -> Any:
    return np.ravel(calls.as_stand_in(array))[np.ravel(calls.as_stand_in(condition))]


_ADD_AT = Operation("add.at", lambda array, index, terms: jnp.asarray(array).at[index].add(terms))


@rule("ufunc_method", "at", always=True)
def _at(ufunc: Any, array: Any, index: Any, terms: Any = None) -> None:
    if not calls.varies([array, index, terms]):
        calls.really(ufunc.at, (array, index, terms)[: ufunc.nin + 1], {})
        return
    if ufunc not in (np.add, np.subtract):
        raise UnrecordableError(f"{ufunc.__name__}.at has no counterpart in JAX")
    places = stand_in(np.arange(array.size).reshape(array.shape))[index]
    operands: list[Any] = [np.ravel(array), *map(calls.as_stand_in, (places, terms))]
    operands[2] = operands[2] if ufunc is np.add else calls.as_stand_in(-operands[2])
    result = operands[0].value.copy()
    np.add.at(result, *calls.plain(operands[1:]))
    array[...] = calls.noted(_ADD_AT, operands, result).reshape(array.shape)


@rule("numpy", "bincount")
def bin_count(x: Any, weights: Any = None, minlength: int = 0) -> Any:
    """`np.bincount`."""
    bins = max(minlength, int(np.max(calls.as_stand_in(x))) + 1)
    totals = stand_in(np.zeros(bins, int if weights is None else float))
    _at(np.add, totals, x, 1 if weights is None else weights)
    return totals
