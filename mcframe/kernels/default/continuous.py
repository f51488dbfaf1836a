"""The default kernel on continuous spaces. It chooses by counts alone, and never by the clock.

1. It searches for modes, and starts the chains about them.
2. It takes pCN steps about a mixture that it fits to the chains, for as long as those do well.
3. Otherwise, with a gradient and no wall in the way, it takes HMC steps in learned coordinates.
4. Failing that, it looks for funnels, and goes on with pCN steps in coordinates that have none.
"""

from typing import Any, Self

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.adaptation import adaptive
from mcframe.adaptation.adaptive import Plan
from mcframe.core.kernel import Kernel
from mcframe.core.state import Window
from mcframe.core.target import Target
from mcframe.core.trace import Trace
from mcframe.core.types import Array
from mcframe.evaluation.views import View, as_view
from mcframe.kernels.composite.cycle import Cycle
from mcframe.kernels.composite.delegate import Delegate
from mcframe.kernels.default.fitted_steps import FittedSteps, chains_for_goal
from mcframe.kernels.hmc.hamiltonian import SharedLength
from mcframe.kernels.hmc.tuning import TunedGradient, chains_for
from mcframe.kernels.metropolis_hastings import MetropolisHastings
from mcframe.kernels.reparameterized import InCoordinates
from mcframe.mode_search import Search, revise, search_modes
from mcframe.proposals.pcn.crank_nicolson import CrankNicolson
from mcframe.statistics.mixtures.student import StudentMixture
from mcframe.transforms.linear import Linear
from mcframe.transforms.transform import Composed, Transformed

_ACCEPTANCE = 0.85  # of HMC: above the usual 0.8, for a margin against divergences
_USUAL_GOAL, _LEAST_EFFORT = 4000, 1 / 4
_CLOSE_FIT = 0.85  # the acceptance rate of independent draws, at which HMC could do no better
_POOR = 0.15  # effective draws for each evaluation, below which other steps are tried
_FAIR_TRIAL = 24  # steps of pCN before they are judged
_FITTED_UP_TO = 200  # dimensions; a fit, or finding funnels with no gradient, costs their square
# A trajectory that ends beyond a wall is rejected however fine its steps. Above this share of them,
# tuning can reach `_ACCEPTANCE` only by steps so fine that trajectories go nowhere.
_WALLED = (1 - _ACCEPTANCE) / 2
_JUMPS = 4  # from each chain, to measure that share


def _is_walled(view: View, position: Array) -> bool:
    """Whether jumps as long as a trajectory often leave the support, where pCN could serve."""
    if not view.has_gradient or view.space.dimension > _FITTED_UP_TO:
        return False
    others = [np.roll(position, shift + 1, axis=0) for shift in range(_JUMPS)]
    with view.probing():
        ends = [view.log_density(position + (position - each) / np.sqrt(2)) for each in others]
    return bool(np.mean(np.isneginf(ends)) > _WALLED)


