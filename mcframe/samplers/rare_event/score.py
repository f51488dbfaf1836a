"""The user's score, as a function of a distribution's coordinates."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mcframe.core import points
from mcframe.core.errors import InputError
from mcframe.core.types import Array, Points
from mcframe.evaluation.batching import InBatches
from mcframe.evaluation.calling import call_on_batch
from mcframe.evaluation.return_values import as_array
from mcframe.evaluation.tally import Tally
from mcframe.samplers.prior_coordinates import Coordinates


class ScoreFunction:
    """The user's score, checked and counted. NaN is a counted `-inf`."""

    def __init__(self, function: Callable[[Points], Any], tally: Tally) -> None:
        self.function, self.tally = function, tally
        self._in_batches = InBatches(self._checked)

    def __call__(self, x: Points) -> Array:
        self.tally.spend(points.count(x))
        values = self._in_batches(x)
        self.tally.count_nans(np.isnan(values), x)
        result: Array = np.fmax(values, -np.inf)
        return result

    def _checked(self, x: Points) -> Array:
        n = points.count(x)
        values = as_array(call_on_batch(self.function, x), "The score")
        if values.shape != (n,) or values.dtype.kind not in "biuf":
            raise InputError(
                f"The score returned {values.dtype} of shape {values.shape} for a batch of {n} "
                "points. It must return a number for each: write x[:, 0] for x[0], and sum with "
                "axis=1."
            )
        return values.astype(float)

    def at(self, inputs: Coordinates, z: Array, possible: Array, x: Points | None = None) -> Array:
        """The score where z is `possible`, and `-inf` elsewhere. `x` saves finding the points."""
        scores = np.full(len(z), -np.inf)
        if possible.any():
            chosen = inputs.points(z[possible]) if x is None else points.take(x, possible)
            scores[possible] = self(chosen)
        return scores
