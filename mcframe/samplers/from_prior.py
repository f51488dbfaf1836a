"""What the samplers that start from the prior ask of a posterior."""

from typing import Any

from mcframe.core.capabilities import capabilities_of
from mcframe.core.errors import InputError
from mcframe.core.target import Distribution
from mcframe.plugins.registry import resolve
from mcframe.targets.posterior import Posterior


def as_posterior(given: Any, sampler: str) -> Posterior:
    """`given`, if it has a likelihood and a prior that can be drawn from."""
    posterior = resolve("target", given) if isinstance(given, str) else given
    if not (isinstance(posterior, Posterior) and capabilities_of(posterior).has_prior):
        raise InputError(
            f"{sampler} goes from the prior to the posterior, so it needs the two apart: pass "
            f"mc.Posterior(prior, log_likelihood), with log_density unchanged, not {given!r:.80}."
        )
    if not (
        isinstance(posterior.prior, Distribution) and capabilities_of(posterior.prior).has_density
    ):
        raise InputError(
            f"{sampler} needs a prior with both draws and a density, and "
            f"{type(posterior.prior).__name__} lacks one. Use a SciPy distribution, a dict of "
            "them, or a subclass of mc.Distribution with draw and log_density."
        )
    return posterior


def outside_doubts(share: float) -> list[str]:
    """The warning for a prior whose own density is 0 at this share of its draws."""
    if share <= 0.01:
        return []
    return [
        f"{share:.0%} of the prior's draws lie outside its space or where its density is 0, and "
        "they count as ruled out by the data. Check that its draw and log_density agree; if its "
        "draws underflow to a bound, use a less extreme prior."
    ]
