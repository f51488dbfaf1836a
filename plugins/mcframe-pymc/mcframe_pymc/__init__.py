"""PyMC models as targets. Every plugin is loaded, so PyMC is imported only on use."""

import mcframe as mc
from mcframe_pymc.model import PymcModel
from mcframe_pymc.sampling import sample

__all__ = ["PymcModel", "sample"]


@mc.hookimpl
def mcframe_targets() -> dict[str, type[mc.Target]]:
    """The target, by the name that `mcframe plugins` shows."""
    return {"pymc": PymcModel}
