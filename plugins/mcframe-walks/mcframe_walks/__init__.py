"""Proposals that stay inside a constrained space, and a kernel that tunes itself."""

import mcframe as mc
from mcframe_walks.coordinate_walk import CoordinateWalk
from mcframe_walks.dirichlet import DirichletWalk
from mcframe_walks.log_normal import LogNormalWalk

__all__ = ["CoordinateWalk", "DirichletWalk", "LogNormalWalk"]


@mc.hookimpl
def mcframe_proposals() -> dict[str, type[mc.Proposal]]:
    """The proposals, by the names that users give."""
    return {"dirichlet-walk": DirichletWalk, "log-normal-walk": LogNormalWalk}


@mc.hookimpl
def mcframe_kernels() -> dict[str, type[mc.Kernel]]:
    """The kernels, likewise."""
    return {"coordinate-walk": CoordinateWalk}
