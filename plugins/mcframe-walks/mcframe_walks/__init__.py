"""Proposals that stay inside a constrained space."""

import mcframe as mc
from mcframe_walks.dirichlet import DirichletWalk
from mcframe_walks.log_normal import LogNormalWalk

__all__ = ["DirichletWalk", "LogNormalWalk"]


@mc.hookimpl
def mcframe_proposals() -> dict[str, type[mc.Proposal]]:
    """The proposals, by the names that users give."""
    return {"dirichlet-walk": DirichletWalk, "log-normal-walk": LogNormalWalk}
