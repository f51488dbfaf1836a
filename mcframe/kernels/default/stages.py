"""What the default sampler does in burn-in on a continuous space, and why.

First it searches for modes and scatters the chains about them, because no local move would find a
far mode or soon cross a long slope. The cheapest stage comes first, and hands over to one of the
others only when it is seen to do badly:

1. `MixtureStage` fits a mixture of Student t's to the chains, and proposes from it. Most posteriors
   of moderate dimension are fitted closely, and then nearly every evaluation is a fresh draw.
2. `HamiltonianStage` takes over if there is a gradient and the fit is not close. The cost of HMC
   grows slowly with the dimension, and it runs in learned coordinates that have no funnels. Where
   the fit is poor, a NumPy function is recorded to get a gradient.
3. `BlockStage` takes over if HMC cannot and the fit stays poor. It learns those coordinates by
   finite differences, and moves a few of them at a time, so that no fit of all need be good.
4. `ModesStage` takes their place where there are several modes. It lays them all over the first,
   runs the stages above as for that one, and jumps between them.

All chains share the search and the fit, so they could all miss the neck of a funnel. Each stage
therefore ends with `ScaleTails`, which measures every scale's tails by other means. If it finds
mass there, tuning goes on in coordinates that reach it.

The kernel is then frozen, so a poor choice costs time and not correctness. Every choice is made
from counts, and none from the clock.
"""

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.adaptation import equilibrium
from mcframe.adaptation.adapter import Tuning, parameters_of
from mcframe.adaptation.coordinates.layers import scales_in
from mcframe.adaptation.coordinates.learned_coordinates import LearnedCoordinates
from mcframe.adaptation.mixture.block_fit import BlockFit
from mcframe.adaptation.mixture.mixture_fit import MixtureFit
from mcframe.adaptation.mixture.move_shares import SHORTEST_WINDOW, MoveShares
from mcframe.adaptation.mixture.settling import MixtureSettling
from mcframe.adaptation.schedule import BurnInSchedule
from mcframe.adaptation.stage import Stage
from mcframe.adaptation.staged import begun
from mcframe.adaptation.standard_steps import StandardSteps
from mcframe.adaptation.step_size import StepSize
from mcframe.adaptation.tails.scale_tails import ScaleTails
from mcframe.adaptation.trajectory_length import TrajectoryLength
from mcframe.core.state import Window
from mcframe.core.types import Array
from mcframe.evaluation.beneath import may_obtain_gradient, obtain_gradient
from mcframe.evaluation.views import View
from mcframe.kernels.block_steps import BlockSteps
from mcframe.kernels.default.across_modes import AcrossModes
from mcframe.kernels.hmc import gradient_kernel
from mcframe.kernels.hmc.hamiltonian import Hamiltonian
from mcframe.kernels.metropolis_hastings import MetropolisHastings
from mcframe.proposals.pcn.crank_nicolson import CrankNicolson
from mcframe.proposals.pcn.fitted_blocks import BLOCK_SIZE
from mcframe.proposals.pcn.fitted_mixture import FittedMixture
from mcframe.transforms.transform import IDENTITY

_FITTED_UP_TO = 200  # dimensions; a fit, or finding funnels with no gradient, costs their square
_FAIR_TRIAL = 24  # steps about a mixture before they are judged
_CLOSE_FIT = 0.85  # the acceptance rate of independent draws, at which HMC could do no better
_POOR = 0.15  # effective draws for each step, below which other steps are worth a new start
_FREE_BLOCKS = 4
# Of HMC. It is above the usual 0.8 because the steps are exact where the target is normal, so that
# rejections gather in its few hard places. Beside a wall, room is left for those that it causes.
_ACCEPTANCE, _BESIDE_A_WALL = 0.94, 0.85
_WALLED = (1 - _BESIDE_A_WALL) / 2
_QUARTER_TURN = 1.75  # radians, which the jitter of the steps shortens to π/2 on average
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
    return stages_with(TrajectoryLength(turn=_QUARTER_TURN))


def stages_with(length: TrajectoryLength) -> list[Stage]:
    """The default stages, with this rule for the length of HMC's trajectories."""
    fitting = [MixtureFit(), MoveShares(), MixtureSettling(), ScaleTails()]
    # The learned map ends with a linear layer, so HMC needs no mass matrix of its own.
    leaping = [LearnedCoordinates(every_window=True), StandardSteps(), StepSize(), length]
    sweeping = [LearnedCoordinates(every_window=False), BlockFit()]
    last = [equilibrium.FORGETTING, ScaleTails()]
    pcn, hmc = MetropolisHastings(CrankNicolson()), Hamiltonian(acceptance=_ACCEPTANCE)
    one_mode = (
        MixtureStage(pcn, fitting, schedule=_FITTING),
        HamiltonianStage(hmc, leaping + last, schedule=gradient_kernel.SCHEDULE),
        BlockStage(BlockSteps(), sweeping + last, schedule=_FITTING),
    )
    return [*one_mode, ModesStage(pcn, schedule=BurnInSchedule(shortest=0), within=one_mode)]


class MixtureStage(Stage):
    """Comes first, unless the dimension is too high for a fit and HMC can start at once."""

    optional = True

    def is_due(self, view: View, tuning: Tuning | None, window: Window) -> bool:
        return not (view.has_gradient and view.space.dimension > _FITTED_UP_TO)


