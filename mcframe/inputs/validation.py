"""Checks of arguments, as functions and as attrs validators."""

import difflib
import inspect
import math
import numbers
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from mcframe.core.errors import InputError
from mcframe.core.types import Seed

Validator = Callable[[Any, Any, Any], None]


def as_count(value: Any, name: str, minimum: int = 0) -> int:
    """`value` as a whole number of at least `minimum`. A float such as 1e6 will do."""
    number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (number and math.isfinite(value) and value == int(value) and value >= minimum):
        raise InputError(f"{name} must be a whole number of {minimum} or more, not {value!r}.")
    return int(value)


def as_positive(value: Any, name: str) -> float:
    """`value` as a finite number above 0."""
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not 0 < float(value) < math.inf
    ):
        raise InputError(f"{name} must be a finite number above 0, not {value!r}.")
    return float(value)


def as_generator(rng: Seed | None) -> np.random.Generator:
    """A generator from a seed, a generator or None, as in Scientific Python's SPEC 7."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"rng must be a seed of 0 or more, a numpy.random.Generator or None, not {rng!r}."
        ) from error


def unknown_name(what: str, name: Any, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the near matches."""
    names = list(known)
    by_case = {str(each).lower(): each for each in names}
    near = [by_case[each] for each in difflib.get_close_matches(str(name).lower(), by_case)]
    hint = f" Did you mean {' or '.join(map(repr, near))}?" if near else ""
    listed = ", ".join(map(repr, names[:20])) + (", ..." if len(names) > 20 else "")
    return InputError(f"Unknown {what} {name!r}.{hint} The choices are: {listed or 'none'}.")


def _title(owner: Any, field: Any) -> str:
    return f"{type(owner).__name__}'s {field.alias}"


def positive(owner: Any, field: Any, value: Any) -> None:
    """Validate a finite number above 0."""
    as_positive(value, _title(owner, field))


def function(owner: Any, field: Any, value: Any) -> None:
    """Validate a callable."""
    if not callable(value):
        raise InputError(f"{_title(owner, field)} must be a function, not {value!r}.")


def flag(owner: Any, field: Any, value: Any) -> None:
    """Validate an option that is True or False."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{_title(owner, field)} must be True or False, not {value!r:.80}.")


def takes(*names: str) -> Validator:
    """A validator for a function that can be called with these arguments, in this order."""

    def validate(owner: Any, field: Any, value: Any) -> None:
        try:
            signature = inspect.signature(value)
        except (TypeError, ValueError):  # Some compiled functions do not show theirs.
            return
        try:
            signature.bind(*names)
        except TypeError:
            raise InputError(
                f"{_title(owner, field)} must take ({', '.join(names)}), not {signature}."
            ) from None

    return validate


def quantity(owner: Any, field: Any, value: Any) -> None:
    """Validate what an estimator is applied to: a variable's name, a function or None."""
    if not (value is None or isinstance(value, str) or callable(value)):
        raise InputError(
            f"{_title(owner, field)} must be a variable's name or a function of a batch of points, "
            f"not {value!r}."
        )


def counting_from(minimum: int) -> Validator:
    """A validator for integers of at least `minimum`."""

    def validate(owner: Any, field: Any, value: Any) -> None:
        as_count(value, _title(owner, field), minimum)
        if not isinstance(value, numbers.Integral):
            raise InputError(f"{_title(owner, field)} must be an integer, not {value!r}.")

    return validate


def one_of(*choices: str) -> Validator:
    """A validator for one of a few names."""

    def validate(owner: Any, field: Any, value: Any) -> None:
        if value not in choices:
            raise unknown_name(f"{type(owner).__name__} {field.name}", value, choices)

    return validate
