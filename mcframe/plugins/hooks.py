"""The five hooks. Each returns `{name: class}`, and none runs inside a sampling loop."""

from collections.abc import Mapping

import pluggy

from mcframe.core.kernel import Kernel, Proposal
from mcframe.core.results import Diagnostic, Estimator
from mcframe.core.target import Target

PROJECT = "mcframe"
KINDS: dict[str, type] = {
    "target": Target,
    "proposal": Proposal,
    "kernel": Kernel,
    "estimator": Estimator,
    "diagnostic": Diagnostic,
}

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
