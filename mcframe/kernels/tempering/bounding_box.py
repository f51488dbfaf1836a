"""The box that keeps hot chains from running away."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from mcframe.core import points
from mcframe.core.types import Array, Points
from mcframe.evaluation.mapped_view import Mapped
from mcframe.evaluation.views import View

_UNTUNED_REACH = 1e12


@attrs.frozen(eq=False)
class Fence:
    """A box in a space's own coordinates.

    A heavy-tailed density raised to a small power has no finite integral, as Student's t with 2
    degrees of freedom from T = 3. Within a box every power is proper.
    """

    centre: Mapping[str, Array] = attrs.field(factory=dict)
    reach: Mapping[str, Array] = attrs.field(factory=dict)

    @classmethod
    def around(cls, x: Points, spreads: float) -> "Fence":
        """A box that holds all of `x`, and reaches `spreads` times their spread, or times 1."""
        centre, reach = {}, {}
        for name, array in points.by_name(x).items():
            values = array.astype(float)
            low, centre[name], high = np.quantile(values, [0.1, 0.5, 0.9], axis=0)
            farthest = np.abs(values - centre[name]).max(axis=0)
            reach[name] = np.maximum(spreads * np.maximum(1, (high - low) / 2), 2 * farthest)
        return cls(centre, reach)

    def wall(self, x: Points) -> Array:
        """0 for each point inside, and `-inf` for each outside."""
        inside: Any = True
        for name, array in points.by_name(x).items():
            distance = np.abs(array - self.centre.get(name, 0.0))
            inside = inside & points.all_per_point(distance < self.reach.get(name, _UNTUNED_REACH))
        return np.where(inside, 0.0, -np.inf)


class Fenced(Mapped):
    """A view that is `-inf` outside a fence, for the chains that are `hot`: all, or a mask."""

    only_maps = False

    def __init__(self, inner: View, fence: Fence, hot: Any = True) -> None:
        super().__init__(inner, whole=False)
        self.fence, self.hot = fence, hot

    def log_density(self, x: Points) -> Array:
        prior, likelihood = self.log_parts(x)
        return np.asarray(prior + likelihood)

    def log_parts(self, x: Points) -> tuple[Array, Array]:
        allowed = (self.fence.wall(x) == 0) | np.logical_not(self.hot)
        if allowed.all():
            return self.inner.log_parts(x)
        parts = np.full((2, len(allowed)), -np.inf)
        if allowed.any():
            parts[:, allowed] = self.inner.select(allowed).log_parts(points.take(x, allowed))
        return parts[0], parts[1]

    def log_density_and_gradient(self, x: Points) -> tuple[Array, Points]:
        return self.log_density(x), self.gradient(x)

    def select(self, rows: Any) -> "Fenced":
        hot = self.hot[rows] if np.ndim(self.hot) else self.hot
        return Fenced(self.inner.select(rows), self.fence, hot)
