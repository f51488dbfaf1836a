"""NumPyro models as targets. Every plugin is loaded, so NumPyro is imported only on use."""

import mcframe as mc
from mcframe_numpyro.model import NumpyroModel
from mcframe_numpyro.sampling import sample

__all__ = ["NumpyroModel", "sample"]


@mc.hookimpl
def mcframe_targets() -> dict[str, type[mc.Target]]:
    """The target, by the name that `mcframe plugins` shows."""
    return {"numpyro": NumpyroModel}
