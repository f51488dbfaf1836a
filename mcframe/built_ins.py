"""The built-in components, offered through the hooks that any plugin uses."""

import contextlib
import re

import mcframe as mc
from mcframe.plugins import hookimpl


def _named(names: str) -> dict[str, type]:
    found = {}
    for name in names.split():
        with contextlib.suppress(ImportError):
            found[re.sub("(?<!^)(?=[A-Z])", "-", name).lower()] = getattr(mc, name)
    return found


@hookimpl
def mcframe_targets() -> dict[str, type]:
    return _named(
        "Density Posterior JaxDensity InverseCdf Empirical BoxMuller UniformOn Truncated Rejection "
        "AdaptiveRejection"
    )


@hookimpl
def mcframe_proposals() -> dict[str, type]:
    return _named("RandomWalk UniformWalk IntegerWalk Independent CrankNicolson")


@hookimpl
def mcframe_kernels() -> dict[str, type]:
    return _named(
        "MetropolisHastings Gibbs Slice Stretch DifferentialEvolution Langevin Hamiltonian "
        "ParallelTempering Cycle Mixture"
    )


@hookimpl
def mcframe_estimators() -> dict[str, type]:
    return _named("Mean Quantile Probability RaoBlackwell ControlVariates LogNormalizer")


@hookimpl
def mcframe_diagnostics() -> dict[str, type]:
    return _named("Ess RHat StandardError AcceptanceRate Geweke Agreement Divergences ParetoK")
