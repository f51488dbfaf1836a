"""The kernel for a sampler that is given none."""

from mcframe.core.kernel import Kernel
from mcframe.inputs.memory import require_memory
from mcframe.kernels.default.continuous import Automatic
from mcframe.kernels.default.discrete import discrete_kernel
from mcframe.spaces import Space


def kernel_for(space: Space, goal: float | None = None) -> Kernel:
    """The default kernel on `space`, for a run that is asked for `goal` effective draws."""
    size = space.dimension
    require_memory(256 * size, f"Chains of {size:,} coordinates", "Sample a smaller model.")
    return Automatic(goal=goal) if space.continuous else discrete_kernel(space)
