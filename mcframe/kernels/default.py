"""The kernel for a sampler that is given none."""

from mcframe.core.kernel import Kernel
from mcframe.core.spaces import Space
from mcframe.kernels.default_discrete import discrete_kernel
from mcframe.kernels.metropolis_hastings import MetropolisHastings
from mcframe.proposals.random_walk import RandomWalk


def kernel_for(space: Space) -> Kernel:
    """The default kernel on `space`."""
    return MetropolisHastings(RandomWalk()) if space.continuous else discrete_kernel(space)
