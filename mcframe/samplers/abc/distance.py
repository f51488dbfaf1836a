"""How far simulated summaries are from the observed ones."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from mcframe.core import points
from mcframe.core.errors import InputError
from mcframe.core.returned import as_array
from mcframe.core.types import Array

_MAD_TO_SD = 1.4826  # so that a normal summary's scale is its standard deviation


@attrs.frozen(eq=False)
class Distance:
    """The Euclidean distance between scaled summaries, or the user's between unscaled ones."""

    observed: Array
    function: Callable[[Array, Array], Any] | None

    def __call__(self, summaries: Array, scale: Array) -> Array:
        """The distances `(n,)` of summaries `(n, k)`: NaN where any of those is."""
        if self.function is None:
            offsets = (summaries - self.observed.ravel()) / scale
            return np.asarray(np.sqrt(np.einsum("nk,nk->n", offsets, offsets)))
        distances = np.full(len(summaries), np.nan)
        usable = ~np.isnan(summaries).any(axis=1)
        if usable.any():
            distances[usable] = self._call(self.function, summaries[usable])
        return distances

    def _call(self, function: Callable[[Array, Array], Any], summaries: Array) -> Array:
        n, shape = len(summaries), self.observed.shape
        returned = function(summaries.reshape(n, *shape), points.read_only(self.observed))
        result = as_array(returned, "The distance")
        if result.shape not in ((n,), (n, 1)) or result.dtype.kind not in "biuf":
            raise InputError(
                f"distance returned {result.dtype} of shape {result.shape}. It is given simulated "
                f"summaries {(n, *shape)} and the observed ones {shape}, and must return {n} "
                "numbers: sum with axis=1."
            )
        if (result < 0).any():
            raise InputError(
                f"distance returned {np.nanmin(result):.6g}, and must never be negative. Is an "
                "absolute value missing?"
            )
        return result.reshape(n)


def robust_scale(summaries: Array, centre: Array | None = None) -> Array:
    """Each column's median absolute deviation, from `centre` or else from its own median.

    Unlike a standard deviation, it is not inflated by the wild values that a vague prior gives.
    Where most values tie, as counts do, it is taken over the others; a constant gets 1.
    """
    scale = np.ones(summaries.shape[1])
    for index, column in enumerate(summaries.T):
        finite = column[np.isfinite(column)]
        if len(finite):
            deviations = np.abs(finite - (np.median(finite) if centre is None else centre[index]))
            if deviations.any():
                typical = np.median(deviations) or np.median(deviations[deviations > 0])
                scale[index] = _MAD_TO_SD * typical
    return scale
