"""Finding the best point that the chains see."""

from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from mcframe.core import points
from mcframe.core.target import Target
from mcframe.core.types import Array, Points
from mcframe.evaluation.evaluator import Evaluator
from mcframe.evaluation.return_values import Derived


@attrs.frozen(eq=False)
class Maximum:
    """The result of `Sampler.maximize`.

    Attributes:
        point: The best point seen, in the space's own coordinates and with no batch axis.
        log_density: The target's own log density there: untempered, and with no Jacobian.
        evaluations: The points at which the density was computed.
        info: As a trace's. `info["annealing"]` holds `step`, `temperature` and `best`.
    """

    point: Points
    log_density: float
    evaluations: int
    info: Mapping[str, Any] = attrs.field(repr=False)


class BestSeen(Evaluator):
    """An evaluator that remembers its best point, whether or not a chain moved there."""

    point: Points = None
    value = -np.inf

    def __init__(self, target: Target) -> None:
        super().__init__(target)
        self.is_unconstrained = False  # Those values have the Jacobian in them.

    def _checked(self, values: Array, derived: Derived, at: Callable[[], Points]) -> Array:
        values = super()._checked(values, derived, at)
        totals = points.sum_per_point(values)
        if len(totals) and totals.max() > self.value:
            row = int(np.argmax(totals))
            self.value = float(totals[row])
            self.point = points.map_points(lambda array: array[row].copy(), at())
        return values
