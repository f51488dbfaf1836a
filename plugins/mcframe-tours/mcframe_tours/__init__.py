"""The travelling salesman: a space, a target on it, and a kernel."""

import mcframe as mc
from mcframe_tours.permutations import Permutations
from mcframe_tours.tours import Tours
from mcframe_tours.two_opt import TwoOpt

__all__ = ["Permutations", "Tours", "TwoOpt"]


@mc.hookimpl
def mcframe_targets() -> dict[str, type[mc.Target]]:
    """The targets, by the names that users give."""
    return {"tours": Tours}


@mc.hookimpl
def mcframe_kernels() -> dict[str, type[mc.Kernel]]:
    """The kernels, by the names that users give."""
    return {"two-opt": TwoOpt}
