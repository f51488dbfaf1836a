"""NumPyro models as targets. mcframe loads every plugin, so NumPyro is imported only when it is used."""

import mcframe as mc
from mcframe_numpyro.model import NumpyroModel

__all__ = ["NumpyroModel"]


@mc.hookimpl
def mcframe_targets() -> dict[str, type[mc.Target]]:
    """The target, by the name that `mcframe list` shows."""
    return {"numpyro": NumpyroModel}
