"""The setting that sizes a walk's step."""

import math
import numbers
from typing import Any

import mcframe as mc


def above_zero(owner: Any, field: Any, value: Any) -> None:
    """Validate a finite number above 0."""
    if not (isinstance(value, numbers.Real) and 0 < float(value) < math.inf):
        raise mc.InputError(
            f"{type(owner).__name__}'s {field.name} must be a finite number above 0, not {value!r}."
        )
