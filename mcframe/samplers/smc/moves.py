"""The moves that particles make on a continuous space when no kernel is given."""

from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.adaptation.adapter import parameters_of, with_parameters
from mcframe.adaptation.adaptive import AdaptiveKernel, Plan
from mcframe.adaptation.mixture.move_shares import MoveShares
from mcframe.core.kernel import Kernel
from mcframe.core.state import State
from mcframe.core.target import Target
from mcframe.core.trace import Trace
from mcframe.core.types import Array
from mcframe.evaluation.views import View
from mcframe.kernels.metropolis_hastings import MetropolisHastings
from mcframe.mode_search import Search
from mcframe.proposals.pcn.crank_nicolson import CrankNicolson
from mcframe.proposals.pcn.fitted_mixture import FittedMixture
from mcframe.statistics import covariance_factors as roots
from mcframe.statistics.mixtures.cluster_tree import fit_cloud
from mcframe.statistics.mixtures.student import StudentMixture

_TRIAL = 256  # particles on which the size of the moves is tried
_SHARE, _FREEDOM = 0.25, 10  # of the parts at modes: their weight beside the fit's, and their tails


@attrs.frozen(eq=False)
class FittedMoves(AdaptiveKernel):
    """Crank-Nicolson steps about a mixture fitted to the particles, and leaps between its parts.

    It needs no window of steps to tune on: it asks to be prepared again at every stage.

    A mode that is narrower than the others holds next to no mass until the power is nearly 1, so
    tempering alone loses it. The mixture therefore has a part at each of the posterior's `modes`
    that the particles have not found.
    """

    modes: StudentMixture | None = None
    kernel: Kernel = attrs.field(factory=lambda: MetropolisHastings(CrankNicolson()))

    unconstrained = True
    reversible = True

    @classmethod
    def after(cls, search: Search | None) -> "FittedMoves":
        """The moves that know of the modes which a search has found."""
        return cls(search.mixture(_FREEDOM) if search and search.has_top else None)

    def step(self, rng: Generator, target: Target, state: State) -> State:
        return self.kernel.step(rng, target, state)

    def prepare_chains(self, rng: Generator, view: View, position: Array) -> tuple[Kernel, Array]:
        fit = fit_cloud(position, effective=len(position) / 2)
        if self.modes is not None:
            fit = _joined(fit, self.modes.widened(np.sqrt(view.temperature)), position.std(axis=0))
        before = parameters_of(self.kernel) or FittedMixture.untuned(position.shape[1])
        some = position[:: max(1, len(position) // _TRIAL)]
        levels = view.log_density(some)[:, None]
        tried = MoveShares().tried(rng, view, attrs.evolve(before, fit=fit), some[:, None], levels)
        return attrs.evolve(self, kernel=with_parameters(self.kernel, tried)), position

    def plan_burn_in(self, view: View, elapsed: int) -> Plan:
        return Plan(tunes=False, again=True)

    def report_run(self, trace: Trace | None) -> tuple[dict[str, Any], list[str]]:
        return {"kernel": "MetropolisHastings(CrankNicolson)"}, []


def _joined(fit: StudentMixture, modes: StudentMixture, spread: Array) -> StudentMixture:
    """The fit, and each of the modes' parts to which it gives far less density than that would."""
    # Until a mode is narrower than the whole cloud, it is the prior that shapes it.
    narrow = [(roots.marginal_sd(root) < 2 * spread).all() for root in modes.roots]
    own = modes.log_constants[: modes.size] + np.log(_SHARE / 2)
    rows = np.flatnonzero(narrow & (fit.log_density(modes.centres) < own))
    if not len(rows):
        return fit
    return StudentMixture.of(
        [*fit.weights, *_SHARE * modes.weights[rows] / modes.weights[rows].sum()],
        [*fit.centres, *modes.centres[rows]],
        [*fit.roots, *modes.roots[rows]],
        [*fit.freedom[: fit.size], *modes.freedom[rows]],
    )
