"""What HMC, NUTS and MALA share: a state with the gradient, and the stage that tunes them."""

from typing import Any

from numpy.random import Generator

from mcframe.adaptation.adapter import Adapter, parameters_of
from mcframe.adaptation.adaptive import DEFAULT_CHAINS, KernelReport
from mcframe.adaptation.equilibrium import FORGETTING
from mcframe.adaptation.mass_matrix import MassMatrix
from mcframe.adaptation.schedule import BurnInSchedule
from mcframe.adaptation.self_tuning import SelfTuningKernel
from mcframe.adaptation.stage import Stage
from mcframe.adaptation.staged import Staged
from mcframe.adaptation.step_size import StepSize
from mcframe.adaptation.trajectory_length import TrajectoryLength
from mcframe.core.kernel import Kernel
from mcframe.core.state import State
from mcframe.core.target import Target
from mcframe.core.trace import Trace
from mcframe.core.types import Array
from mcframe.evaluation.beneath import require_gradient
from mcframe.evaluation.views import View, as_view
from mcframe.kernels.hmc.leapfrog import Dynamics, GradientState
from mcframe.transforms.linear import Linear

# Many chains tune fast, and each window is short because a step costs many gradients.
SCHEDULE = BurnInSchedule(
    shortest=70,
    longest=1500,
    growth=1.25,
    settling=40,
    first_window=5,
    window_share=0.5,
    longest_window=40,
    chains=16,
    gradients_per_chain=30_000,
)
_SMALL = 256  # dimensions


def chains_for(dimension: int) -> int:
    """Enough to hide Python's own cost. Each must pay for its burn-in, so large models get few."""
    return DEFAULT_CHAINS if dimension <= _SMALL else SCHEDULE.chains


class GradientKernel(SelfTuningKernel):
    """A kernel that follows Hamiltonian dynamics. Its tuned parameters are a `Dynamics`.

    Its steps report `acceptance_rate`, `diverging`, `energy` and `n_steps`.
    """

    unconstrained = True
    reversible = True

    def start(self, rng: Generator, target: Target, position: Array) -> GradientState:
        require_gradient(view := as_view(target), position, type(self).__name__)
        log_density, gradient = view.log_density_and_gradient(position)
        return GradientState(position, log_density, gradient=gradient)

    def restart_chains(
        self, rng: Generator, view: View, state: State, previous: State | None
    ) -> GradientState:
        require_gradient(view, state.position, type(self).__name__)
        return GradientState(
            state.position, state.log_density, gradient=view.gradient(state.position)
        )

    def prepare_chains(self, rng: Generator, view: View, position: Array) -> tuple[Kernel, Array]:
        require_gradient(view, position, type(self).__name__)
        return super().prepare_chains(rng, view, position)

    def _ready(
        self, rng: Generator, target: Target, state: State
    ) -> tuple[View, GradientState, Dynamics]:
        """What a step needs."""
        view, dynamics = as_view(target), parameters_of(self)
        if not isinstance(state, GradientState):
            state = self.restart_chains(rng, view, state, None)
        return view, state, dynamics or self._untuned_parameters(state.position.shape[1])

    @property
    def _given_size(self) -> float | None:
        """The user's step size, which also fixes the mass matrix."""
        return None

    def _untuned_parameters(self, dimension: int) -> Dynamics:
        size = self._given_size
        return Dynamics(size or 0.5 * dimension**-0.25, Linear.identity(dimension), jitter=not size)

    def _staged_burn_in(self, dimension: int) -> Staged | None:
        return self._staged_by(SCHEDULE, chains_for(dimension))

    def _staged_by(self, schedule: BurnInSchedule, chains: int) -> Staged:
        sizing: list[Adapter] = [] if self._given_size else [MassMatrix(), StepSize()]
        stage = Stage(self, [*sizing, TrajectoryLength(), FORGETTING], schedule=schedule)
        return Staged([stage], search=1, chains=chains)

    def _own_report(self, trace: Trace | None) -> KernelReport:
        choices: dict[str, Any] = {"kernel": type(self).__name__}
        if dynamics := parameters_of(self) or (self._given_size and self._untuned_parameters(1)):
            choices |= {"step_size": dynamics.step_size, **self._lengths(dynamics)}
            choices["metric"] = dynamics.mass.form
        return KernelReport(choices, [])

    def _lengths(self, dynamics: Dynamics) -> dict[str, float]:
        """What a report says of the length of its trajectories."""
        return {}
