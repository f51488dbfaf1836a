"""Copying an array's layout in memory, on which the last bits of a sum or a product depend."""

from collections.abc import Sequence

import numpy as np

from mcframe.core.types import Array


def compact_strides(array: Array) -> list[int] | None:
    """Strides, in elements, with the array's order of axes and its gaps; None for plain C order.

    A gap is kept as small as can be, so a column of a large table does not take the table's room.
    """
    if array.flags.c_contiguous:
        return None
    strides, step, dense = [0] * array.ndim, 1, array.itemsize
    for axis in sorted(range(array.ndim), key=lambda axis: abs(array.strides[axis])):
        stride, length = array.strides[axis], array.shape[axis]
        if stride and length > 1:
            step += abs(stride) != dense
            strides[axis] = step if stride > 0 else -step
            step, dense = step * length, abs(stride) * length
        elif stride:
            strides[axis] = step
    return strides


def with_strides(values: Array, strides: Sequence[int] | None) -> Array:
    """A copy of `values`, laid out as `compact_strides` described."""
    if strides is None:
        return np.array(values, order="C")
    reaches = [(length - 1) * stride for length, stride in zip(values.shape, strides, strict=True)]
    # Each axis of two or more adds one gap at most.
    if sum(map(abs, reaches)) > 4 * values.size:
        raise ValueError(f"the strides {strides} are not compact")
    result: Array = np.ndarray(
        values.shape,
        values.dtype,
        np.zeros(sum(map(abs, reaches)) + 1, values.dtype),
        offset=-sum(min(reach, 0) for reach in reaches) * values.itemsize,
        strides=[stride * values.itemsize for stride in strides],
    )
    result[...] = values
    return result
