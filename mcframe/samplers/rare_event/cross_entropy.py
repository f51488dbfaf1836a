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
from mcframe.samplers.importance_proposals import DefensiveMixture
from mcframe.samplers.prior_coordinates import Coordinates
from mcframe.samplers.rare_event.gaussians import (
    along_own_axes,
    centred,
    fit_gaussians,
    floored,
    gaussians,
    growth,
    sparse,
)
from mcframe.samplers.rare_event.histograms import Histograms
from mcframe.samplers.rare_event.score import ScoreFunction
from mcframe.statistics.mixtures.student import StudentMixture, log_sum
from mcframe.statistics.mixtures.student_fit import flattened
from mcframe.statistics.resampling import kish

_PLAIN = 0.05  # the share drawn from the distribution itself, which bounds every weight by 20
_BEST_SHARE, _FEWEST_BEST = 0.15, 20
_STAGE_SHARE, _SMALLEST_STAGE = 1 / 16, 150  # of max_evaluations; and draws, for enough best ones
_MOST_STAGES, _MOST_STALLS = 60, 4
# For the parts that `_proposal` lists, of which three may be narrower than the standard normal.
_LEAST_SHARES = np.array([0.2, 0.02, 0.06, 0.02, 0.08, 0.04, 0.02])
_BOLD_SHARES = np.array([0.55, 0.03, 0.19, 0.03, 0.12, 0.05, 0.03])
_POINTS_PER_DIMENSION, _SPARSE_SHARES = 2, np.array([0.85, 0.15])
_NARROW = [1, 3, 6]
_HUGE_WEIGHT = 2000  # times the probability: one such draw would move a usual run's estimate 10%
_MISSED_SHARE, _MOST_REPAIRS = 0.02, 2
_FEWEST_EFFECTIVE = 100  # hits, in a stage that is to show that its proposal works


@attrs.frozen(eq=False)
class CrossEntropySearch:
    """How far the search has come.

    Attributes:
        proposal: That of the next draws. None stands for the distribution itself.
        threshold: The score that it was fitted to reach.
        log_probability: A rough estimate, for reaching the threshold.
        stalls: The stages that have brought little progress.
        repairs: How often a review has sent it back.
        imprecise: Whether the best draws lie beyond the precision of the coordinates.
        outcome: "searching"; "found", and after its review "confirmed"; or "failed".
    """

    proposal: DefensiveMixture | None = None
    threshold: float = -math.inf
    log_probability: float = 0.0
    stages: int = 0
    stalls: int = 0
    repairs: int = 0
    imprecise: bool = False
    outcome: str = "searching"


def weighted_draws(
    rng: Generator, proposal: DefensiveMixture | None, inputs: Coordinates, n: int
) -> tuple[Array, Array]:
    """Independent draws of z, with their log weights."""
    if proposal is None:
        return inputs.draw(rng, n), np.zeros(n)
    z = proposal.draw(rng, inputs, n)
    return z, proposal.log_weights(z, inputs.log_density(z))


def defensive(parts: tuple[StudentMixture | Histograms, ...], shares: Array) -> DefensiveMixture:
    """The distribution itself in its fixed share, and the `parts` in proportion to `shares`."""
    return DefensiveMixture(parts, np.append((1 - _PLAIN) * shares / shares.sum(), _PLAIN))


def next_threshold(scores: Array, last: float, level: float, wanted: int) -> float | None:
    """The score of the `wanted`-th best, kept above `last` and at most `level`, if there is one."""
    above = np.sort(scores[(scores > last) | (scores >= level)])
    if len(above) < _FEWEST_BEST:
        return None
    return min(level, float(above[-min(wanted, len(above))]))


def ascend(
    rng: Generator, now: CrossEntropySearch, inputs: Coordinates, score: ScoreFunction, level: float
) -> CrossEntropySearch:
    """One stage: draw, raise the threshold, and fit the next proposal to the draws above it."""
    n = int(np.clip(1000 * inputs.dimension, 4000, 20_000))
    n = int(min(n, max(_SMALLEST_STAGE, _STAGE_SHARE * score.tally.limit)))
    z, log_weights = weighted_draws(rng, now.proposal, inputs, n)
    scores = score.at(inputs, z, log_weights > -np.inf)
    threshold = next_threshold(scores, now.threshold, level, int(_BEST_SHARE * n))
    now = attrs.evolve(now, stages=now.stages + 1)
    if threshold is None:
        # The score is flat here, so look further out.
        last = now.proposal or defensive((centred(np.ones(inputs.dimension)),), np.ones(1))
        parts = tuple(part.widened(growth(inputs.dimension)) for part in last.parts)
        wider = DefensiveMixture(parts, last.shares)
        return _judged(attrs.evolve(now, proposal=wider, stalls=now.stalls + 1))
    narrow = _narrow_parts_lead(now.proposal, z[scores >= threshold])
    if narrow:
        # Narrow fits reach only a little past the last threshold, so only their very best count.
        threshold = max(threshold, min(level, float(np.quantile(scores, 0.96, method="lower"))))
    best = (scores >= threshold) & (log_weights > -np.inf)
    weights = np.where(best, np.exp(log_weights - log_weights[best].max()), 0)
    imprecise = bool(weights @ inputs.imprecise(z) > 0.01 * weights.sum())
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


