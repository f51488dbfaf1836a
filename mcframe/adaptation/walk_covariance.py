"""The size and the shape of a random walk's steps."""

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.adaptation.adapter import (
    Adapter,
    Tuning,
    current_parameters,
    parameters_of,
    with_parameters,
)
from mcframe.adaptation.first_scales import first_scales, scales_of_starts
from mcframe.adaptation.noise_ceiling import acceptance_ceiling
from mcframe.adaptation.step_size import walk_factor
from mcframe.adaptation.stuck_chains import kept_chains
from mcframe.core.state import Window
from mcframe.core.types import Array
from mcframe.evaluation.beneath import is_noisy
from mcframe.evaluation.views import View
from mcframe.proposals.walk_shape import WalkShape
from mcframe.statistics import covariance_factors as roots


@attrs.frozen(kw_only=True)
class WalkCovariance(Adapter):
    """Tunes `RandomWalk`: the shape to the draws' covariance, and the size to an acceptance rate.

    This is adaptive Metropolis (Haario, Saksman and Tamminen 2001). The first window only finds
    each coordinate's order of magnitude, if a scale of 1 is far out.

    Args:
        acceptance: The rate to tune for. By default the best for a Gaussian, which falls from 0.44
            in one dimension to 0.234 in many (Gelman, Roberts and Gilks 1996). For a
            `NoisyPosterior` it is a share of the rate that the noise allows.
        tolerance: A larger change than this in the log of a step's size prolongs burn-in.
        fewest_moves: The accepted moves from which a window shows a shape.
    """

    acceptance: float | None = None
    tolerance: float = 0.4
    fewest_moves: int = 10

    def adapt(self, rng: Generator, view: View, tuning: Tuning, window: Window) -> Tuning:
        dimension = window.position.shape[2]
        walk = current_parameters(self, tuning, dimension, WalkShape)
        if parameters_of(tuning.kernel) is None:
            last = window.position[:, -1]
            scales = scales_of_starts(last) if is_noisy(view) else first_scales(view, last)
            if np.any(scales != 1):
                return tuning.changed(
                    kernel=with_parameters(tuning.kernel, WalkShape(walk.factor * scales))
                )
        tuned, change = self.fitted(walk, window, ceiling=acceptance_ceiling(view, window))
        kernel = with_parameters(tuning.kernel, tuned)
        return tuning.changed(kernel=kernel, unsettled=change > self.tolerance)

    def fitted(
        self, walk: WalkShape, window: Window, *, ceiling: float = 1.0
    ) -> tuple[WalkShape, float]:
        """The walk that a window calls for, and the largest change in the log of a step's size.

        `ceiling` is the acceptance rate of a step of no length, which is below 1 if there is noise.
        """
        kept = kept_chains(window, rescue=True)
        accepted, dimension = window.stats["accepted"][kept], len(walk.factor)
        shape = self._reshaping(walk.factor, window.position[kept], accepted)
        size = walk_factor(accepted, ceiling * (self.acceptance or 0.234 + 0.21 / dimension))
        factor = size * walk.factor @ shape
        # On an improper target, tuning would grow the steps until they overflow.
        if not np.all(((sd := roots.marginal_sd(factor)) > 0) & (sd < np.inf)):
            return walk, 0.0
        cooling = window.temperature != 1 and not window.final
        spread = 2 * window.position.std(axis=(0, 1)) if cooling else None
        return WalkShape(factor, spread), float(np.abs(np.log(size * np.diag(shape))).max())

    def _reshaping(self, factor: Array, position: Array, accepted: Array) -> Array:
        """The factor that turns the walk's shape toward the draws', at the same acceptance rate."""
        dimension = len(factor)
        chains, steps = accepted.shape
        draws = position[:, :: -max(1, steps // 64)].reshape(-1, dimension)
        sd = roots.marginal_sd(factor)[:, None]
        white = np.linalg.solve(factor / sd, (draws - draws.mean(axis=0)).T / sd)
        covariance = white @ white.T / len(draws)
        variances = np.diag(covariance)
        if np.sum(accepted) < self.fewest_moves or not np.all(
            (variances > 0) & np.isfinite(variances)
        ):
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
