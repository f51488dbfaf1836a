"""Proposals that ignore the current point."""

from functools import cached_property

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core import points
from mcframe.core.errors import InputError
from mcframe.core.kernel import Proposal
from mcframe.core.target import Distribution
from mcframe.core.types import Array, Points
from mcframe.evaluation.evaluator import Evaluator
from mcframe.targets.conversion import as_distribution


def _are_reals(x: Points) -> Points:
    return points.map_points(lambda array: array.dtype.kind == "f", x)


@attrs.frozen(eq=False)
class Independent(Proposal):
    """Draw from a fixed distribution q, in the space's own coordinates.

    The Hastings term is log q(x) - log q(y). q must cover the target, with tails no lighter.
    """

    distribution: Distribution = attrs.field(converter=as_distribution)

    def propose(self, rng: Generator, x: Points) -> tuple[Points, Array]:
        y = self.distribution.draw(rng, points.count(x))
        if points.layout(y) != points.layout(x):
            raise InputError(
                f"Independent's distribution gives batches of shape {points.layout(y)}, but the "
                f"target's have shape {points.layout(x)}. Give it one on the target's space."
            )
        if _are_reals(y) != _are_reals(x):
            raise InputError(
                f"Independent's distribution is on {self.distribution.space!r}, which has integers "
                "where the target has reals, or the reverse. Give it one on the target's space."
            )
        log_q = self._evaluator.log_density
        here, there = log_q(x), log_q(y)
        if np.isneginf(here).any():
            raise InputError(
                f"Independent's distribution has no density at "
                f"{points.describe(x, int(np.argmin(here)))}, where the target has, so a chain "
                "there could never leave. Choose one that covers the whole target."
            )
        # A draw can round onto the edge of its own space, where q is zero: reject it.
        return y, np.where(there > -np.inf, here - there, -np.inf)

    @cached_property
    def _evaluator(self) -> Evaluator:
        return Evaluator(self.distribution)
