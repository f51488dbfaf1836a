"""The default where there is no gradient: pCN steps about a mixture fitted to the chains.

If the fit stays poor, part of the evaluations goes to slice sweeps, which need no fit.
"""

from typing import Any, Self

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.adaptation import stationarity
from mcframe.adaptation.adaptive import Plan
from mcframe.core.kernel import Kernel
from mcframe.core.state import Window
from mcframe.core.target import Target
from mcframe.core.trace import Trace
from mcframe.core.types import Array
from mcframe.evaluation.views import View
from mcframe.kernels.composite.delegate import Delegate
from mcframe.kernels.composite.mixture import Mixture
from mcframe.kernels.metropolis_hastings import MetropolisHastings
from mcframe.kernels.slice.slice import Slice
from mcframe.proposals.pcn.fitted_mixture import Fitted
from mcframe.proposals.pcn.move_shares import CLOSE, FAIR, POOR
from mcframe.proposals.pcn.tail_checks import longest_move
from mcframe.statistics import covariance_factors as roots
from mcframe.statistics.mixtures.student import StudentMixture

CHAINS = 64
_FEWEST_CHAINS = 32  # whose first window can show a fit's faults; with fewer, windows are longer
_FIRST_WINDOW, _LONGEST_WINDOW, _LAST_WINDOW = 8, 256, 2  # steps
_LONGEST_FITTING = 4000  # steps
_MOST_FITTING = 400_000  # evaluations: a run that is hopeless should soon be told so
# Effective draws of each chain in burn-in. A few suffice where a plain fit is close, or fair.
# Otherwise the chains need time to reach into the tails.
_IF_CLOSE, _IF_FAIR, _OTHERWISE = 3, 8, 24
_GAIN = 1.2  # in efficiency from one window to the next, which shows that fitting still pays
_BEFORE_SLICES = 50  # steps that a fit has in which to become better than poor
_SLICE_COST = 8  # batches for each coordinate of a sweep, about
_RUNAWAY = 1e10  # growth of the fit since the start, which only an improper target shows


def chains_for_goal(goal: float | None) -> int:
    """About √goal chains, so that each has as many effective draws as there are chains.

    More chains share the cost of a step; fewer need less burn-in, and make R-hat easier to meet.
    """
    if goal is None:
        return CHAINS
    return _FEWEST_CHAINS * int(np.clip(round(np.sqrt(goal) / _FEWEST_CHAINS), 1, 4))


@attrs.frozen(eq=False)
class FittedSteps(Delegate):
    """See the module.

    Attributes:
        fitted: The proposal.
        chains: How many there are.
        first_fit: The mixture that it began with.
        spent: The evaluations that its windows have taken.
        end: The step at which burn-in ends, once more fitting would be wasted.
        efficiency: Effective draws for each step in the last window, in the slowest coordinate.
        spread: Each coordinate's mean absolute deviation in the last window.
    """

    fitted: Fitted
    chains: int
    first_fit: StudentMixture
    spent: int = 0
    end: int | None = None
    efficiency: float = 0.0
    spread: Array | float = 0.0

    @classmethod
    def about(
        cls, rng: Generator, view: View, mixture: StudentMixture, position: Array
    ) -> "FittedSteps":
        """The steps to begin with, for chains at `position`."""
        untuned, temperature = Fitted.untuned(mixture.dimension), float(view.temperature)
        reach = longest_move(position[:, None], mixture)
        fitted = attrs.evolve(
            untuned, fit=mixture, temperature=temperature, reach=reach, lockstep=True
        )
        fitted = fitted.tried(rng, view, position[:, None], view.log_density(position)[:, None])
        return cls(MetropolisHastings(fitted), fitted, len(position), mixture)

    def adapt(self, rng: Generator, target: Target, window: Window) -> Self:
        if self.end is not None and window.position.shape[1] < _FIRST_WINDOW:
            return self
        fitted = self.fitted.adapt(rng, target, window)
        spent = window.stats["log_density"].size + np.sum(window.stats.get("1.evaluations", 0))
        tuned = attrs.evolve(self, fitted=fitted, spent=self.spent + int(spent))
        if self.end is None and window.temperature == 1 and not window.final:
            x = window.position
            efficiency = float(stationarity.efficiency(x).min())
            spread = np.abs(x - x.mean(axis=(0, 1))).mean(axis=(0, 1))
            tuned = attrs.evolve(tuned, efficiency=efficiency, spread=spread)
            exhausted = tuned.spent >= _MOST_FITTING or window.elapsed >= self._longest
            if exhausted or tuned.has_learned(window, since=self):
                tuned = attrs.evolve(tuned, end=window.elapsed + _LAST_WINDOW)
            else:
                fitted = fitted.exploring()
        return attrs.evolve(tuned, kernel=self._kernel_for(fitted, window))

    def has_learned(self, window: Window, since: "FittedSteps") -> bool:
        """Whether more fitting would be wasted, after a window that was run with `since`."""
        fitted, log_density = self.fitted, window.stats["log_density"]
        if stationarity.is_unsettled(log_density, fitted.fit.dimension, apart=fitted.fit.size > 1):
            return False
        experience = self.efficiency * window.elapsed / self._slowness
        # A new component is a sign of a curve, along which the fit may yet have to grow.
        plain = fitted.is_plain and fitted.fit.size == self.first_fit.size
        if plain and fitted.rate >= FAIR:
            return experience >= (_IF_CLOSE if fitted.rate >= CLOSE else _IF_FAIR)
        # Chains that are still finding a tail spread by more than three standard errors.
        noise = np.sqrt(2 / (1 + self.efficiency * log_density.size))
        spreading = np.any(self.spread > (1 + 3 * noise) * since.spread)
        improving = fitted.rate < FAIR and self.efficiency > _GAIN * since.efficiency
        return bool(experience >= _OTHERWISE and not spreading and not improving)

    def _kernel_for(self, fitted: Fitted, window: Window) -> Kernel:
        """pCN steps and, if the fit stays poor, slice sweeps at up to the same cost."""
        kernel, widths = MetropolisHastings(fitted), _slice_widths(fitted.fit)
        if fitted.rate >= POOR or window.elapsed < _BEFORE_SLICES:
            return kernel
        # On an improper target a slice has no end.
        grown = np.any(widths > _RUNAWAY * _slice_widths(self.first_fit))
        if grown or stationarity.is_climbing(window.stats["log_density"], len(widths)):
            return kernel
        return Mixture([kernel, Slice(width=widths)], [_SLICE_COST * len(widths), 1])

    @property
    def _slowness(self) -> int:
        return -(-_FEWEST_CHAINS // self.chains)

    @property
    def _longest(self) -> int:
        return _LONGEST_FITTING * self._slowness

    def plan_burn_in(self, view: View, elapsed: int) -> Plan:
        return Plan(
            chains=self.chains,
            burn_in=self.end or 2 * self._longest,
            window=min(elapsed + _FIRST_WINDOW * self._slowness, _LONGEST_WINDOW * self._slowness),
        )

    def report_run(self, trace: Trace | None) -> tuple[dict[str, Any], list[str]]:
        sliced = " and Slice" * isinstance(self.kernel, Mixture)
        return {
            "kernel": f"MetropolisHastings(CrankNicolson){sliced}",
            "components": self.fitted.fit.size,
            "independent_share": self.fitted.shares.independent,
            "independent_acceptance": self.fitted.rate,
        }, []


def _slice_widths(fit: StudentMixture) -> Array:
    """Three sds of each coordinate given the others, which is what a slice along it spans."""
    return np.asarray(3 / roots.marginal_sd(fit.inverses[np.argmax(fit.weights)]))