@attrs.frozen(eq=False)
class Automatic(Delegate):
    """See the module.

    Attributes:
        goal: The effective draws that the run is asked for, if it is.
        search: What the search for modes found, once it has run.
        outdated: Whether the chains have since led the search to modes that `kernel` knows not of.
        walled: Whether the mass leans on a wall of -inf that the space does not declare.
        since: The step of burn-in at which `kernel` took over.
        review: The step at which pCN steps are next judged.
    """

    kernel: Kernel = attrs.field(factory=lambda: MetropolisHastings(CrankNicolson()))
    goal: float | None = None
    search: Search | None = None
    outdated: bool = False
    walled: bool = False
    since: int = 0
    review: int = _FAIR_TRIAL

    lockstep = True

    def prepare_chains(self, rng: Generator, view: View, position: Array) -> tuple[Kernel, Array]:
        if not view.whole:
            return self, position
        search = self.search
        if search is None or not self.outdated:
            search = search_modes(rng, view, position, effort=self._effort)
        position = search.scatter(rng, view, len(position))
        walled, review = _is_walled(view, position), _FAIR_TRIAL * search.has_top
        found = Automatic(goal=self.goal, search=search, walled=walled, review=review)
        forced = walled or not view.has_gradient or (search.has_top and len(search.modes) > 1)
        if forced or (search.has_top and view.space.dimension <= _FITTED_UP_TO):
            steps = FittedSteps.about(rng, view, search.mixture(), position)
            if forced or steps.fitted.rate >= _CLOSE_FIT:
                return attrs.evolve(found, kernel=steps), position
        return attrs.evolve(found, kernel=self._hamiltonian(rng, view, position, search)), position

    def adapt(self, rng: Generator, target: Target, window: Window) -> Self:
        search = known = self.search
        if known is not None:
            last = window.position[:, -1], window.stats["log_density"][:, -1]
            search = revise(rng, as_view(target), known, *last)
            if search.modes is not known.modes:
                return attrs.evolve(self, search=search, outdated=True)
        return attrs.evolve(self._tuned(rng, target, window), search=search)

    def _tuned(self, rng: Generator, target: Target, window: Window) -> Self:
        view, elapsed = as_view(target), max(0, window.elapsed - self.since)
        steps = adaptive.adapted(rng, self.kernel, view, attrs.evolve(window, elapsed=elapsed))
        due = window.elapsed >= self.review and window.temperature == 1 and not window.final
        # A small goal does not repay a new start. Chains yet to enter a neck look efficient.
        enough = _POOR * self._effort**2 if self.search is None or self.search.has_top else np.inf
        sloped = view.has_gradient and not self.walled
        if sloped and self._is_unimodal:
            enough = _CLOSE_FIT / 2
        if not (due and isinstance(steps, FittedSteps) and steps.efficiency < enough):
            return attrs.evolve(self, kernel=steps)
        if sloped:
            assert self.search is not None
            kernel = self._hamiltonian(rng, view, window.position[:, -1], self.search)
            # Only independent draws from the mixture cross between modes.
            kernel = kernel if self._is_unimodal else Cycle([kernel, steps])
        elif (kernel := self._without_funnels(rng, view, window)) is None:
            return attrs.evolve(self, kernel=steps, review=4 * window.elapsed)
        return attrs.evolve(self, kernel=kernel, since=window.elapsed)

    def _hamiltonian(self, rng: Generator, view: View, position: Array, search: Search) -> Any:
        """HMC, to begin with in the coordinates that whiten the heaviest mode."""
        mode, alone = search.modes[0], len(search.modes) == 1
        untuned = TunedGradient(
            "Hamiltonian", SharedLength(), _ACCEPTANCE, learns_mass=False, single_mode=alone
        )
        transform = Composed((Linear.of(mode.centre, mode.root),))
        white, identity = Transformed(view, transform), Linear.identity(position.shape[1])
        tried = untuned.with_mass(rng, white, white.inward(position), identity)
        return InCoordinates(tried, untuned, transform, rescue=alone)

    def _without_funnels(self, rng: Generator, view: View, window: Window) -> Any:
        """pCN steps in coordinates with no funnel, or None if none is found."""
        if view.space.dimension > _FITTED_UP_TO or not self._is_unimodal:
            return None
        learned = InCoordinates(self.kernel, self.kernel, rescue=True).relearned(rng, view, window)
        if not len(learned.scales):
            return None
        white = Transformed(view, learned.transform)
        z = white.inward(window.position[:, -1])
        # With no funnel there is a top, and independence proposals take the chains to it.
        mixture = search_modes(rng, white, z, effort=_LEAST_EFFORT).mixture()
        standard = StudentMixture.of([1], 0 * z[:1], [np.ones(z.shape[1])], 4 * z.shape[1])
        with view.probing():
            steps = FittedSteps.about(rng, white, mixture, z)
            normal = FittedSteps.about(rng, white, standard, z)
        return attrs.evolve(learned, kernel=steps, untuned=normal, burn_in=0, since=0, sought=0)

    @property
    def _effort(self) -> float:
        return float(np.clip((self.goal or _USUAL_GOAL) / _USUAL_GOAL, _LEAST_EFFORT, 1))

    @property
    def _is_unimodal(self) -> bool:
        return self.search is not None and len(self.search.modes) == 1

    def plan_burn_in(self, view: View, elapsed: int) -> Plan:
        if self.search is None:
            most = chains_for(view.space.dimension) if view.has_gradient and self.goal else np.inf
            return Plan(chains=int(min(most, chains_for_goal(self.goal))))
        plan = super().plan_burn_in(view, max(0, elapsed - self.since))
        # A chain in a wide, low mode would pass for a straggler.
        plan = attrs.evolve(plan, rescue=self._is_unimodal, again=self.outdated)
        return attrs.evolve(plan, burn_in=self.since + plan.burn_in)

    def report_run(self, trace: Trace | None) -> tuple[dict[str, Any], list[str]]:
        choices, warnings = super().report_run(trace)
        if self.search is None:
            return choices, warnings
        return {**choices, **self.search.info()}, warnings + self.search.warnings()
