"""A random walk that learns its size and shape in burn-in."""

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.adaptation.adaptive import DEFAULT_BURN_IN, AdaptiveProposal, Plan
from mcframe.adaptation.stationarity import is_climbing
from mcframe.adaptation.step_size import walk_factor
from mcframe.adaptation.stuck_chains import stragglers
from mcframe.core.state import Window
from mcframe.core.target import Target
from mcframe.core.types import Array
from mcframe.evaluation.views import View
from mcframe.inputs.memory import require_memory
from mcframe.statistics import covariance_factors as roots

_HOP_EVERY = 4  # moves, under annealing
_LONGEST_BURN_IN = 20_000
_STEADY = 0.4  # the change in a log step size, within which the loss of efficiency is slight
_FEWEST_MOVES = 10  # accepted, from which a window shows a shape


@attrs.frozen(eq=False)
class TunedWalk(AdaptiveProposal):
    """What `RandomWalk()` becomes: y = x + Lz, with L lower triangular and z standard normal.

    As it cools, such a walk shrinks to the size of one basin. So under annealing, some moves change
    one coordinate instead, by about its `spread` among the chains.
    """

    factor: Array
    burn_in: int = DEFAULT_BURN_IN
    spread: Array | None = None

    unconstrained = True

    @classmethod
    def untuned(cls, dimension: int) -> "TunedWalk":
        """The walk to begin with."""
        what = f"A covariance in {dimension:,} dimensions"
        require_memory(48 * dimension**2, what, "Give RandomWalk a scale, or use a gradient.")
        return cls(np.eye(dimension) / np.sqrt(dimension), max(DEFAULT_BURN_IN, 50 * dimension))

    def propose(self, rng: Generator, x: Array) -> tuple[Array, Array]:
        noise = rng.standard_normal(x.shape)
        step = noise @ self.factor.T
        if self.spread is not None:
            n, dimension = x.shape
            column = rng.integers(_HOP_EVERY * dimension, size=(n, 1))
            step = np.where(
                column < dimension, noise * self.spread * (column == np.arange(dimension)), step
            )
        return x + step, np.zeros(len(x))

    def adapt(self, rng: Generator, target: Target, window: Window) -> "TunedWalk":
        dimension = len(self.factor)
        log_density, accepted = window.stats["log_density"], window.stats["accepted"]
        behind = stragglers(log_density, dimension)
        shape = self._reshaping(window.position[~behind], accepted[~behind])
        # The best rate falls from 0.44 in one dimension to 0.234 (Gelman, Roberts and Gilks 1996).
        size = walk_factor(accepted[~behind], goal=0.234 + 0.21 / dimension)
        factor = size * self.factor @ shape
        # On an improper target, tuning would grow the steps until they overflow.
        if not np.all(((sd := roots.marginal_sd(factor)) > 0) & (sd < np.inf)):
            return self
        change = np.abs(np.log(size * np.diag(shape))).max()
        burn_in = self.burn_in
        if behind.any() or is_climbing(log_density, dimension) or change > _STEADY:
            burn_in = max(burn_in, min(2 * window.elapsed, _LONGEST_BURN_IN))
        cooling = window.temperature != 1 and not window.final
        return TunedWalk(factor, burn_in, 2 * window.position.std(axis=(0, 1)) if cooling else None)

    def _reshaping(self, position: Array, accepted: Array) -> Array:
        """The factor that turns the walk's shape toward the draws', at the same acceptance rate."""
        dimension = len(self.factor)
        chains, steps = accepted.shape
        draws = position[:, :: -max(1, steps // 64)].reshape(-1, dimension)
        sd = roots.marginal_sd(self.factor)[:, None]
        white = np.linalg.solve(self.factor / sd, (draws - draws.mean(axis=0)).T / sd)
        covariance = white @ white.T / len(draws)
        variances = np.diag(covariance)
        if np.sum(accepted) < _FEWEST_MOVES or not np.all((variances > 0) & np.isfinite(variances)):
            return np.eye(dimension)
        # Few independent draws give a noisy shape, so correlations and scales move part way.
        effective = chains - 1 + np.sum(accepted) / (2 * dimension)
        trust = effective / (effective + 2 * dimension)
        correlation = covariance / np.sqrt(np.outer(variances, variances))
        shape = np.linalg.cholesky(trust * correlation + (1 - trust) * np.eye(dimension))
        shape *= variances[:, None] ** (0.5 * effective / (effective + 10))
        # Acceptance depends on the step's mean square, measured against the target's covariance.
        result: Array = shape * np.sqrt(np.sum(np.linalg.inv(shape) ** 2) / dimension)
        return result

    def plan_burn_in(self, view: View, elapsed: int) -> Plan:
        return Plan(burn_in=self.burn_in)

    def report_name(self) -> str:
        return "RandomWalk"
