"""The loop of rejection sampling, which proposes in batches until enough points are accepted."""

import math
from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from mcframe.core import points
from mcframe.core.errors import DensityWarning, SamplingError, warn
from mcframe.core.results import Z95, Estimate
from mcframe.core.types import Array, Points, Seed
from mcframe.evaluation.tally import Tally
from mcframe.inputs.memory import require_memory
from mcframe.inputs.validation import as_count, as_generator
from mcframe.spaces import Space
from mcframe.spaces.flat_tables import width_of

# Gives n proposals and the probability, which may be a boolean, of accepting each.
Propose = Callable[[Generator, int], tuple[Points, Array]]

entries = width_of  # the name by which the samplers import it

_NUMBERS_AT_ONCE = 2**16
_MOST_PROPOSALS, _MOST_NUMBERS, _PROPOSALS_PER_DRAW = 3 * 10**7, 10**9, 1000


def draw_count(n: int, space: Space) -> int:
    """`n` as a whole number, after checking that so many draws of `space` fit in memory."""
    n = as_count(n, "n")
    require_memory(16 * n * width_of(space), f"{n:,} draws", "Take fewer at a time.")
    return n


def _largest_batch(space: Space) -> int:
    return max(256, _NUMBERS_AT_ONCE // width_of(space))


def accept(
    rng: Generator, propose: Propose, space: Space, n: int, budget: int | None, remedy: str
) -> Points:
    """`n` accepted points, or an error as soon as it is clear that `budget` cannot give them."""
    n, rng = draw_count(n, space), as_generator(rng)
    usual = min(_MOST_PROPOSALS, _MOST_NUMBERS // width_of(space))
    budget = budget or max(usual, _PROPOSALS_PER_DRAW * n)
    batches: list[Points] = []
    tried = found = 0
    while found < n or not batches:
        # This is an upper confidence bound on the expected number of acceptances so far.
        upper_bound = found + 4 * math.sqrt(found) + 12
        if tried >= budget or upper_bound * budget < n * tried:
            rate = f"about {found / tried:.2g}" if found else f"under {3 / tried:.2g}"
            raise SamplingError(
                f"Only {found:,} of {tried:,} proposals were accepted. At an acceptance rate of "
                f"{rate}, {n:,} draws would take more than the {budget:,} proposals allowed. "
                + remedy
            )
        wanted = math.ceil(1.05 * (n - found) * (tried + 1) / (found + 1)) + 16
        size = min(wanted, _largest_batch(space), budget - tried)
        x, chance = propose(rng, size)
        kept = np.flatnonzero(chance if chance.dtype == bool else rng.random(size) < chance)
        batches.append(points.take(x, kept[: n - found]))
        tried, found = tried + size, found + len(kept)
    return points.concatenate(batches)


def measure_rate(rng: Seed | None, propose: Propose, space: Space, n: int) -> Estimate:
    """The mean probability of acceptance over `n` proposals."""
    n, generator, size = as_count(n, "n", 2), as_generator(rng), _largest_batch(space)
    chances = np.concatenate(
        [propose(generator, min(size, n - done))[1] for done in range(0, n, size)], dtype=float
    )
    top = chances.max()
    if top == 0:
        bound = -math.expm1(math.log(0.025) / n)
        warning = f"None of {n:,} proposals could be accepted, so only a bound is known."
        return Estimate(0.0, bound / Z95, n, (0.0, bound), warning)
    scaled = chances / top
    value, error = float(top * scaled.mean()), float(top * scaled.std(ddof=1) / math.sqrt(n))
    few = scaled.sum() < min(10, n / 4)
    warnings = ["A few proposals rule the estimate, so its error bar is unreliable. Take more."]
    interval = max(0.0, value - Z95 * error), min(1.0, value + Z95 * error)
    return Estimate(value, error, n, interval, warnings if few else [])


def log_of_multiple(rate: Estimate, log_factor: float, warnings: tuple[str, ...] = ()) -> Estimate:
    """The estimate of log(rate) + log_factor."""
    with np.errstate(divide="ignore"):
        value, low, high = (np.log([rate.value, *rate.interval]) + log_factor).tolist()
    error = rate.error / rate.value if rate.value else math.inf
    return Estimate(value, error, rate.ess, (low, high), rate.warnings + warnings)


def warn_of_rejected_nans(tally: Tally) -> None:
    """Warn if the target's density was NaN at any proposal.

    The words are the same each time, so that Python shows the warning once for all of a run's
    batches.
    """
    if tally.nans:
        warn(
            "The target's log density gave NaN at some proposals, which were rejected. If such "
            "points are impossible, say so with the space, or return -inf; if not, the draws are "
            "biased.",
            DensityWarning,
        )
