"""PyMC models as targets. mcframe loads every plugin, so PyMC is imported only when it is used."""

import mcframe as mc
from mcframe_pymc.model import PymcModel

__all__ = ["PymcModel"]


@mc.hookimpl
def mcframe_targets() -> dict[str, type[mc.Target]]:
    """The target, by the name that `mcframe list` shows."""
    return {"pymc": PymcModel}
