"""What the samplers that start from the prior ask of it, and of a posterior."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core.errors import InputError
from mcframe.core.target import Distribution, Target
from mcframe.core.types import Points
from mcframe.distributions.coverage import checked_draws
from mcframe.distributions.from_uniform import has_uniform_map
from mcframe.evaluation.capabilities import capabilities_of
from mcframe.evaluation.evaluator import Evaluator
from mcframe.plugins.registry import resolve
from mcframe.samplers.loop.engine import Engine
from mcframe.samplers.normal_scores import OnNormalScores
from mcframe.samplers.prior_check import require_matching_draws
from mcframe.spaces.variables import cast
from mcframe.targets.split import split


def as_posterior(given: Any, sampler: str) -> Target:
    """`given`, if it has a likelihood and a prior that can be drawn from."""
    posterior = resolve("target", given) if isinstance(given, str) else given
    if not isinstance(posterior, Target) or (prior := _prior_in(posterior)) is None:
        raise InputError(
            f"{sampler} goes from the prior to the posterior, so it needs the two apart: pass "
            f"mc.Posterior(prior, log_likelihood), with log_density unchanged, not {given!r:.80}."
        )
    has_density = capabilities_of(prior).has_density
    if not (isinstance(prior, Distribution) and (has_density or has_uniform_map(prior))):
        raise InputError(
            f"{sampler} needs a prior with both draws and a density, or with a map from the unit "
            f"cube, and {type(prior).__name__} has neither. Use a SciPy distribution, a dict of "
            "them, mc.PriorTransform, or a subclass of mc.Distribution with draw and log_density."
        )
    return posterior


def _prior_in(target: Target) -> Target | None:
    prior: Target | None = capabilities_of(target).prior
    return parts.prior if prior is None and (parts := split(target)) else prior


def engine_for(
    posterior: Target, build: Callable[[Target], Engine[Any]], *, may_use_gradient: bool = False
) -> Engine[Any]:
    """The engine for a target that `as_posterior` has passed.

    `build` is given a target that offers a prior with both draws and a density.
    """
    if capabilities_of(posterior).prior is None and (parts := split(posterior)):
        posterior = attrs.evolve(parts, has_gradient=may_use_gradient)
        if capabilities_of(parts.prior).has_density:
            with np.errstate(all="ignore"):
                require_matching_draws(parts.prior)
    if capabilities_of(capabilities_of(posterior).prior).has_density:
        return build(posterior)
    return OnNormalScores(posterior, build)


def prior_of(evaluator: Evaluator) -> Distribution:
    """The prior of a target that `as_posterior` has passed."""
    prior = evaluator.capabilities.prior
    assert isinstance(prior, Distribution)
    return prior


def draw_from(rng: Generator, prior: Distribution, n: int) -> Points:
    """`n` draws, checked against the prior's space and in its dtypes."""
    return cast(prior.space, checked_draws(rng, prior, n))


def outside_warnings(share: float) -> list[str]:
    """The warning for a prior whose own density is 0 at this share of its draws."""
    if share <= 0.01:
        return []
    return [
        f"{share:.0%} of the prior's draws lie outside its space or where its density is 0, and "
        "they count as ruled out by the data. Check that its draw and log_density agree; if its "
        "draws underflow to a bound, use a less extreme prior."
    ]