def _works(weights: Array) -> bool:
    return (
        kish(weights) >= min(_FEWEST_EFFECTIVE, len(weights) / 8)
        and not ruling_shape(weights) > 0.5
    )


def _judged(now: CrossEntropySearch) -> CrossEntropySearch:
    lost = now.stalls > _MOST_STALLS or now.stages >= _MOST_STAGES
    return attrs.evolve(now, outcome="failed") if lost else now


def _narrow_parts_lead(proposal: DefensiveMixture | None, best: Array) -> bool:
    """Whether the best draws came mostly from the narrow fits, as when the event is a small one."""
    if proposal is None or len(proposal.parts) < len(_BOLD_SHARES):
        return False
    terms = np.array([part.log_density(best) for part in proposal.parts])
    yields = np.exp(terms - log_sum(terms + np.log(proposal.shares[:-1, None]))).mean(axis=1)
    return bool(yields[_NARROW].max() > 1.5 * np.delete(yields, _NARROW).max())


def _proposal(rng: Generator, z: Array, weights: Array, *, bold: bool) -> DefensiveMixture:
    """Several fits, of which some are broad enough to find a region that the others miss.

    Their shares go by how well they fit, or if `bold` to those that reach furthest.
    """
    # Flatter weights steady the fit and keep small regions alive. A proposal can add no bias.
    flatter = flattened(np.log(weights + np.finfo(float).tiny), len(weights) / 2)
    weights = np.minimum(flatter, np.sort(flatter)[-1 - math.isqrt(len(flatter)) // 2])
    weights = weights / weights.sum()
    if len(z) < _POINTS_PER_DIMENSION * z.shape[1]:  # Any fuller fit would be mostly noise.
        simple = sparse(z, weights)
        return defensive((simple, floored(simple)), _SPARSE_SHARES)
    many, one = fit_gaussians(rng, z, weights), along_own_axes(z, weights)
    many = many.changed(weights=many.weights + 1 / many.size)
    squares = weights @ z**2
    parts: tuple[StudentMixture | Histograms, ...] = (
        floored(many),
        many,
        floored(one),
        one,
        floored(centred((squares + squares.mean()) / 2)),
        floored(one).widened(growth(one.dimension)),
        Histograms.of(z, weights),
    )
    if bold:
        return defensive(parts, _BOLD_SHARES)
    merits = fitted_shares(parts, z, weights)
    return defensive(parts, _LEAST_SHARES + (1 - _LEAST_SHARES.sum()) * merits)


def fitted_shares(
    parts: tuple[StudentMixture | Histograms, ...], z: Array, weights: Array
) -> Array:
    """The shares in which the parts fit weighted points, by a few steps from equal ones."""
    terms = np.array([part.log_density(z) for part in parts])
    merits = np.full(len(parts), 1 / len(parts))
    for _ in range(3):
        weighted = terms + np.log(merits + 1e-300)[:, None]
        merits = np.exp(weighted - log_sum(weighted)) @ weights
    return np.asarray(merits / merits.sum())


def reviewed(
    rng: Generator, now: CrossEntropySearch, inputs: Coordinates, witnesses: Array
) -> CrossEntropySearch:
    """Test a proposal on points of the event that were found without it.

    No run would see a region that the proposal misses, and its error bar would not show the loss.
    Any of the `witnesses` that lie there have huge weights. The proposal is then sent back to the
    search, with a part fitted to them.
    """
    assert now.proposal is not None
    log_weights = now.proposal.log_weights(witnesses, inputs.log_density(witnesses))
    missed = log_weights - now.log_probability > math.log(_HUGE_WEIGHT)
    if missed.mean() < _MISSED_SHARE:
        return attrs.evolve(now, outcome="confirmed")
    if now.repairs >= _MOST_REPAIRS:
        return attrs.evolve(now, outcome="failed")
    # Related particles lie close together, so the patch is a component on each of many.
    centres = witnesses[rng.choice(np.flatnonzero(missed), 128)]
    patch = gaussians(np.ones(128), centres, np.ones_like(centres))
    shares = np.append(0.6 * now.proposal.shares[:-1] / (1 - _PLAIN), 0.4)
    proposal = defensive((*now.proposal.parts, patch), shares)
    # A threshold just short of the level has the next stage refit, and not accept.
    short = math.nextafter(now.threshold, -math.inf)
    return attrs.evolve(
        now, proposal=proposal, threshold=short, repairs=now.repairs + 1, outcome="searching"
    )
