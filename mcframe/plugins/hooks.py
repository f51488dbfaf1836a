"""The hooks. Each returns `{name: class}`, and none runs inside a sampling loop."""

import sys
from collections.abc import Mapping

import pluggy

from mcframe.core.kernel import Kernel, Proposal
from mcframe.core.results import Diagnostic, Estimator
from mcframe.core.target import Target

PROJECT = "mcframe"
# A kind's base class, by its public name. Samplers are built on all the rest, so none is imported.
KINDS = {
    "target": "Target",
    "proposal": "Proposal",
    "kernel": "Kernel",
    "estimator": "Estimator",
    "diagnostic": "Diagnostic",
    "sampler": "Pipeline",
}


def base_of(kind: str) -> type:
    """The class of which every component of this kind is a subclass."""
    return getattr(sys.modules[PROJECT], KINDS[kind])  # type: ignore[no-any-return]


hookimpl = pluggy.HookimplMarker(PROJECT)
hookspec = pluggy.HookspecMarker(PROJECT)


@hookspec
def mcframe_targets() -> Mapping[str, type[Target]]:  # type: ignore[empty-body]
    """Targets by name."""


@hookspec
def mcframe_proposals() -> Mapping[str, type[Proposal]]:  # type: ignore[empty-body]
    """Proposals by name."""


@hookspec
def mcframe_kernels() -> Mapping[str, type[Kernel]]:  # type: ignore[empty-body]
    """Kernels by name."""


@hookspec
def mcframe_estimators() -> Mapping[str, type[Estimator]]:  # type: ignore[empty-body]
    """Estimators by name."""


@hookspec
def mcframe_diagnostics() -> Mapping[str, type[Diagnostic]]:  # type: ignore[empty-body]
    """Diagnostics by name."""


@hookspec
def mcframe_samplers() -> Mapping[str, type]:  # type: ignore[empty-body]
    """Samplers, which are subclasses of `Pipeline`, by name."""
