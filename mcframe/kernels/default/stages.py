"""What the default sampler does in burn-in on a continuous space, and why.

First it searches for modes and scatters the chains about them, because no local move would find a
far mode or soon cross a long slope. The cheapest stage comes first, and hands over to one of the
others only when it is seen to do badly:

1. `MixtureStage` fits a mixture of Student t's to the chains, and proposes from it. Most posteriors
   of moderate dimension are fitted closely, and then nearly every evaluation is a fresh draw.
2. `HamiltonianStage` takes over if there is a gradient and the fit is not close. The cost of HMC
   grows slowly with the dimension, and it runs in learned coordinates that have no funnels.
3. `AlternatingStage` takes its place where there are several modes. HMC then takes turns with the
   mixture, because only independent draws cross between modes.
4. `FunnelStage` takes over if HMC cannot and the fit stays poor. It learns those coordinates by
   finite differences, and goes on with a mixture in them.

The kernel is then frozen, so a poor choice costs time and not correctness. Every choice is made
from counts, and none from the clock.
"""

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.adaptation import equilibrium
from mcframe.adaptation.adapter import Tuning, parameters_of, with_parameters
from mcframe.adaptation.coordinates.learned_coordinates import LearnedCoordinates, scales_in
from mcframe.adaptation.mixture.mixture_fit import MixtureFit, starting_from
from mcframe.adaptation.mixture.move_shares import SHORTEST_WINDOW, MoveShares
from mcframe.adaptation.mixture.settling import MixtureSettling
from mcframe.adaptation.mixture.slice_fallback import SliceFallback
from mcframe.adaptation.schedule import BurnInSchedule
from mcframe.adaptation.stage import Stage, kernel_view
from mcframe.adaptation.staged import resumed
from mcframe.adaptation.step_size import StepSize
from mcframe.adaptation.trajectory_length import TrajectoryLength
from mcframe.core.kernel import Kernel
from mcframe.core.state import Window
from mcframe.core.types import Array
from mcframe.evaluation.views import View
from mcframe.kernels.composite.cycle import Cycle
from mcframe.kernels.hmc import gradient_kernel
from mcframe.kernels.hmc.hamiltonian import Hamiltonian
from mcframe.kernels.metropolis_hastings import MetropolisHastings
from mcframe.mode_search import search_modes
from mcframe.proposals.pcn.crank_nicolson import CrankNicolson
from mcframe.proposals.pcn.fitted_mixture import FittedMixture
from mcframe.statistics.mixtures.student import StudentMixture

LEAST_EFFORT = 1 / 4  # of a search for modes
_FITTED_UP_TO = 200  # dimensions; a fit, or finding funnels with no gradient, costs their square
_FAIR_TRIAL = 24  # steps about a mixture before they are judged
_CLOSE_FIT = 0.85  # the acceptance rate of independent draws, at which HMC could do no better
_POOR = 0.15  # effective draws for each step, below which other steps are worth a new start
_ACCEPTANCE = 0.85  # of HMC: above the usual 0.8, for a margin against divergences
_JUMPS = 4  # from each chain, to look for a wall

# Windows double. Fitting goes on until it has settled, or so long that the run is hopeless.
_FITTING = BurnInSchedule(
    shortest=2 * SHORTEST_WINDOW,
    longest=4000,
    growth=4,
    settling=2 * SHORTEST_WINDOW,
    closing=2,
    first_window=SHORTEST_WINDOW,
    window_share=1,
    longest_window=256,
    chains=32,
    evaluations=400_000,
)


def default_stages() -> list[Stage]:
    """The default sampler's stages on a continuous space, to give to `Staged` with `search=1`."""
    pcn, hmc = MetropolisHastings(CrankNicolson()), Hamiltonian(acceptance=_ACCEPTANCE)
    fitting = [MixtureFit(), MoveShares(), MixtureSettling(), SliceFallback()]
    # The learned map ends with a linear layer, so HMC needs no mass matrix of its own.
    leaping = [StepSize(), TrajectoryLength(), gradient_kernel.FORGETTING]
    mixture = MixtureStage(pcn, fitting, schedule=_FITTING)
    hamiltonian = HamiltonianStage(
        hmc, [LearnedCoordinates(every_window=True), *leaping], schedule=gradient_kernel.SCHEDULE
    )
    return [
        mixture,
        hamiltonian,
        AlternatingStage(Cycle([hmc, pcn]), mixture=mixture, hamiltonian=hamiltonian),
        FunnelStage(pcn, [LearnedCoordinates(every_window=False), *fitting], schedule=_FITTING),
    ]


class MixtureStage(Stage):
    """Comes first, unless the dimension is too high for a fit and HMC can start at once."""

    optional = True

    def is_due(self, view: View, tuning: Tuning | None, window: Window) -> bool:
        return True

    def begin(self, rng: Generator, view: View, tuning: Tuning, window: Window) -> Tuning | None:
        too_high = view.space.dimension > _FITTED_UP_TO and not _has_several_peaks(tuning)
        return None if too_high and view.has_gradient else super().begin(rng, view, tuning, window)


