"""The way into the tail by the cross-entropy method (Rubinstein 1997).

Each stage weighs draws of the last proposal, raises a threshold to where the best of them score,
and fits the next proposal to those.
"""

import math

import attrs
import numpy as np
from numpy.random import Generator
from scipy.special import logsumexp

from mcframe.core.types import Array
from mcframe.estimators.tails import ruling_shape
from mcframe.samplers.prior_coordinates import Coordinates
from mcframe.samplers.rare_event.gaussians import (
    along_own_axes,
    centred,
    fit_gaussians,
    floored,
    gaussians,
)
from mcframe.samplers.rare_event.marginals import Marginals
from mcframe.samplers.rare_event.score import ScoreFunction
from mcframe.statistics.mixtures.student import StudentMixture, log_sum
from mcframe.statistics.mixtures.student_fit import flattened
from mcframe.statistics.resampling import kish

# The parts of a proposal, each with its share.
Blend = tuple[tuple[float, StudentMixture | Marginals], ...]

_PLAIN = 0.05  # the share drawn from the distribution itself, which bounds every weight by 20
_BEST_SHARE, _FEWEST_BEST = 0.15, 20
_MOST_STAGES, _MOST_STALLS = 60, 4
# For the parts that `_proposal` lists, of which three may be narrower than the standard normal.
_LEAST_SHARES = np.array([0.2, 0.02, 0.06, 0.02, 0.08, 0.04, 0.02])
_BOLD_SHARES = np.array([0.55, 0.03, 0.19, 0.03, 0.12, 0.05, 0.03])
_NARROW = [1, 3, 6]
_HUGE_WEIGHT = 2000  # times the probability: one such draw would move a usual run's estimate 10%
_MISSED_SHARE, _MOST_REPAIRS = 0.02, 2
_FEWEST_EFFECTIVE = 100  # hits, in a stage that is to show that its proposal works


@attrs.frozen(eq=False)
class CrossEntropySearch:
    """How far the search has come.

    Attributes:
        proposal: For the next draws. None stands for the distribution itself.
        threshold: The score that it was fitted to reach.
        log_probability: A rough estimate, for reaching the threshold.
        stalls: The stages that have brought little progress.
        repairs: How often a review has sent it back.
        imprecise: Whether the best draws lie beyond the precision of the coordinates.
        outcome: "searching"; "found", and after its review "confirmed"; or "failed".
    """

    proposal: Blend | None = None
    threshold: float = -math.inf
    log_probability: float = 0.0
    stages: int = 0
    stalls: int = 0
    repairs: int = 0
    imprecise: bool = False
    outcome: str = "searching"


def weighted_draws(
    rng: Generator, proposal: Blend | None, frame: Coordinates, n: int
) -> tuple[Array, Array]:
    """Independent draws of z, with their log weights."""
    if proposal is None:
        return frame.draw(rng, n), np.zeros(n)
    shares = [_PLAIN, *((1 - _PLAIN) * share for share, _ in proposal)]
    sources: list[Coordinates | StudentMixture | Marginals] = [
        frame,
        *(part for _, part in proposal),
    ]
    chosen, z = rng.choice(len(shares), n, p=shares), np.empty((n, frame.dimension))
    for i in np.unique(chosen):
        z[chosen == i] = sources[i].draw(rng, np.count_nonzero(chosen == i))
    return z, _log_weights(proposal, frame, z)


def _log_weights(proposal: Blend, frame: Coordinates, z: Array) -> Array:
    log_p = frame.log_density(z)
    terms = [math.log((1 - _PLAIN) * share) + part.log_density(z) for share, part in proposal]
    result: Array = np.fmax(log_p - log_sum(np.array([math.log(_PLAIN) + log_p, *terms])), -np.inf)
    return result


def next_threshold(scores: Array, last: float, level: float, wanted: int) -> float | None:
    """The score of the `wanted`-th best, kept above `last` and at most `level`, if there is one."""
    above = np.sort(scores[(scores > last) | (scores >= level)])
    if len(above) < _FEWEST_BEST:
        return None
    return min(level, float(above[-min(wanted, len(above))]))


