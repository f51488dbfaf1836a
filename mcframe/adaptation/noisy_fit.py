"""Tuning `PseudoMarginalMoves` from the chains' positions, and never from their estimates."""

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.adaptation import equilibrium
from mcframe.adaptation.adapter import Adapter, Tuning
from mcframe.adaptation.noise_ceiling import acceptance_ceiling
from mcframe.adaptation.step_size import walk_factor
from mcframe.adaptation.stuck_chains import kept_chains
from mcframe.core.state import Window
from mcframe.core.types import Array
from mcframe.evaluation.views import View
from mcframe.kernels.pseudo_marginal.fitted_moves import (
    CRANK_NICOLSON,
    WALK,
    PseudoMarginalMoves,
)
from mcframe.statistics.mixtures.student import StudentMixture
from mcframe.statistics.mixtures.student_fit import grown, refit

_MOST_POINTS = 4096  # that a fit is made from
_ROUNDS = 3  # of expectation-maximisation, after each window


@attrs.frozen(kw_only=True)
class NoisyFit(Adapter):
    """Fits the mixture to a window's draws, and sizes and shares the moves by how they fared.

    Each move's share follows the square of its mean squared jump (Pasarica and Gelman 2010), which
    needs no knowledge of the noise. The two local moves are sized to a share of the acceptance rate
    that the noise allows: see `acceptance_ceiling`.

    Args:
        acceptance: That share.
        least_shares: Of each move. The walk's is the largest, as it alone leads chains into a tail
            that the fit has missed, and out again.
        freedom_per_dimension: Caps the fit's degrees of freedom. Heavy tails lead chains to mass
            that it has missed, and on a Gaussian such a cap costs the same in any dimension.
        most_components: Of the mixture.
        draws_per_dimension: Burn-in goes on until a window holds so many effective draws for each
            dimension, times the square of the number of components. A target that needs many is
            curved, and chains are slow to find the ends of its curves.
    """

    acceptance: float = 0.35
    least_shares: tuple[float, float, float] = (0.05, 0.05, 0.2)
    freedom_per_dimension: float = 3
    most_components: int = 8
    draws_per_dimension: float = 20

    def begin(self, rng: Generator, view: View, tuning: Tuning, window: Window) -> Tuning:
        x = window.position[kept_chains(window, rescue=True)]
        spread = x.std(axis=(0, 1))
        spread = np.where((spread > 0) & (spread < np.inf), spread, 1.0)
        first = StudentMixture.of([1], [x.mean(axis=(0, 1))], [spread], self._freedom(len(spread)))
        step = 2.4 / np.sqrt(first.dimension)
        fit = self._refitted(first, window)[0]
        return tuning.changed(
            kernel=PseudoMarginalMoves(fit, pcn_step=min(0.8, step), walk_step=step)
        )

    def adapt(self, rng: Generator, view: View, tuning: Tuning, window: Window) -> Tuning:
        kernel = tuning.kernel
        assert isinstance(kernel, PseudoMarginalMoves)
        assert kernel.fit is not None
        fit, effective = self._refitted(kernel.fit, window)
        goal = self.acceptance * acceptance_ceiling(view, window)

        def resized(step: float, move: int) -> float:
            accepted = window.stats["accepted"][window.stats["move"] == move]
            return float(step * walk_factor(accepted, goal, least=0.3, most=2))

        tuned = PseudoMarginalMoves(
            fit,
            self._shares(window),
            min(1.0, resized(kernel.pcn_step, CRANK_NICOLSON)),
            resized(kernel.walk_step, WALK),
        )
        few = effective < self.draws_per_dimension * fit.dimension * fit.size**2
        return tuning.changed(kernel=tuned, unsettled=few)

    def _refitted(self, fit: StudentMixture, window: Window) -> tuple[StudentMixture, float]:
        """The fit to the chains that are not far below the rest, and their effective draws."""
        position = window.position[kept_chains(window, rescue=True)]
        chains, steps, dimension = position.shape
        # Long stays make the lag-1 estimate about twice too hopeful.
        effective = chains * (1 + steps * float(equilibrium.efficiency(position).min()) / 2)
        x = equilibrium.spread_out(position, _MOST_POINTS)
        for _ in range(_ROUNDS):
            fit = refit(fit, x.reshape(-1, dimension), effective, self._freedom(dimension))
        fit = grown(
            fit,
            x,
            effective,
            self._freedom(dimension),
            most_components=self.most_components,
            draws_per_component=5 * dimension,
        )
        return fit, effective

    def _freedom(self, dimension: int) -> float:
        return self.freedom_per_dimension * max(2, dimension)

    def _shares(self, window: Window) -> tuple[float, ...]:
        z = window.position / (window.position.std(axis=(0, 1)) + np.finfo(float).tiny)
        # A jump across the whole target is as good as a longer one.
        jumps: Array = np.minimum(np.diff(z, axis=1) ** 2, 4).mean(axis=2).ravel()
        kinds = window.stats["move"][:, 1:].ravel().astype(int)
        mean = np.bincount(kinds, jumps, 3) / np.maximum(np.bincount(kinds, minlength=3), 1)
        merit = np.nan_to_num(mean) ** 2 + np.finfo(float).tiny
        least = np.array(self.least_shares)
        return tuple((least + (1 - least.sum()) * merit / merit.sum()).tolist())
