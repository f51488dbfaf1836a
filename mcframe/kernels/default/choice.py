"""The kernel for a sampler that is given none."""

from mcframe.core.kernel import Kernel
from mcframe.core.spaces import Space
from mcframe.kernels.default.continuous import Automatic
from mcframe.kernels.default.discrete import discrete_kernel


def kernel_for(space: Space) -> Kernel:
    """The default kernel on `space`."""
    return Automatic() if space.continuous else discrete_kernel(space)
