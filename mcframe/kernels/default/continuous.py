"""The default kernel on continuous spaces: it picks and tunes public kernels, by counts alone.

1. It finds the modes, and starts the chains about them.
2. It takes pCN steps about a mixture that it fits to the chains.
3. If those are inefficient and the target has a gradient, it takes HMC steps instead.
"""

from typing import Any, Self

import attrs
from numpy.random import Generator

from mcframe.adaptation.transforms.linear import Linear
from mcframe.core import adaptive
from mcframe.core.adaptive import Plan
from mcframe.core.kernel import Kernel
from mcframe.core.state import Window
from mcframe.core.target import Target
from mcframe.core.trace import Trace
from mcframe.core.types import Points
from mcframe.core.views import View, as_view
from mcframe.kernels.composite.delegate import Delegate
from mcframe.kernels.default.fitted_steps import CHAINS, FittedSteps
from mcframe.kernels.hmc.hamiltonian import SharedLength
from mcframe.kernels.hmc.tuning import TunedGradient
from mcframe.kernels.metropolis_hastings import MetropolisHastings
from mcframe.mode_search import Search, search_modes
from mcframe.proposals.pcn.crank_nicolson import CrankNicolson
from mcframe.proposals.pcn.fitted_mixture import CLOSE

_POOR = 0.15  # effective draws for each evaluation, which HMC should beat


@attrs.frozen(eq=False)
class Automatic(Delegate):
    """See the module.

    Attributes:
        search: What the search for modes found, once it has run.
        since: The step of burn-in at which `kernel` took over.
    """

    kernel: Kernel = attrs.field(factory=lambda: MetropolisHastings(CrankNicolson()))
    search: Search | None = None
    since: int = 0

    lockstep = True

    def prepare_chains(self, rng: Generator, view: View, position: Points) -> tuple[Kernel, Points]:
        if not view.whole:
            return self, position
        search = search_modes(rng, view, position)
        position = search.scatter(rng, view, len(position))
        return Automatic(FittedSteps.about(rng, view, search.mixture(), position), search), position

    def adapt(self, rng: Generator, target: Target, window: Window) -> Self:
        view, own = (
            as_view(target),
            attrs.evolve(window, elapsed=max(0, window.elapsed - self.since)),
        )
        kernel = adaptive.adapted(rng, self.kernel, view, own)
        if (
            isinstance(kernel, FittedSteps)
            and view.has_gradient
            and not window.final
            and window.temperature == 1
            and window.elapsed >= 24
            and kernel.efficiency < _POOR
            and kernel.fitted.rate < CLOSE
        ):
            fit = kernel.fitted.fit
            gradient = TunedGradient("Hamiltonian", SharedLength(), 0.85, single_mode=fit.size == 1)
            mass = Linear.of(fit.centres[0], fit.roots[0])
            kernel = gradient.with_mass(rng, view, window.position[:, -1], mass)
            return attrs.evolve(self, kernel=kernel, since=window.elapsed)
        return attrs.evolve(self, kernel=kernel)

    def plan_burn_in(self, view: View, elapsed: int) -> Plan:
        if self.search is None:
            return Plan(chains=CHAINS)
        plan = super().plan_burn_in(view, max(0, elapsed - self.since))
        # A chain in a wide, low mode would pass for a straggler.
        alone = len(self.search.modes) == 1
        return attrs.evolve(plan, burn_in=self.since + plan.burn_in, rescue=alone)

    def report_run(self, trace: Trace | None) -> tuple[dict[str, Any], list[str]]:
        choices, warnings = super().report_run(trace)
        if self.search is None:
            return choices, warnings
        return {**choices, **self.search.info()}, warnings + self.search.warnings()
