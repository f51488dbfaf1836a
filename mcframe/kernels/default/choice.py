"""The kernel for a sampler that is given none, and how many chains it runs."""

import numpy as np

from mcframe.adaptation.staged import Staged
from mcframe.adaptation.trajectory_length import TrajectoryLength
from mcframe.core.kernel import Kernel
from mcframe.inputs.memory import require_memory
from mcframe.kernels.default.discrete import discrete_kernel
from mcframe.kernels.default.stages import default_stages, stages_with
from mcframe.kernels.hmc.gradient_kernel import SCHEDULE, chains_for
from mcframe.spaces import Space
from mcframe.targets.integer_terms import IntegerTerms

_CHAINS_FOR_A_COUNT = 64
_FEWEST_CHAINS = 32  # whose first window can show a fit's faults
SMALL_GOAL = 1000  # which the fewest chains that can tune HMC reach in little more than 50 draws


def kernel_for(
    space: Space,
    goal: float | None = None,
    *,
    has_gradient: bool = False,
    terms: IntegerTerms | None = None,
) -> Kernel:
    """The default kernel on `space`, for a run that is asked for `goal` effective draws."""
    size = space.dimension
    require_memory(256 * size, f"Chains of {size:,} coordinates", "Sample a smaller model.")
    if not space.continuous:
        return discrete_kernel(space, has_gradient=has_gradient, terms=terms)
    # A short run ends when its tails and spreads pass, and shorter trajectories serve those better.
    stages = stages_with(TrajectoryLength()) if goal and goal <= SMALL_GOAL else default_stages()
    return Staged(stages, search=1, chains=chains_to_run(size, goal, has_gradient=has_gradient))


def chains_to_run(dimension: int, goal: float | None, *, has_gradient: bool) -> int:
    """How many the default kernel runs on a continuous space."""
    if goal is None:
        return _CHAINS_FOR_A_COUNT
    # About √goal chains, so that each has as many effective draws as there are chains. More share
    # the cost of a step; fewer need less burn-in, and make R-hat easier to meet.
    chains = _FEWEST_CHAINS * int(np.clip(round(np.sqrt(goal) / _FEWEST_CHAINS), 1, 4))
    if not has_gradient:
        return chains
    return SCHEDULE.chains if goal <= SMALL_GOAL else min(chains, chains_for(dimension))
