"""The labels of a model's axes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

_TIMES = {"date", "datetime", "datetime64"}  # as pandas calls them


def as_labels(labels: Sequence[Any]) -> Any:
    """An array or a pandas index of one kind, from the tuple of objects that PyMC keeps.

    Dates and durations become `datetime64` and `timedelta64` arrays. Dates with a time zone,
    periods and tuples need an index.
    """
    index = pd.Index(list(labels))
    if index.dtype == object and index.inferred_type in _TIMES:
        # An index has one time zone, so a mixture of them is given in UTC.
        index = pd.to_datetime(index, utc=any(getattr(each, "tzinfo", None) for each in index))
    if index.inferred_type == "string":
        return np.array(labels)
    is_plain = isinstance(index.dtype, np.dtype) and index.dtype != object
    return index.to_numpy() if is_plain else index
