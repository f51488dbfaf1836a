"""Exact draws by rejection from an envelope."""

import math
import numbers
from functools import cached_property, partial
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core import points
from mcframe.core.errors import InputError, SamplingError
from mcframe.core.results import Estimate
from mcframe.core.target import Distribution
from mcframe.core.types import Array, Points, Seed
from mcframe.distributions import accepting
from mcframe.distributions.coverage import checked_draws, require_same_points, uncovered
from mcframe.distributions.exact_target import ExactTarget
from mcframe.evaluation.evaluator import Evaluator
from mcframe.evaluation.target_checks import probe_target
from mcframe.inputs.validation import counting_from
from mcframe.targets.conversion import as_distribution

_ROUNDING = 1e-9


def _as_log_bound(value: Any) -> float:
    if not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"Rejection's log_bound must be a finite number, not {value!r}.")
    return float(value)


@attrs.frozen(eq=False)
class Rejection(ExactTarget):
    """Exact draws of a target p, from an envelope q with p ≤ k q everywhere (von Neumann 1951).

    A draw of q is accepted with probability p / (k q), which on average is Z / k. A proposal at
    which p exceeds k q is a `SamplingError`, as is a rate too low to finish.

    Args:
        target: The density p, up to a constant.
        envelope: The distribution q.
        log_bound: log k.
        max_proposals: The most that one call of `draw` may try. By default 30 million, fewer
            for large points, and at least 1,000 for each draw.
    """

    envelope: Distribution = attrs.field(converter=as_distribution)
    log_bound: float = attrs.field(converter=_as_log_bound)
    max_proposals: int | None = attrs.field(
        default=None, kw_only=True, validator=attrs.validators.optional(counting_from(1))
    )

    def __attrs_post_init__(self) -> None:
        require_same_points(self.target, self.envelope, "envelope")

    def draw(self, rng: Generator, n: int) -> Points:
        evaluator = Evaluator(self.target)
        x = accepting.accept(
            rng,
            partial(self._propose, evaluator),
            self.space,
            n,
            self.max_proposals,
            "Lower log_bound, use an envelope closer to the target, or raise max_proposals.",
        )
        accepting.warn_of_rejected_nans(evaluator.tally)
        return x

    def acceptance_rate(self, rng: Seed | None = None, n: int = 100_000) -> Estimate:
        """The share of proposals that are accepted, as the mean of p / (k q) over `n` of them."""
        evaluator = Evaluator(self.target)
        rate = accepting.measure_rate(rng, partial(self._propose, evaluator), self.space, n)
        accepting.warn_of_rejected_nans(evaluator.tally)
        return rate

    def log_normalizer(self, rng: Seed | None = None, n: int = 100_000) -> Estimate:
        """log Z, where Z is k times the acceptance rate of `n` proposals."""
        warning = (
            "The envelope is not marked as normalised, so this is log Z less the envelope's own."
        )
        warnings = () if self.envelope.normalized else (warning,)
        return accepting.log_of_multiple(self.acceptance_rate(rng, n), self.log_bound, warnings)

    def _propose(self, evaluator: Evaluator, rng: Generator, n: int) -> tuple[Points, Array]:
        if self._beyond_envelope is not None:
            raise SamplingError(
                f"The envelope is 0, and so below the density, at "
                f"{points.describe(self._beyond_envelope, 0)}: it is on {self.envelope.space!r}. "
                "Use an envelope that covers the target, or bound the target's space."
            )
        x = checked_draws(rng, self.envelope, n)
        with np.errstate(all="ignore"):
            log_p = evaluator.log_density(x)
            log_envelope = Evaluator(self.envelope).log_density(x) + self.log_bound
            excess = np.fmax(log_p - log_envelope, -np.inf)
        worst = int(np.argmax(excess))
        if excess[worst] > _ROUNDING * (1 + abs(log_p[worst])):
            raise SamplingError(
                f"The envelope is below the density at {points.describe(x, worst)}: the log "
                f"density is {log_p[worst]:.6g}, and log_bound plus the envelope's is "
                f"{log_envelope[worst]:.6g}. Raise log_bound from {self.log_bound:.6g} to at least "
                f"{self.log_bound + excess[worst]:.6g}, or use an envelope with heavier tails."
            )
        return x, np.exp(excess)

    @cached_property
    def _beyond_envelope(self) -> Points | None:
        """Points where the target has mass and the envelope has none, or None if no such are found.

        This runs once, before the first draw, and also checks the target's function.
        """
        evaluator = Evaluator(self.target)
        x = checked_draws(np.random.default_rng(0), self.envelope, 64)
        with np.errstate(all="ignore"):
            if (inside := self.space.contains(x)).any():
                probe_target(evaluator, points.take(x, inside), needs_exact="")
            return uncovered(evaluator, self.envelope)
