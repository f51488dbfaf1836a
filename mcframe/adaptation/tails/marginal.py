"""A scale's marginal density as the check measured it, and what that says of a run's draws."""

from functools import cached_property

import attrs
import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import softmax

from mcframe.core.trace import Trace
from mcframe.core.types import Array
from mcframe.spaces import Space
from mcframe.transforms.following import Following
from mcframe.transforms.quantile import QuantileMap
from mcframe.transforms.transform import Transform

_FINER = 8  # points of the grid, for each level that was measured
_UNDERSTATED = 4  # times less often than it should be visited, at which a tail counts as missed
_EXPECTED = 10  # effective draws in a tail, with fewer than which its absence may be chance
_SHIFT = 0.4  # sds of the draws, by which the noise of a few particles can move what they measure
_NOTICEABLE = 0.05  # share of the variance


@attrs.frozen(eq=False)
class ScaleMarginal:
    """The log marginal density of one unconstrained coordinate, at rising levels.

    Attributes:
        column: The coordinate.
        label: Its name in a message.
        variable: The name and the space of its variable, and its place there; or None if a run's
            draws are in other coordinates.
        complete: Whether both tails were followed to their ends.
        endless: The direction, -1 or 1, of a tail that does not fall off; or 0.
        standardised: How many of its effects the map had a layer for.
        following: The layer for other coordinates whose means move with it, if there are any.
        missed: Whether chains would miss mass that matters, unless it is made a normal density.
    """

    column: int
    levels: Array
    log_density: Array
    label: str
    variable: tuple[str, Space, int] | None
    complete: bool
    endless: int
    standardised: int
    following: Following | None = None
    missed: bool = False

    @property
    def needs_map(self) -> bool:
        """Whether the map must change: for missed mass, or for the check to get further."""
        return self.missed or not (self.complete or self.standardised)

    @property
    def can_be_mapped(self) -> bool:
        """Whether it should be made a normal density. Chains would stick where one broke off."""
        return self.missed and self.complete

    @cached_property
    def table(self) -> tuple[Array, Array]:
        """A fine grid, and the share of the mass about each of its points."""
        count = len(self.levels)
        grid = np.interp(np.linspace(1, count, _FINER * count), 1 + np.arange(count), self.levels)
        smooth = PchipInterpolator(self.levels, self.log_density)(grid)
        return grid, softmax(smooth + np.log(np.gradient(grid)))

    def moment(self, power: int) -> float:
        """A central moment."""
        grid, masses = self.table
        return float(masses @ (grid - masses @ grid) ** power)

    def sd(self) -> float:
        """That of the variable itself, in its own units; NaN if this does not tell it."""
        if self.variable is None or self.endless or not self.complete or len(self.levels) < 2:
            return np.nan
        (_, space, index), (grid, masses) = self.variable, self.table
        with np.errstate(all="ignore"):
            x = space.constrain(grid[:, None] * (np.arange(space.dimension) == index))[0]
            values = np.asarray(x).reshape(len(grid), -1)[:, index]
            return float(np.sqrt(masses @ (values - masses @ values) ** 2))

    def layers(self) -> tuple[Transform, ...]:
        """Those under which the coordinate is a standard normal, which no other follows."""
        quantiles = QuantileMap.of(self.column, *self.table)
        return (self.following, quantiles) if self.following else (quantiles,)

    def warnings(self, trace: Trace | None) -> list[str]:
        """That the target is improper, or that a run's draws miss a tail which matters."""
        if self.endless:
            way = "falls" if self.endless < 0 else "grows"
            return [
                f"The marginal density of {self.label} does not fall off as it {way}, however far "
                "it is followed, so the target is improper or nearly so. Give it a proper prior: "
                "for a scale, a half-normal rather than 1/scale or a flat one."
            ]
        if (
            trace is None
            or self.variable is None
            or self.variable[0] not in trace
            or len(self.levels) < 2
        ):
            return []
        name, space, index = self.variable
        kept = trace[name][:, :: 1 + trace.shape[1] // 1000]
        draws = np.sort(space.unconstrain(kept.reshape(-1, *space.shape))[:, index])
        grid, masses = self.table
        squares = masses * (grid - masses @ grid) ** 2 / self.moment(2)
        slack = _SHIFT * draws.std() if len(draws) else 0.0
        below, above = (draws.searchsorted(grid + e) / max(1, len(draws)) for e in (slack, -slack))
        for way, order, share in ("low", 1, below), ("high", -1, 1 - above):
            expected, variance = masses[::order].cumsum(), squares[::order].cumsum()
            missed = (_UNDERSTATED * share[::order] < expected) & (variance > _NOTICEABLE)
            # A draw is taken to be worth a quarter of an independent one.
            if (missed := missed & (expected * len(draws) > _UNDERSTATED * _EXPECTED)).any():
                return [
                    f"About {expected[missed].max():.1%} of the mass lies at {way} values of "
                    f"{self.label} that the chains hardly reached, so its estimates and those of "
                    "its effects are biased. Write the effects in non-centred form, as the scale "
                    "times standard variables, or give the scale a narrower prior."
                ]
        return []