def ascend(
    rng: Generator, now: CrossEntropySearch, frame: Coordinates, score: ScoreFunction, level: float
) -> CrossEntropySearch:
    """One stage."""
    n = int(np.clip(1000 * frame.dimension, 4000, 20_000))
    z, log_weights = weighted_draws(rng, now.proposal, frame, n)
    scores = score.at(frame, z, log_weights > -np.inf)
    threshold = next_threshold(scores, now.threshold, level, int(_BEST_SHARE * n))
    now = attrs.evolve(now, stages=now.stages + 1)
    if threshold is None:
        # The score is flat here, so look further out.
        last = now.proposal or ((1.0, centred(np.ones(frame.dimension))),)
        wider = tuple((share, part.widened(_growth(frame.dimension))) for share, part in last)
        return _judged(attrs.evolve(now, proposal=wider, stalls=now.stalls + 1))
    narrow = _narrow_parts_lead(now.proposal, z[scores >= threshold])
    if narrow:
        # Narrow fits reach only a little past the last threshold, so only their very best count.
        threshold = max(threshold, min(level, float(np.quantile(scores, 0.96, method="lower"))))
    best = (scores >= threshold) & (log_weights > -np.inf)
    weights = np.where(best, np.exp(log_weights - log_weights[best].max()), 0)
    imprecise = bool(weights @ frame.imprecise(z) > 0.01 * weights.sum())
    now = attrs.evolve(now, imprecise=imprecise)
    log_probability = float(logsumexp(log_weights[best])) - math.log(n)
    fitted_to_level = now.threshold == level or now.proposal is None
    if threshold == level and fitted_to_level and _works(weights):
        return attrs.evolve(now, threshold=level, log_probability=log_probability, outcome="found")
    bold = threshold < level and not narrow
    slow = log_probability > now.log_probability - math.log(1.5)
    return _judged(
        attrs.evolve(
            now,
            proposal=_proposal(rng, z[best], weights[best], bold=bold),
            threshold=threshold,
            log_probability=log_probability,
            stalls=now.stalls + (slow and (threshold < level or now.threshold == level)),
        )
    )


def _growth(dimension: int) -> float:
    """A factor on a Gaussian's scale, about as large as still overlaps with it."""
    return math.sqrt(1 + 4 / math.sqrt(dimension))


def _works(weights: Array) -> bool:
    return kish(weights) >= _FEWEST_EFFECTIVE and not ruling_shape(weights) > 0.5


def _judged(now: CrossEntropySearch) -> CrossEntropySearch:
    lost = now.stalls > _MOST_STALLS or now.stages >= _MOST_STAGES
    return attrs.evolve(now, outcome="failed") if lost else now


def _narrow_parts_lead(proposal: Blend | None, best: Array) -> bool:
    """Whether the best draws came mostly from the narrow fits, as when the event is a small one."""
    if proposal is None or len(proposal) < len(_BOLD_SHARES):
        return False
    terms = np.array([part.log_density(best) for _, part in proposal])
    shares = np.array([[share] for share, _ in proposal])
    yields = np.exp(terms - log_sum(terms + np.log(shares))).mean(axis=1)
    return bool(yields[_NARROW].max() > 1.5 * np.delete(yields, _NARROW).max())


def _proposal(rng: Generator, z: Array, weights: Array, *, bold: bool) -> Blend:
    """Several fits, of which some are broad enough to find a region that the others miss.

    Their shares go by how well they fit, or if `bold` to those that reach furthest.
    """
    # Flatter weights steady the fit and keep small regions alive. A proposal can add no bias.
    flatter = flattened(np.log(weights + np.finfo(float).tiny), len(weights) / 2)
    weights = np.minimum(flatter, np.sort(flatter)[-1 - math.isqrt(len(flatter)) // 2])
    weights = weights / weights.sum()
    many, one = fit_gaussians(rng, z, weights), along_own_axes(z, weights)
    many = many.changed(weights=many.weights + 1 / many.size)
    squares = weights @ z**2
    parts: tuple[StudentMixture | Marginals, ...] = (
        floored(many),
        many,
        floored(one),
        one,
        floored(centred((squares + squares.mean()) / 2)),
        floored(one).widened(_growth(one.dimension)),
        Marginals.of(z, weights),
    )
    if bold:
        return tuple(zip(_BOLD_SHARES.tolist(), parts, strict=True))
    terms = np.array([part.log_density(z) for part in parts])
    merits = np.full(len(parts), 1 / len(parts))
    for _ in range(3):
        weighted = terms + np.log(merits + 1e-300)[:, None]
        merits = np.exp(weighted - log_sum(weighted)) @ weights
    shares = _LEAST_SHARES + (1 - _LEAST_SHARES.sum()) * merits / merits.sum()
    return tuple(zip(shares.tolist(), parts, strict=True))


def reviewed(
    rng: Generator, now: CrossEntropySearch, frame: Coordinates, witnesses: Array
) -> CrossEntropySearch:
    """Test a proposal on points of the event that were found without it.

    No run would see a region that the proposal misses, and its error bar would not show the loss.
    Witnesses there have huge weights. The proposal is then sent back to the search, with a part
    fitted to them.
    """
    assert now.proposal is not None
    log_weights = _log_weights(now.proposal, frame, witnesses) - now.log_probability
    missed = log_weights > math.log(_HUGE_WEIGHT)
    if missed.mean() < _MISSED_SHARE:
        return attrs.evolve(now, outcome="confirmed")
    if now.repairs >= _MOST_REPAIRS:
        return attrs.evolve(now, outcome="failed")
    # Related particles lie close together, so the patch is a component on each of many.
    centres = witnesses[rng.choice(np.flatnonzero(missed), 128)]
    patch = gaussians(np.ones(128), centres, np.ones_like(centres))
    proposal = (*((0.6 * share, part) for share, part in now.proposal), (0.4, patch))
    # A threshold just short of the level has the next stage refit, and not accept.
    short = math.nextafter(now.threshold, -math.inf)
    return attrs.evolve(
        now, proposal=proposal, threshold=short, repairs=now.repairs + 1, outcome="searching"
    )
