"""A prior times a likelihood that can only be estimated."""

from collections.abc import Callable
from typing import Any

import attrs
from numpy.random import Generator

from mcframe.core.capabilities import Capabilities
from mcframe.core.errors import InputError
from mcframe.core.target import Target
from mcframe.core.types import Array, Points
from mcframe.evaluation.capabilities import capabilities_of
from mcframe.inputs.validation import function, takes
from mcframe.spaces import Space
from mcframe.targets.conversion import as_target


@attrs.frozen(eq=False)
class NoisyPosterior(Target):
    """A prior times a likelihood of which there is only an unbiased estimate.

    `Sampler` runs pseudo-marginal MCMC on it (Beaumont 2003; Andrieu and Roberts 2009). Each chain
    keeps the estimate with which it reached its point, and the draws are then of the exact
    posterior, whatever the noise. `ImportanceSampler` is exact for it too. Every method that needs
    the density itself refuses it with an `InputError`.

    Args:
        prior: A distribution, a SciPy distribution, a dict of those by name, or any target.
        log_likelihood: `log_likelihood(rng, x)` is the log of an estimate whose mean is the
            likelihood at the point `x`. It must take all its random numbers from `rng`. It is not
            called where the prior is zero, and may return derived values as a `Posterior`'s does.
        vectorized: Whether it takes a batch of points instead, which is much faster. Each point's
            estimate must then have random numbers of its own.
    """

    prior: Target = attrs.field(converter=as_target)
    log_likelihood: Callable[[Generator, Any], Any] = attrs.field(
        validator=[function, takes("rng", "x")]
    )
    vectorized: bool = attrs.field(default=False, kw_only=True)

    def __attrs_post_init__(self) -> None:
        if not capabilities_of(self.prior).has_density:
            raise InputError(
                f"NoisyPosterior's prior, {type(self.prior).__name__}, has no density. Define "
                "log_density(x) on it, or use a SciPy distribution."
            )

    @property
    def space(self) -> Space:  # type: ignore[override]
        return self.prior.space

    def log_density(self, x: Points) -> Array:
        """Raises an `InputError`, so that no method can take an estimate for the density."""
        raise InputError(
            "This needs an exact density, and a NoisyPosterior has only estimates of one. Use "
            "mc.Sampler(target).run() for draws, or mc.ImportanceSampler for the evidence."
        )

    def initial(self, rng: Generator, n: int) -> Points:
        return self.prior.initial(rng, n)

    def __mcframe_capabilities__(self) -> Capabilities:
        return Capabilities(prior=self.prior, log_likelihood=self.log_density)
