"""The argument that says what an estimator is of."""

from typing import Any

from mcframe.core.errors import InputError


def quantity(owner: Any, field: Any, value: Any) -> None:
    """Validate a name, a function or None."""
    if not (value is None or isinstance(value, str) or callable(value)):
        raise InputError(
            f"{type(owner).__name__}'s {field.name} must be a variable's name or a function of a "
            f"batch of points, not {value!r}."
        )