class HamiltonianStage(Stage):
    """Takes over from a mixture that is not close, if there is one mode and no wall of `-inf`."""

    optional = True

    def is_due(self, view: View, tuning: Tuning | None, window: Window) -> bool:
        if tuning is None or _has_several_modes(tuning):
            return tuning is None and view.has_gradient
        if not view.has_gradient:
            # Block steps would cost more than it does to record the function and compile it.
            return may_obtain_gradient(view) and _does_badly(tuning, window, _by_blocks(view))
        if window.elapsed:
            return _does_badly(tuning, window, _CLOSE_FIT / 2)
        # With no top to the density, as in a funnel, the curvature that the fit began with is moot.
        search, mixture = tuning.search, parameters_of(tuning.kernel)
        return bool(search and mixture and (not search.has_top or mixture.rate < _CLOSE_FIT))

    def begin(self, rng: Generator, view: View, tuning: Tuning, window: Window) -> Tuning | None:
        # A trajectory that ends beyond a wall is rejected however fine its steps. If that takes
        # half of the rejections allowed, tuning would make them so fine that chains went nowhere.
        beyond = _share_beyond_walls(view, window.position[:, -1])
        if view.space.dimension <= _FITTED_UP_TO and beyond > _WALLED:
            return None
        if not obtain_gradient(view, window.position[:, -1]):
            return None
        kernel = Hamiltonian(acceptance=_BESIDE_A_WALL) if beyond else self.kernel
        return Stage.begin(attrs.evolve(self, kernel=kernel), rng, view, tuning, window)


class BlockStage(Stage):
    """Takes over from a poor mixture with one mode, if there is a funnel or more than one block."""

    optional = True

    def is_due(self, view: View, tuning: Tuning | None, window: Window) -> bool:
        if tuning is None or _has_several_modes(tuning):
            return False
        return _does_badly(tuning, window, _by_blocks(view))

    def begin(self, rng: Generator, view: View, tuning: Tuning, window: Window) -> Tuning | None:
        fresh = tuning.changed(untuned=self.kernel, began=window.elapsed).restarted(window.elapsed)
        learned = self.adapt(rng, view, fresh, window)
        is_new = view.space.dimension > BLOCK_SIZE or len(scales_in(learned.transform))
        mapped = any(each.can_be_mapped for each in tuning.marginals or ())
        return learned if is_new or mapped else None


@attrs.frozen(eq=False)
class ModesStage(Stage):
    """Takes over where there are several modes, unless one mixture serves for them all.

    Args:
        within: The stages for a single mode, which begin again.
    """

    within: tuple[Stage, ...] = attrs.field(kw_only=True)

    optional = True

    def is_due(self, view: View, tuning: Tuning | None, window: Window) -> bool:
        if tuning is None or not (tuning.search and _has_several_modes(tuning)):
            return False
        if not (tuning.search.has_top and isinstance(parameters_of(tuning.kernel), FittedMixture)):
            return True
        return _does_badly(tuning, window, _POOR if view.has_gradient else _by_blocks(view))

    def begin(self, rng: Generator, view: View, tuning: Tuning, window: Window) -> Tuning | None:
        search = tuning.search
        assert search is not None
        if view.space.dimension > BLOCK_SIZE or not search.has_top:
            obtain_gradient(view, window.position[:, -1])
        across = AcrossModes(self.kernel, search.maps(), search.mixture().weights)
        inner, steps = across.in_first_mode(rng, view, window)
        first = begun(rng, self.within, inner, attrs.evolve(steps, elapsed=0), search.first_alone())
        stage = Stage(attrs.evolve(across, kernel=first), schedule=self.schedule)
        return stage.begin(rng, view, tuning.changed(transform=IDENTITY, marginals=None), window)

    def adapt(self, rng: Generator, view: View, tuning: Tuning, window: Window) -> Tuning:
        # The stages within may also shorten burn-in, so their earlier plan must not stand.
        return super().adapt(rng, view, tuning.changed(until=0), window)


def _has_several_modes(tuning: Tuning) -> bool:
    return bool(tuning.search and len(tuning.search.modes) > 1)


def _wants_map(tuning: Tuning) -> bool:
    return any(each.needs_map for each in tuning.marginals or ())


def _by_blocks(view: View) -> float:
    """The effective draws for each evaluation, below which block steps are worth a new start.

    A poor mixture is worse than it looks, as chains stick in its tails. So the extra cost of the
    first few blocks is not held against them.
    """
    return _POOR * min(1, _FREE_BLOCKS * BLOCK_SIZE / view.space.dimension)


def _does_badly(tuning: Tuning, window: Window, enough: float) -> bool:
    """Whether steps about a mixture miss a tail, or gave few effective draws in a fair trial."""
    search = tuning.search
    if not (search and isinstance(parameters_of(tuning.kernel), FittedMixture)):
        return False
    if window.temperature != 1 or not window.elapsed:
        return False
    # Chains that have yet to enter a neck look efficient.
    if _wants_map(tuning) or not search.has_top:
        return True
    if tuning.age(window) < _FAIR_TRIAL:
        return False
    # Long stays in a tail show only over about as many steps as an effective draw should take.
    lag = max(1, int(min(1 / enough, window.position.shape[1] / 2) / 2))
    efficiency = equilibrium.efficiency(window.position[:, ::lag]).min() / lag
    return bool(efficiency < enough)


def is_walled(view: View, position: Array) -> bool:
    """Whether trajectories from these points would leave the support too often for HMC."""
    return _share_beyond_walls(view, position) > _WALLED


def _share_beyond_walls(view: View, position: Array) -> float:
    """How often jumps as long as a trajectory leave the support."""
    others = [np.roll(position, shift + 1, axis=0) for shift in range(_JUMPS)]
    with view.probing():
        ends = [view.log_density(position + (position - each) / np.sqrt(2)) for each in others]
    return float(np.mean(np.isneginf(ends)))
