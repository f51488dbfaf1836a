"""A view that notes the two terms of each log density, which saves evaluating them again."""

from typing import Any

import numpy as np

from mcframe.core import points
from mcframe.core.types import Array, Points
from mcframe.evaluation.mapped_view import Mapped
from mcframe.evaluation.views import View


class RecordingView(Mapped):
    """The view `inner`, which lists in `calls` each evaluation that has a point for every particle.

    An entry holds the points, their log prior and their tempered log likelihood. A view that a
    kernel derives from this one is not recorded.
    """

    only_maps = False

    def __init__(self, inner: View, particles: int) -> None:
        super().__init__(inner)
        self.particles = particles
        self.calls: list[tuple[Points, Array, Array]] = []

    def log_density(self, x: Points) -> Array:
        prior, likelihood = self.inner.log_parts(x)
        if len(prior) == self.particles:
            self.calls.append((points.map_points(np.array, x), prior, likelihood))
        return prior + likelihood

    def powered(self, power: Any) -> View:  # type: ignore[override]
        return self.inner.powered(power)

    def select(self, rows: Any) -> View:  # type: ignore[override]
        return self.inner.select(rows)

    def outward(self, x: Points) -> tuple[Points, Array | float]:
        return self.inner.outward(x)

    def inward(self, x: Points) -> Points:
        return self.inner.inward(x)
