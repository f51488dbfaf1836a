"""Type aliases shared by the whole package."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

# An array (n, *shape), or a mapping from name to such an array. Which of the two is decided by
# the space at run time, so a subclass is free to annotate the one that it takes.
Points: TypeAlias = Any

# A variable's name, or a function of a batch of points.
Quantity: TypeAlias = str | Callable[[Points], Any] | None

Seed: TypeAlias = (
    int | Sequence[int] | np.random.SeedSequence | np.random.BitGenerator | np.random.Generator
)
