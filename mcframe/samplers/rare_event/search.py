"""The way from plain draws to the method of a rare event's last stage.

1. A few plain draws show the scale of each way to fail, and whether the event is rare at all.
2. Design points are sought, and a proposal is built on them. That takes some hundreds of scores.
3. If that proposal is in doubt, or if scores are plentiful, the cross-entropy method climbs to the
   event on its own, and a pilot of subset simulation checks it. That takes tens of thousands.

The last stage draws from both proposals, so a region that either has found is covered. Whatever the
search does, those draws are fresh, and their estimate is unbiased.
"""

import contextlib
import math

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core import points
from mcframe.evaluation.tally import OutOfEvaluations, Tally
from mcframe.samplers.importance_proposals import DefensiveMixture
from mcframe.samplers.prior_coordinates import Coordinates
from mcframe.samplers.rare_event import design_report, splitting
from mcframe.samplers.rare_event.cross_entropy import (
    CrossEntropySearch,
    ascend,
    defensive,
    reviewed,
)
from mcframe.samplers.rare_event.design_points import DesignSearch, explore
from mcframe.samplers.rare_event.design_proposal import DesignProposal, first_proposal, refined
from mcframe.samplers.rare_event.score import ScoreFunction, Ways
from mcframe.samplers.rare_event.splitting import SubsetPilot

SEARCHING, PLAIN = "searching", "plain"
DESIGNED, CLIMBED, SPLIT = "design points", "cross-entropy", "subset simulation"
PLENTY = 100_000  # evaluations, with which both searches are always made
# Each as a share of max_evaluations, with the fewest and the most.
_FIRST_DRAWS, _WITNESSES, _STAGE = (0.01, 8, 200), (0.1, 0, 3000), (0.07, 0, 1000)
_DESIGN_SHARE, _SEARCH_SHARE = 0.45, 0.62  # by which the design points, and all searching, end
_MOST_FOR_DESIGN, _SHORTEST_CLIMB = 15_000, 4000  # evaluations
_COMMON = 0.25  # the share of the first draws in the event, from which plain draws will do
_STAGES = 4  # the most that refine the proposal
_GOOD_YIELD, _POOR_YIELD = 0.12, 0.02  # effective hits for each draw
_SMALLEST_STAGE, _FEWEST_HITS = 40, 5


@attrs.frozen(eq=False)
class Search:
    """All the searches so far.

    Attributes:
        scaled: Whether the coordinates are the space's own, and not normal numbers.
        ways: None before the first draws.
        pilot: Subset simulation's, which checks the cross-entropy search or replaces it.
        cut_short: Whether `max_evaluations` ended the cross-entropy search.
        method: How the last stage draws, once that is settled.
        proposal: Its proposal, or None for the distribution itself.
        doubts: Why its estimate cannot be trusted.
    """

    scaled: bool
    climb: CrossEntropySearch
    designs: DesignSearch | None = None
    design: DesignProposal | None = None
    ways: Ways | None = None
    pilot: SubsetPilot = attrs.field(factory=SubsetPilot)
    cut_short: bool = False
    method: str = SEARCHING
    proposal: DefensiveMixture | None = None
    doubts: tuple[str, ...] = ()

    @property
    def imprecise(self) -> bool:
        """Whether the event is beyond the precision of the coordinates."""
        return (self.pilot if self.method == SPLIT else self.climb).imprecise


def _sized(rule: tuple[float, int, int], tally: Tally) -> int:
    return int(np.clip(rule[0] * tally.limit, *rule[1:]))


def advance(rng: Generator, now: Search, inputs: Coordinates, score: ScoreFunction) -> Search:
    """One step of the search."""
    tally = score.tally
    if now.ways is None:
        return _first_draws(rng, now, inputs, score)
    if now.designs is not None and not now.designs.is_done:
        witnesses = _sized(_WITNESSES, tally)
        allowed = min(tally.until_share(_DESIGN_SHARE), _MOST_FOR_DESIGN - tally.evaluations)
        with tally.within(allowed):
            designs = explore(rng, now.designs, inputs, score, witnesses)
        is_found = designs.is_done and designs.has_settled
        design = first_proposal(designs.points) if is_found else None
        return attrs.evolve(now, designs=designs, design=design)
    if now.design is not None and not now.climb.stages and (n := _next_stage(now.design, tally)):
        with contextlib.suppress(OutOfEvaluations), tally.within(2 * n):
            return attrs.evolve(now, design=refined(rng, now.design, inputs, score, n))
        return attrs.evolve(now, design=attrs.evolve(now.design, stages=_STAGES))
    if tally.limit < PLENTY and not now.climb.stages and _works(now, inputs):
        designed = _settled(now, inputs, score, DESIGNED)
        if not designed.doubts or tally.until_share(_SEARCH_SHARE) < _SHORTEST_CLIMB:
            return designed
    try:
        with tally.within(tally.until_share(_SEARCH_SHARE)):
            now = _climbed(rng, now, inputs, score)
    except OutOfEvaluations:
        return _settled(attrs.evolve(now, cut_short=True), inputs, score, CLIMBED)
    if now.climb.outcome == "confirmed":
        return _settled(now, inputs, score, CLIMBED)
    if now.climb.outcome != "failed" or now.pilot.outcome == "searching":
        return now
    if _works(now, inputs):
        return _settled(now, inputs, score, DESIGNED)
    if now.pilot.outcome == "found" and splitting.sweep_size(now.pilot) > tally.left:
        return _settled(attrs.evolve(now, cut_short=True), inputs, score, CLIMBED)
    return _settled(now, inputs, score, SPLIT if now.pilot.outcome == "found" else PLAIN)


