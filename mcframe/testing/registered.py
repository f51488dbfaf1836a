"""The check of a component by its registered name."""

from mcframe.core.errors import InputError
from mcframe.core.target import Distribution
from mcframe.core.types import Seed
from mcframe.plugins.registry import resolve
from mcframe.testing.distributions import check_distribution
from mcframe.testing.estimators import check_estimator
from mcframe.testing.kernels import check_kernel, check_proposal
from mcframe.testing.report import Report
from mcframe.testing.targets import check_target


def check_registered(
    kind: str, name: str, *, rng: Seed | None = None, draws: int | None = None
) -> Report:
    """Build a registered component with no arguments, and run the check for its kind.

    Args:
        kind: `"proposal"`, `"kernel"`, `"estimator"` or `"target"`.
        name: The name that it is registered under.
        rng: A seed or a generator.
        draws: As for `check_kernel` and `check_distribution`.
    """
    if kind in ("diagnostic", "sampler"):
        raise InputError(
            f"{name!r} is a {kind}, for which there is no check. Proposals, kernels, "
            "estimators and targets have one."
        )
    component = resolve(kind, name)
    if kind == "proposal":
        return check_proposal(component, rng=rng, draws=draws)
    if kind == "kernel":
        return check_kernel(component, rng=rng, draws=draws)
    if kind == "estimator":
        return check_estimator(component, rng=rng)
    if isinstance(component, Distribution):
        return check_distribution(component, rng=rng, draws=draws)
    return check_target(component, rng=rng)
