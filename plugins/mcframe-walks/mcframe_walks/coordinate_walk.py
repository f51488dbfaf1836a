"""A kernel that tunes itself, through mcframe's public names alone."""

from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

import mcframe as mc

_GOAL = 0.44  # the best acceptance rate in one dimension
_WINDOW, _SETTLING, _LONGEST_BURN_IN = 10, 100, 5000


@attrs.frozen(eq=False)
class CoordinateWalk(mc.AdaptiveKernel):
    """Adaptive Metropolis-within-Gibbs (Roberts and Rosenthal 2009): a walk in each coordinate.

    Attributes:
        scales: The sd of a step: one for all coordinates, or one for each.
        burn_in: How long it needs. It grows for as long as the scales are far off.
    """

    scales: Any = 1.0
    burn_in: int = _SETTLING

    unconstrained = True

    def step(self, rng: np.random.Generator, target: mc.Target, state: mc.State) -> mc.State:
        x, here = state.position, state.log_density
        noise, moved = self.scales * rng.standard_normal(x.shape), np.zeros(x.shape, bool)
        for column in range(x.shape[1]):
            y = x.copy()
            y[:, column] += noise[:, column]
            there = target.log_density(y)
            moved[:, column] = taken = rng.standard_exponential(len(x)) > here - there
            x, here = np.where(taken[:, None], y, x), np.where(taken, there, here)
        return mc.State(x, here, {"moved": moved, "accepted": moved.mean(axis=1)})

    def adapt(self, rng: np.random.Generator, target: mc.Target, window: mc.Window) -> mc.Kernel:
        # On a Gaussian, the rate is (2 / π) arctan(2 sd / scale).
        rates = window.stats["moved"].mean(axis=(0, 1)).clip(0.02, 0.98)
        factors = np.tan(np.pi / 2 * rates) / np.tan(np.pi / 2 * _GOAL)
        far_off = np.abs(np.log(factors)).max() > 1
        burn_in = min(window.elapsed + _SETTLING, _LONGEST_BURN_IN) if far_off else 0
        return CoordinateWalk(self.scales * factors, max(self.burn_in, burn_in))

    def prepare_chains(
        self, rng: np.random.Generator, view: mc.View, position: NDArray[np.float64]
    ) -> tuple[mc.Kernel, NDArray[np.float64]]:
        spread = position.std(axis=0)
        return attrs.evolve(self, scales=np.where(spread > 0, spread, self.scales)), position

    def plan_burn_in(self, view: mc.View, elapsed: int) -> mc.Plan:
        return mc.Plan(chains=16, burn_in=self.burn_in, window=_WINDOW)

    def report_run(self, trace: mc.Trace | None) -> tuple[dict[str, Any], list[str]]:
        untuned = "CoordinateWalk's scales never settled. Check that the target is proper."
        choices = {"kernel": "CoordinateWalk", "scales": np.asarray(self.scales)}
        return choices, [untuned] if self.burn_in == _LONGEST_BURN_IN else []