def _first_draws(rng: Generator, now: Search, inputs: Coordinates, score: ScoreFunction) -> Search:
    z = inputs.draw(rng, score.tally.affordable(_sized(_FIRST_DRAWS, score.tally)))
    scores = score(inputs.points(z[points.all_per_point(np.isfinite(z))]))
    now = attrs.evolve(now, ways=Ways.of(scores))
    hits = (score.excesses(points.rows(scores)) >= 0).any(axis=1)
    if now.climb.outcome != "searching":
        return now
    if hits.mean() >= _COMMON and hits.sum() >= _FEWEST_HITS:
        return attrs.evolve(now, method=CLIMBED)
    designs = DesignSearch.fresh(inputs.dimension, points.rows(scores).shape[1])
    return attrs.evolve(now, designs=designs if inputs.standard else None)


def _next_stage(design: DesignProposal, tally: Tally) -> int:
    """The draws of another stage, or 0 if the proposal is good enough or they cannot be spared."""
    n = int(min(_sized(_STAGE, tally), tally.until_share(_SEARCH_SHARE)))
    is_hopeless = design.stages > 1 and len(design.hits) < _FEWEST_HITS
    is_done = design.stages >= _STAGES or design.yields >= _GOOD_YIELD or is_hopeless
    return 0 if is_done or n < _SMALLEST_STAGE else n


def _works(now: Search, inputs: Coordinates) -> bool:
    """Whether the proposal on the design points could serve alone."""
    if (design := now.design) is None or now.designs is None or not now.designs.reachable.all():
        return False
    centres = np.array([each.z for each in design.anchors])
    if design.masses @ inputs.imprecise(centres * (1 + 0.1)) > 0.01:
        return False
    is_settled = design.masses @ [each.is_settled for each in design.anchors] > 0.5
    return bool(design.yields >= _POOR_YIELD if design.draws else is_settled)


def _climbed(rng: Generator, now: Search, inputs: Coordinates, score: ScoreFunction) -> Search:
    """One stage of the cross-entropy search, or of its check."""
    climb, pilot, level = now.climb, now.pilot, score.level
    if climb.outcome == "searching":
        climb = ascend(rng, climb, inputs, score, level)
        # In one or two dimensions, the proposal's broad part leaves no region unseen.
        if climb.outcome == "found" and (inputs.dimension <= 2 or climb.proposal is None):
            climb = attrs.evolve(climb, outcome="confirmed")
    elif pilot.outcome == "searching":
        pilot = splitting.climb(rng, pilot, inputs, score, level)
    elif pilot.outcome == "found" and (last := pilot.particles):
        climb = reviewed(rng, climb, inputs, last.z[last.scores >= level])
    else:
        climb = attrs.evolve(climb, outcome="confirmed")
    return attrs.evolve(now, climb=climb, pilot=pilot)


def _settled(now: Search, inputs: Coordinates, score: ScoreFunction, method: str) -> Search:
    """The search at its end, with the last stage's proposal and the doubts about it."""
    design, climb, now = now.design, now.climb, attrs.evolve(now, method=method)
    proposal = broad = climb.proposal if method == CLIMBED else None
    doubts = _doubts(now, inputs, score)
    if design is not None and len(design.hits) and method == CLIMBED:
        proposal = _blended(design, climb)
    if design is not None and method == DESIGNED:
        proposal = design.proposal
    if now.designs and proposal and not (doubts and not _works(now, inputs)):
        reached = climb.log_probability if climb.threshold == score.level else -math.inf
        log_probability = max(design.log_probability if design else -math.inf, reached)
        broad = broad or DefensiveMixture(proposal.parts[-1:], proposal.shares[-2:])
        broad = broad if _works(now, inputs) else None
        doubts += design_report.doubts(now.designs, proposal, broad, log_probability, inputs)
    return attrs.evolve(now, proposal=proposal, doubts=tuple(doubts))


def _blended(design: DesignProposal, climb: CrossEntropySearch) -> DefensiveMixture:
    if climb.proposal is None:
        return design.proposal
    share = 0.5 if design.yields >= _POOR_YIELD or climb.outcome != "confirmed" else 0.1
    shares = share * design.proposal.shares[:-1], (1 - share) * climb.proposal.shares[:-1]
    return defensive((*design.proposal.parts, *climb.proposal.parts), np.concatenate(shares))


def _exceeds(design: DesignProposal, pilot: SubsetPilot) -> bool:
    """Whether the design points hold more than the pilot's last level, which has all the event."""
    excess = design.log_probability - pilot.log_probability
    return len(design.hits) >= _FEWEST_HITS and excess > math.log(2)


def _doubts(now: Search, inputs: Coordinates, score: ScoreFunction) -> list[str]:
    found = []
    if now.method == PLAIN:
        best = max([-math.inf, *now.pilot.thresholds])
        what = "score" if score.count == 1 else "largest scaled excess over a level"
        found.append(
            f"The search could not raise the {what} to {score.level:g}: it got to {best:.6g}, "
            f"whose probability is roughly {math.exp(now.pilot.log_probability):.0e}. The "
            "event may be impossible; if not, use a score that rises steadily toward it."
        )
    elif now.imprecise:
        found.append(
            "The event lies so far into the tail that from_uniform cannot resolve it, so the "
            "probability may be biased. Give the distribution a log_density, or use SciPy's."
        )
    elif now.method == SPLIT and now.design and _exceeds(now.design, now.pilot):
        found.append(
            "The design points show a way to fail that subset simulation does not reach, so the "
            "probability is too low. Have the score return a column for each way to fail."
        )
    if now.cut_short and not _works(now, inputs):
        found.append(
            "The search for the event was cut short to stay within max_evaluations, and the "
            "check of its proposal was skipped. Parts of the event may have been missed, and "
            "the probability be too low. Raise max_evaluations."
        )
    return found
