"""The moves that particles make on a continuous space when no kernel is given."""

from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core import points
from mcframe.core.adaptive import AdaptiveKernel
from mcframe.core.state import State
from mcframe.core.target import Target
from mcframe.core.trace import Trace
from mcframe.core.types import Array
from mcframe.core.views import View, as_view
from mcframe.kernels.metropolis_hastings import accept
from mcframe.mode_search import Mode, search_modes
from mcframe.proposals.pcn.fitted_mixture import Fitted
from mcframe.statistics import covariance_factors as roots
from mcframe.statistics.mixtures.cluster_tree import fit_cloud
from mcframe.statistics.mixtures.student import StudentMixture

_TRIAL = 256  # particles on which the size of the moves is tried
_SEARCHED_UP_TO = 100  # dimensions; a climb costs their square
_NEGLIGIBLE = 8.0  # log mass below the best mode's
_SHARE, _FREEDOM = 0.25, 10  # of the parts at modes: their weight beside the fit's, and their tails


@attrs.frozen(eq=False)
class Parted(State):
    """A state that knows the two terms of its log density, which saves evaluating them again."""

    parts: Array = attrs.field(kw_only=True)  # (n, 2): the prior's, and the powered likelihood's


@attrs.frozen(eq=False)
class FittedMoves(AdaptiveKernel):
    """Crank-Nicolson steps about a mixture fitted to the particles, and leaps between its parts.

    A mode that is narrower than the others holds next to no mass until the power is nearly 1, so
    tempering alone loses it. The posterior's modes are therefore searched for at the start, and
    the mixture has a part at each that the particles have not found.
    """

    proposal: Fitted | None = None
    modes: tuple[Mode, ...] = ()

    unconstrained = True
    reversible = True

    def start(self, rng: Generator, target: Target, position: Array) -> Parted:
        return self.known(position, *as_view(target).log_parts(position))

    @staticmethod
    def known(position: Array, prior: Array, likelihood: Array) -> Parted:
        """The state at points whose log density is known in its two terms."""
        return Parted(position, prior + likelihood, parts=np.column_stack([prior, likelihood]))

    def step(self, rng: Generator, target: Target, state: State) -> Parted:
        assert isinstance(state, Parted)
        proposal = self.proposal or Fitted.untuned(state.position.shape[1])
        y, hastings = proposal.propose(rng, state.position)
        there = self.start(rng, target, y)
        accepted = accept(rng, there.log_density - state.log_density + hastings)
        position = points.select(accepted, y, state.position)
        parts = points.select(accepted, there.parts, state.parts)
        return Parted(position, parts[:, 0] + parts[:, 1], {"accepted": accepted}, parts=parts)

    def aware_of_modes(self, posterior: View, starts: Array) -> "FittedMoves":
        """With the weighty modes that can be climbed to from `starts`."""
        if starts.shape[1] > _SEARCHED_UP_TO:
            return self
        found = search_modes(np.random.default_rng(0), posterior, starts).modes
        modes = tuple(mode for mode in found if mode.log_mass > found[0].log_mass - _NEGLIGIBLE)
        return attrs.evolve(self, modes=modes)

    def fitted_to(self, rng: Generator, view: View, state: State) -> "FittedMoves":
        """The moves for particles that have just been resampled for `view`."""
        x = state.position
        fit = self._with_modes(fit_cloud(x, effective=len(x) / 2), x, float(view.temperature))
        proposal = attrs.evolve(self.proposal or Fitted.untuned(x.shape[1]), fit=fit)
        some = slice(None, None, max(1, len(x) // _TRIAL))
        tried = proposal.tried(rng, view, x[some, None], state.log_density[some, None])
        return attrs.evolve(self, proposal=tried)

    def _with_modes(self, fit: StudentMixture, x: Array, temperature: float) -> StudentMixture:
        """The fit, and a part at each mode to which it gives far less density than that would."""
        centres, scales = [], []
        for mode in self.modes:
            root, centre = mode.root * np.sqrt(temperature), mode.centre[None]
            # Until a mode is narrower than the whole cloud, it is the prior that shapes it.
            if (roots.marginal_sd(root) < 2 * x.std(axis=0)).all():
                own = StudentMixture.of([1], centre, [root], _FREEDOM).log_density(centre)[0]
                if fit.log_density(centre)[0] < own + np.log(_SHARE / len(self.modes) / 2):
                    centres.append(mode.centre)
                    scales.append(root)
        if not (added := len(centres)):
            return fit
        return StudentMixture.of(
            [*fit.weights, *[_SHARE / added] * added],
            [*fit.centres, *centres],
            [*fit.roots, *scales],
            [*fit.freedom[: fit.size], *[_FREEDOM] * added],
        )

    def report_run(self, trace: Trace | None) -> tuple[dict[str, Any], list[str]]:
        return {"kernel": "MetropolisHastings(CrankNicolson)"}, []
