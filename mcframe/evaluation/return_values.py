"""What a user's function returns, as plain floats.

`np.asarray` alone would drop a mask or a unit in silence, and refuses a tensor that tracks its
gradient. The libraries that make such values are known by their methods, and never imported.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mcframe.core.errors import InputError
from mcframe.core.types import Array
from mcframe.evaluation.rounding import ABSURD

# Derived values by name, each `(n, ...)`: what a density returned beside its value.
Derived = dict[str, Array]

BATCH_ADVICE = (
    "It is given a batch of n points at once, (n, *shape), and must return (n,): write x[:, 0] "
    "for x[0], and sum with axis=1. For a function of one point, use "
    "mc.Density(fn, space, vectorized=False)."
)
_UNIT_CONVERTERS = ("to_value", "m_as", "to", "rescale")  # astropy and unyt, pint, others


class NotRealError(InputError):
    """A result such as None or a complex number, which a function may give at some points only."""


def as_array(value: Any, source: str, *, pure: bool = False) -> Array:
    """`value` as a NumPy array, in which what was masked is NaN and units that cancel have done so.

    A length or the like is taken in the unit that it has, unless it must be a `pure` number.
    """
    if type(value) is np.ndarray and value.dtype != object:
        return value
    if isinstance(value, list | tuple):
        return np.array([v if type(v) is float else as_array(v, source, pure=pure) for v in value])
    if hasattr(value, "detach"):
        value = value.detach()
        value = value.cpu() if hasattr(value, "cpu") else value
    if hasattr(value, "mask") and hasattr(value, "filled"):
        value = value.astype(float).filled(np.nan) if np.any(value.mask) else value.filled(0)
    unit = getattr(value, "unit", getattr(value, "units", None))
    if unit is not None and not isinstance(unit, str | np.number):
        value = _cancelled(value, unit, source, pure=pure)
    array = np.asarray(value)
    if array.dtype == object and all(map(_is_number, array.flat)):
        floats = [np.nan if _is_missing(each) else float(each) for each in array.flat]
        return np.reshape(floats, array.shape)
    return array


def _is_missing(value: Any) -> bool:
    return value is np.ma.masked or type(value).__name__ == "NAType"  # of pandas


def _is_number(value: Any) -> bool:
    return _is_missing(value) or (hasattr(value, "__float__") and np.size(value) == 1)


def _cancelled(value: Any, unit: Any, source: str, *, pure: bool) -> Any:
    try:
        return next(getattr(value, name) for name in _UNIT_CONVERTERS if hasattr(value, name))("")
    except Exception as error:
        if not pure:
            return value
        raise InputError(
            f"{source} is in units of {unit}, and must be a pure number. Divide by the unit that "
            "you mean, or mend the formula if the units should cancel."
        ) from error


def as_floats(value: Any, source: str, *, pure: bool = False) -> Array:
    """`as_array`, as a new array of doubles."""
    array = as_array(value, source, pure=pure)
    if array.dtype.kind not in "fiu":
        raise NotRealError(
            f"{source} must return real numbers, not {value!r:.80}. Is a return statement missing?"
        )
    return array.astype(float)


def as_values(result: Any, shape: tuple[int, ...], owner: str) -> Array:
    """What a log density returned for a batch, as a new array, without any derived values."""
    return values_and_derived(result, shape, owner)[0]


def values_and_derived(result: Any, shape: tuple[int, ...], owner: str) -> tuple[Array, Derived]:
    """What a log density returned for a batch: its values, of `shape`, and its derived values."""
    if type(result) is np.ndarray and result.shape == shape and result.dtype.kind == "f":
        return result.astype(float), {}
    source, n = f"The log density of {owner}", shape[0]
    if _is_per_point(result, n):
        return stacked([of_one_point(each, source) for each in result])
    result, extras = value_and_extras(result)
    values = _with_rows(as_floats(result, source, pure=True), n)
    if values.shape != shape:
        raise InputError(f"{source} returned shape {values.shape} for {n} points. {BATCH_ADVICE}")
    if not extras or not (values > -np.inf).any():
        return values, {}
    return values, derived_of_batch(extras, n, source)


def derived_of_batch(named: Mapping[str, Any], n: int, source: str, advice: str = "") -> Derived:
    """What `source` returned by name for `n` points, as new arrays."""
    derived = {name: _with_rows(_as_derived(name, each), n) for name, each in named.items()}
    for name, array in derived.items():
        if array.shape[:1] != (n,):
            raise InputError(
                f"{source} returned {name!r} with shape {array.shape} for {n} points. A derived "
                f"value must have a row for each point. {advice}".rstrip()
            )
    return derived


def _is_per_point(result: Any, n: int) -> bool:
    """Whether it lists the result of each point, and is not `(values, derived...)`."""
    if not isinstance(result, list | tuple) or len(result) != n:
        return False
    if isinstance(result, list):
        return any(isinstance(each, tuple) or getattr(each, "shape", ()) == (1,) for each in result)
    return isinstance(result[0], tuple) or np.ndim(result[0]) == 0


def _with_rows(array: Array, n: int) -> Array:
    # SciPy's multivariate densities, among others, drop the batch axis of a single point.
    return array[None] if n == 1 and not array.ndim else array


def value_and_extras(result: Any) -> tuple[Any, dict[str, Any]]:
    """The value and the named extras of `value`, `(value, {...})` or `(value, blob, ...)`."""
    if not isinstance(result, tuple) or not result:
        return result, {}
    extras: dict[str, Any] = {}
    for index, blob in enumerate(result[1:]):
        extras |= blob if isinstance(blob, Mapping) else {f"blob_{index}": blob}
    return result[0], extras


def _as_derived(name: Any, value: Any) -> Array:
    """Always doubles: a value that is whole at one point need not be at the next."""
    source = f"The derived value {name!r}"
    try:
        array = as_array(np.nan if value is None else value, source, pure=True)
    except InputError:
        raise
    except ValueError:  # It is ragged.
        array = np.empty(0)
    if not isinstance(name, str) or array.dtype.kind not in "biuf" or not array.size:
        raise InputError(
            f"The function returned the derived value {name!r} as {value!r:.80}. Each must be a "
            "real number or an array of them, under a name that is text."
        )
    return array.astype(float)


def of_one_point(result: Any, source: str) -> tuple[float, Derived]:
    """What a log density returned for one point. At an impossible one, extras may be anything."""
    result, extras = value_and_extras(result)
    if not isinstance(result, float):
        array = as_floats(result, source, pure=True)
        if array.size != 1:
            raise InputError(
                f"The function returned shape {array.shape} for one point, and must return one "
                "number. Sum over the coordinates; or, if it takes a batch of points, pass "
                "vectorized=True. Derived values follow the number in a tuple."
            )
        result = array.item()
    if extras and result > ABSURD:
        return result, {name: _as_derived(name, each) for name, each in extras.items()}
    return result, {}


def stacked(results: Sequence[tuple[float, Derived]]) -> tuple[Array, Derived]:
    """The results of single points as those of a batch."""
    values = np.array([value for value, _ in results], dtype=float)
    if not any(derived for _, derived in results):
        return values, {}
    rows = [{name: array[None] for name, array in derived.items()} for _, derived in results]
    return values, joined(rows, [1] * len(rows))


def concatenated(results: Sequence[tuple[Array, Derived]]) -> tuple[Array, Derived]:
    """The results of several batches as one."""
    values, derived = zip(*results, strict=True)
    return np.concatenate(values), joined(derived, [len(each) for each in values])


def joined(parts: Sequence[Mapping[str, Array]], counts: Sequence[int]) -> Derived:
    """The derived values of several batches as one. What a batch lacks is NaN."""
    result = {}
    for name in dict.fromkeys(name for part in parts for name in part):
        arrays = [part.get(name) for part in parts]
        shapes = {array.shape[1:] for array in arrays if array is not None}
        if len(shapes) > 1:  # A bare NaN or None may stand in for an array.
            arrays = [
                None if a is None or (a.ndim == 1 and np.isnan(a).all()) else a for a in arrays
            ]
            shapes = {array.shape[1:] for array in arrays if array is not None}
        if len(shapes) > 1:
            raise InputError(
                f"The derived value {name!r} has shape {min(shapes)} at one point and "
                f"{max(shapes)} at another. Give it one shape, padded with NaN if need be."
            )
        (shape,) = shapes
        result[name] = np.concatenate(
            [
                np.full((count, *shape), np.nan) if array is None else array
                for array, count in zip(arrays, counts, strict=True)
            ]
        )
    return result


def at_rows(derived: Derived, mask: Array) -> Derived:
    """The derived values of some points of a batch, with NaN for those outside the `mask`."""
    whole = {name: np.full((len(mask), *each.shape[1:]), np.nan) for name, each in derived.items()}
    for name, each in derived.items():
        whole[name][mask] = each
    return whole
