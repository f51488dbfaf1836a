"""The default kernel on spaces that hold integers."""

from mcframe.core.errors import InputError
from mcframe.core.kernel import Kernel
from mcframe.core.spaces import Integer, Space
from mcframe.kernels.metropolis_hastings import MetropolisHastings
from mcframe.proposals.integer_walk import IntegerWalk


def discrete_kernel(space: Space) -> Kernel:
    """The default kernel on a space that is not continuous."""
    if all(isinstance(part, Integer) for part in space._parts().values()):
        return MetropolisHastings(IntegerWalk())
    raise InputError(
        f"There is no default kernel for {space!r}. Pass one, such as "
        "mc.MetropolisHastings(proposal), or define default_kernel() on the target."
    )
