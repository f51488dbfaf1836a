"""How far simulated summaries are from the observed ones."""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any

import attrs
import numpy as np

from mcframe.core import points
from mcframe.core.errors import InputError
from mcframe.core.types import Array
from mcframe.evaluation.batching import InBatches
from mcframe.evaluation.return_values import as_array
from mcframe.samplers.abc.data_sets import is_labelled, own_copy
from mcframe.samplers.abc.matching import labelled_batch
from mcframe.samplers.abc.row_mixing import mixes_rows
from mcframe.samplers.abc.summarizer import Summarizer

_COPIES = 7  # of the observed summaries, on which a user's distance is tried
_MAD_TO_SD = 1.4826  # so that a normal summary's scale is its standard deviation


@attrs.frozen(eq=False)
class Distance:
    """The Euclidean distance between scaled summaries, or the user's between unscaled ones.

    Attributes:
        observed: The observed summaries.
        function: The user's distance, if there is one.
        labelled: The observed summaries with their labels, if `function` is given labels.
    """

    observed: Array
    function: Callable[[Any, Any], Any] | None
    labelled: Any = None

    @classmethod
    def of(cls, function: Callable[[Any, Any], Any] | None, summarizer: Summarizer) -> "Distance":
        """The distance. The user's gets the summaries' labels, unless it is written for arrays."""
        observed = summarizer.observed
        if function is not None and is_labelled(summarizer.labelled):
            by_label = cls(observed, function, summarizer.labelled)
            copies = np.tile(observed.ravel(), (_COPIES, 1))
            with np.errstate(all="ignore"):
                for distance in by_label, cls(observed, function):
                    with contextlib.suppress(Exception):
                        distance(copies, np.ones(1))
                        return distance
            return by_label
        return cls(observed, function)

    def __call__(self, summaries: Array, scale: Array) -> Array:
        """The distances `(n,)` of summaries `(n, k)`: NaN where any of those is."""
        if self.function is None:
            offsets = (summaries - self.observed.ravel()) / scale
            return np.asarray(np.sqrt(np.einsum("nk,nk->n", offsets, offsets)))
        distances = np.full(len(summaries), np.nan)
        usable = ~np.isnan(summaries).any(axis=1)
        if usable.any():
            distances[usable] = InBatches(partial(self._call, self.function))(summaries[usable])
        return distances

    def mixing_warning(self, summaries: Array, distances: Array) -> str:
        """The warning for a user's distance that gave these values by mixing the rows."""
        if self.function is None or not mixes_rows(
            lambda one: self(summaries[one], np.ones(1))[:, None], distances[:, None]
        ):
            return ""
        return (
            "The distance of a simulation depends on the others in its batch, so the tolerance has "
            "no fixed meaning and the result may be wrong. distance is given the summaries of n "
            "simulations at once: reduce them with axis=1, and take any scales from a pilot run."
        )

    def _call(self, function: Callable[[Any, Any], Any], summaries: Array) -> Array:
        n, shape = len(summaries), self.observed.shape
        if self.labelled is None:
            returned = function(summaries.reshape(n, *shape), points.read_only(self.observed))
        else:
            returned = function(labelled_batch(self.labelled, summaries), own_copy(self.labelled))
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
        return np.array(result.reshape(n), dtype=float)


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