class HamiltonianStage(Stage):
    """Takes over from a mixture that is not close, if there is one mode and no wall of `-inf`."""

    optional = True

    def is_due(self, view: View, tuning: Tuning | None, window: Window) -> bool:
        if tuning is None or not view.has_gradient:
            return view.has_gradient
        if window.elapsed:
            return tuning.rescue and _does_badly(tuning, window, _CLOSE_FIT / 2)
        # With no top to the density, as in a funnel, the curvature that the fit began with is moot.
        search, mixture = tuning.search, parameters_of(tuning.kernel)
        if not (search and mixture) or _has_several_peaks(tuning):
            return False
        return not search.has_top or mixture.rate < _CLOSE_FIT

    def begin(self, rng: Generator, view: View, tuning: Tuning, window: Window) -> Tuning | None:
        if view.space.dimension <= _FITTED_UP_TO and _is_walled(view, window.position[:, -1]):
            return None
        return super().begin(rng, view, tuning, window)


@attrs.frozen(eq=False)
class AlternatingStage(Stage):
    """Takes over from a poor mixture with several modes, and lets it take turns with HMC.

    Each of the two goes on being tuned by its own stage.
    """

    mixture: Stage = attrs.field(kw_only=True)
    hamiltonian: Stage = attrs.field(kw_only=True)

    optional = True

    def is_due(self, view: View, tuning: Tuning | None, window: Window) -> bool:
        if tuning is None or tuning.rescue:
            return False
        return view.has_gradient and _does_badly(tuning, window)

    def begin(self, rng: Generator, view: View, tuning: Tuning, window: Window) -> Tuning | None:
        if (leaping := self.hamiltonian.begin(rng, view, tuning, window)) is None:
            return None
        pairs = (self.hamiltonian, leaping), (self.mixture, tuning)
        parts = [resumed(stage, _on_own_clock(each), len(window.position)) for stage, each in pairs]
        return Stage(Cycle(parts)).begin(rng, view, tuning, window)


class FunnelStage(Stage):
    """Takes over from a poor mixture with one mode, if it finds a scale parameter's funnel."""

    optional = True

    def is_due(self, view: View, tuning: Tuning | None, window: Window) -> bool:
        small = view.space.dimension <= _FITTED_UP_TO
        return small and tuning is not None and tuning.rescue and _does_badly(tuning, window)

    def begin(self, rng: Generator, view: View, tuning: Tuning, window: Window) -> Tuning | None:
        fresh = tuning.changed(untuned=self.kernel, began=window.elapsed).restarted(window.elapsed)
        learned = self.adapters[0].adapt(rng, view, fresh, window)
        if not len(scales_in(learned.transform)):
            return None
        white = kernel_view(view, learned)
        z = white.inward(window.position[:, -1])

        def about(fit: StudentMixture) -> Kernel:
            guess = starting_from(FittedMixture.untuned(z.shape[1]), fit, z[:, None], white)
            with view.probing():
                levels = white.log_density(z)[:, None]
            tried = MoveShares().tried(rng, white, guess, z[:, None], levels)
            return with_parameters(self.kernel, tried)

        # With no funnel there is a top, and independence proposals take the chains to it.
        found = search_modes(rng, white, z, effort=LEAST_EFFORT).mixture()
        standard = StudentMixture.of([1], 0 * z[:1], [np.ones(z.shape[1])], 4 * z.shape[1])
        started = learned.changed(kernel=about(found), untuned=about(standard))
        started = started.remembering(first_components=found.size)
        return started.changed(until=self.schedule.end(started, 0, len(z)))


def _has_several_peaks(tuning: Tuning) -> bool:
    return bool(tuning.search and tuning.search.has_top and len(tuning.search.modes) > 1)


def _does_badly(tuning: Tuning, window: Window, enough: float | None = None) -> bool:
    """Whether steps about a mixture have had a fair trial, and gave too few effective draws."""
    search = tuning.search
    if not (search and isinstance(parameters_of(tuning.kernel), FittedMixture)):
        return False
    if window.temperature != 1 or window.elapsed < max(1, _FAIR_TRIAL * search.has_top):
        return False
    if enough is None:
        # A small goal does not repay a new start. Chains yet to enter a neck look efficient.
        enough = _POOR * search.effort**2 if search.has_top else np.inf
    return bool(equilibrium.efficiency(window.position).min() < enough)


def _is_walled(view: View, position: Array) -> bool:
    """Whether jumps as long as a trajectory leave the support too often for HMC.

    A trajectory that ends beyond a wall is rejected however fine its steps. If that takes half of
    the rejections allowed, tuning would make the steps so fine that trajectories went nowhere.
    """
    others = [np.roll(position, shift + 1, axis=0) for shift in range(_JUMPS)]
    with view.probing():
        ends = [view.log_density(position + (position - each) / np.sqrt(2)) for each in others]
    return bool(np.mean(np.isneginf(ends)) > (1 - _ACCEPTANCE) / 2)


def _on_own_clock(tuning: Tuning) -> Tuning:
    """For a kernel inside another, whose steps are counted from when that began."""
    return tuning.changed(search=None, began=0, since=0, until=tuning.until - tuning.since)
