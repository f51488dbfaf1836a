"""The default where there is no gradient: pCN steps about a mixture fitted to the chains.

If the fit stays poor, part of the evaluations goes to slice sweeps, which need no fit.
"""

from typing import Any, Self

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.adaptation import stationarity
from mcframe.core.adaptive import Plan
from mcframe.core.kernel import Kernel
from mcframe.core.state import Window
from mcframe.core.target import Target
from mcframe.core.trace import Trace
from mcframe.core.types import Array
from mcframe.core.views import View
from mcframe.kernels.composite.delegate import Delegate
from mcframe.kernels.composite.mixture import Mixture
from mcframe.kernels.metropolis_hastings import MetropolisHastings
from mcframe.kernels.slice.slice import Slice
from mcframe.proposals.pcn.fitted_mixture import CLOSE, FAIR, Fitted
from mcframe.statistics import covariance_factors as roots
from mcframe.statistics.mixtures.student import StudentMixture

CHAINS = 64
_FIRST_WINDOW, _LONGEST_WINDOW, _LAST_WINDOW = 8, 256, 2
_LONGEST_FITTING = 4000
_POOR = 0.25  # the acceptance rate of independent draws below which the fit is not relied on
_WIDEST_SLICE = 1e10  # beyond which the target may be improper, and a slice have no end
_SLICE_COST = 8  # batches for each coordinate of a sweep, about


def chains_for_goal(goal: float | None) -> int:
    """About √goal chains, so that each has as many effective draws as there are chains.

    More chains share the cost of a step; fewer need less burn-in, and make R-hat easier to meet.
    """
    return CHAINS if goal is None else 32 * int(np.clip(round(np.sqrt(goal) / 32), 1, 4))


@attrs.frozen(eq=False)
class FittedSteps(Delegate):
    """See the module.

    Attributes:
        fitted: The proposal.
        slowness: How many times longer than usual tuning takes, for want of chains.
        end: The step at which burn-in ends, once more fitting would be wasted.
        efficiency: Effective draws for each step in the last window, in the slowest coordinate.
        width: Each coordinate's mean absolute deviation in the last window.
    """

    fitted: Fitted
    slowness: int = 1
    end: int | None = None
    efficiency: float = 0.0
    width: Array | float = 0.0

    @classmethod
    def about(
        cls, rng: Generator, view: View, mixture: StudentMixture, position: Array
    ) -> "FittedSteps":
        """The steps to begin with, for chains at `position`."""
        fitted = attrs.evolve(
            Fitted.untuned(mixture.dimension), fit=mixture, temperature=float(view.temperature)
        )
        fitted = fitted.tried(rng, view, position[:, None], view.log_density(position)[:, None])
        return cls(MetropolisHastings(fitted), fitted, min(32, -(-CHAINS // len(position))))

    def adapt(self, rng: Generator, target: Target, window: Window) -> Self:
        if self.end is not None and window.position.shape[1] < _FIRST_WINDOW:
            return self
        fitted = self.fitted.adapt(rng, target, window)
        tuned = attrs.evolve(self, fitted=fitted, kernel=_fitted_kernel(fitted, window))
        if self.end is not None or window.temperature != 1 or window.final:
            return tuned
        score = float(stationarity.efficiency(window.position).min())
        width = np.abs(window.position - window.position.mean(axis=(0, 1))).mean(axis=(0, 1))
        steps = window.elapsed / self.slowness
        spreading = not fitted.is_plain and np.max(width / (self.width + 1e-300)) > 1.12
        done = steps >= _LONGEST_FITTING or (
            not spreading and _is_done(fitted, window, steps, score, self.efficiency)
        )
        end = window.elapsed + _LAST_WINDOW if done else None
        return attrs.evolve(tuned, efficiency=score, width=width, end=end)

    def plan_burn_in(self, view: View, elapsed: int) -> Plan:
        return Plan(
            chains=CHAINS,
            burn_in=self.end or 2 * self.slowness * _LONGEST_FITTING,
            window=min(elapsed + _FIRST_WINDOW * self.slowness, _LONGEST_WINDOW * self.slowness),
        )

    def report_run(self, trace: Trace | None) -> tuple[dict[str, Any], list[str]]:
        sliced = " and Slice" * isinstance(self.kernel, Mixture)
        return {
            "kernel": f"MetropolisHastings(CrankNicolson){sliced}",
            "components": self.fitted.fit.size,
            "independent_share": self.fitted.leaps,
            "independent_acceptance": self.fitted.rate,
        }, []


def _is_done(fitted: Fitted, window: Window, steps: float, score: float, last_score: float) -> bool:
    """Whether more fitting would be wasted."""
    if stationarity.is_unsettled(
        window.stats["log_density"], fitted.fit.dimension, apart=fitted.fit.size > 1
    ):
        return False
    if fitted.rate >= FAIR and score > (0.35 if steps < 24 else 0.2):
        # Skew or heavy tails need a longer look, as the chains take time to reach into them.
        return steps >= ((8 if fitted.rate >= CLOSE else 24) if fitted.is_plain else 100)
    return steps >= 100 and steps * score >= 20 and score < 1.2 * last_score


def _fitted_kernel(fitted: Fitted, window: Window) -> Kernel:
    """Crank-Nicolson steps and, if the fit is poor, slice sweeps at up to the same cost."""
    kernel, fit = MetropolisHastings(fitted), fitted.fit
    if fitted.rate >= _POOR or window.elapsed < 50:
        return kernel
    # The sd of each coordinate given the others, which is what a slice along it spans.
    widths = 3 / roots.marginal_sd(fit.inverses[np.argmax(fit.weights)])
    if widths.max() > _WIDEST_SLICE:
        return kernel
    return Mixture([kernel, Slice(width=widths)], [_SLICE_COST * fit.dimension, 1])
