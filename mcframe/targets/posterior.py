"""A prior times a likelihood."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core import points
from mcframe.core.conversion import as_target
from mcframe.core.evaluator import as_values
from mcframe.core.finite_differences import gradient_of
from mcframe.core.spaces import Space
from mcframe.core.target import Target
from mcframe.core.traits import Traits, traits
from mcframe.core.types import Array, Points
from mcframe.core.validation import function
from mcframe.targets.one_point import number_per_point


@attrs.frozen(eq=False)
class Posterior(Target):
    """A prior times a likelihood. The prior gives the space and the starting points.

    For `Hamiltonian` and `Langevin`, subclass it and define `gradient(x)`, of the log prior plus
    the log likelihood. Where only the likelihood is tempered, the prior's share is its own
    gradient if it has one, and otherwise comes from finite differences.

    Args:
        prior: A distribution, a SciPy distribution, a dict of those by name, or any target.
        log_likelihood: A function of one point. It is not called where the prior is zero.
        vectorized: Whether it takes a batch of points instead, which is much faster.
    """

    prior: Target = attrs.field(converter=as_target)
    log_likelihood: Callable[[Any], Any] = attrs.field(validator=function)
    vectorized: bool = attrs.field(default=False, kw_only=True)

    @property
    def space(self) -> Space:  # type: ignore[override]
        return self.prior.space

    def log_density(self, x: Points) -> Array:
        result: Array = self._log_parts(x).sum(axis=1)
        return result

    def initial(self, rng: Generator, n: int) -> Points:
        return self.prior.initial(rng, n)

    def _log_parts(self, x: Points) -> Array:
        n = points.count(x)
        parts = np.full((n, 2), -np.inf)
        parts[:, 0] = as_values(self.prior.log_density(x), (n,), "the prior")
        possible = parts[:, 0] > -np.inf
        if possible.all():
            parts[:, 1] = self._likelihood(x)
        elif possible.any():
            parts[possible, 1] = self._likelihood(points.read_only(points.take(x, possible)))
        return parts

    def _prior_gradient(self, x: Points) -> Points:
        return gradient_of(self.prior, x)

    def _likelihood(self, x: Points) -> Array:
        values = (
            self.log_likelihood(x) if self.vectorized else number_per_point(self.log_likelihood, x)
        )
        return as_values(values, (points.count(x),), "the likelihood")


@traits.register
def _(target: Posterior) -> Traits:
    # A subclass that changes the density no longer splits into a prior and a likelihood.
    splits = type(target).log_density is Posterior.log_density
    return Traits.of(
        target,
        independent_rows=not target.vectorized and traits(target.prior).independent_rows,
        log_parts=target._log_parts if splits else None,
        prior_gradient=target._prior_gradient,
    )
