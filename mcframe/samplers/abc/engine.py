"""The loop that both ABC samplers share: simulate, accept, and hand over."""

import math
from abc import abstractmethod
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core import points
from mcframe.core.errors import SamplingError
from mcframe.core.trace import Trace
from mcframe.core.types import Array, Points
from mcframe.distributions.accepting import entries
from mcframe.runtime.recorder import Draws
from mcframe.runtime.store.identity import MismatchError
from mcframe.samplers.abc.distance import Distance, robust_scale
from mcframe.samplers.abc.final_trace import adjusted_trace, run_warnings
from mcframe.samplers.abc.observed import build_simulator
from mcframe.samplers.abc.options import AbcSampler, fixed_scale
from mcframe.samplers.abc.population import Population, Shortlist
from mcframe.samplers.abc.repetition import find_repetition
from mcframe.samplers.abc.stage import Progress, ToleranceStage
from mcframe.samplers.from_prior import draw_from
from mcframe.samplers.independent.stream import in_rows
from mcframe.samplers.loop.engine import Context, Earlier, Engine

PILOT = 1024  # simulations, from which the summaries' scales are taken
# One batch may take this share of max_evaluations, or this many simulations if that is more.
_BATCH_SHARE, _SMALL_BATCH = 0.1, 32
_MOST_NUMBERS = 2**24  # in the points of one batch
_MOST_SUMMARIES = 100  # that a trace keeps for each draw, unless the adjustment needs them
_USABLE = 100  # draws within the tolerance, which are worth more than many beyond it
_PATIENCE = 10_000  # simulations, after which a simulator that has only failed is given up


class AbcEngine(Engine[Progress]):
    """Runs stages in turn. The draws come from a fixed proposal, so they are independent."""

    def __init__(self, sampler: AbcSampler, context: Context) -> None:
        self._asked, self._earlier = sampler, context.earlier
        self.sampler = sampler = _following(sampler, context.earlier)
        self.space = sampler.prior.space
        self.tally, self.moves_draws = context.tally, bool(sampler.adjust)
        self.simulator, self._examples = build_simulator(sampler, self.tally.limit)
        summarizer = self.simulator.summarizer
        self.observed = summarizer.observed
        self.distance = Distance.of(sampler.distance, summarizer)
        self.scale = fixed_scale(sampler, summarizer)
        self.keeps_summaries = sampler.adjust or self.observed.size <= _MOST_SUMMARIES
        self.extra_bytes = 17 + 8 * self.observed.size * self.keeps_summaries
        self._on_workers = context.spread(self.simulator)
        if context.earlier and (last := context.earlier.last) and "summaries" in last.stats:
            there = last.stats["distance"][0]
            here = self.distance(last.stats["summaries"][0], context.earlier.info["scale"])
            if not np.allclose(here, there, atol=0):
                raise MismatchError(f"a distance is {there} there and {here} here")

    @abstractmethod
    def first_stage(self) -> ToleranceStage:
        """The stage that a run begins with."""

    @abstractmethod
    def plan(self, rng: Generator, carry: Progress, goal: int) -> Progress:
        """The carry with its next stage, if the current one is over."""

    def propose(self, rng: Generator, stage: ToleranceStage, n: int) -> tuple[Points, Array]:
        """`n` points to simulate at, and their coordinates."""
        return draw_from(rng, self.sampler.prior, n), np.empty((n, 0))

    def log_weights(self, stage: ToleranceStage, population: Population) -> Array | None:
        """The weights of points that `stage` proposed, or None if they are equal."""
        return None

    def default_budget(self, goal: int) -> int:
        """The simulations allowed where the user has set no limit."""
        return max(10**7 if self.sampler.vectorized else 10**6, 200 * goal)

    def begin(self, rng: Generator, init: Any) -> Progress:
        self.tally.spend(self._examples)
        return Progress(self.first_stage(), simulations=self._examples)

    def advance(self, rng: Generator, carry: Progress, goal: int) -> tuple[Progress, Draws | None]:
        budget = carry.budget or self.sampler.max_simulations or self.default_budget(goal)
        carry = self.plan(rng, attrs.evolve(carry, budget=budget), goal)
        if not _has_draws(carry.stage) and carry.simulations < budget:
            carry = self._work(rng, carry, goal)
        stage, wanted = carry.stage, goal - carry.count
        ready = stage.waiting if _has_draws(stage) else 0
        spent = carry.simulations >= budget and ready < wanted
        if stage.simulations >= stage.limit or (spent and carry.count + ready < min(goal, _USABLE)):
            return self._settle(carry, wanted)
        if not ready:
            return attrs.evolve(carry, spent=spent), None
        accepted = Population.joined(stage.accepted)
        # The surplus waits for the next goal, so that a longer run begins with the same draws.
        surplus = (accepted.take(slice(wanted, None)),) if ready > wanted else ()
        return attrs.evolve(
            carry,
            stage=attrs.evolve(stage, accepted=surplus),
            count=carry.count + min(ready, wanted),
            reached=stage.tolerance,
            spent=spent,
        ), self._block(stage, accepted.take(slice(wanted)))

    def _work(self, rng: Generator, carry: Progress, goal: int) -> Progress:
        """Simulate one batch."""
        stage = carry.stage
        most = int(min(carry.budget - carry.simulations, stage.limit - stage.simulations))
        most = self.tally.affordable(min(most, max(1, _MOST_NUMBERS // entries(self.space))))
        pilot_size = self._largest(PILOT)
        wanted = _batch_size(stage, pilot_size)
        groups, size = self.simulator.layout(wanted, self._largest(most), carry.simulations)
        self.tally.require(n := groups * size)
        x, u = self.propose(rng, stage, n)
        summaries, used_rng = self._simulate(rng, x, groups, check=carry.faults is None)
        distances = self.distance(summaries, np.ones(1) if stage.scale is None else stage.scale)
        batch, spent = Population(x, u, summaries, distances), n
        if carry.faults is None and not np.isnan(distances).all():
            repetition, extra = "", 0
            if not used_rng:
                usable = points.take(x, ~np.isnan(distances))
                left = int(min(carry.budget - carry.simulations, self.tally.left)) - n
                repetition, extra = find_repetition(self.simulator, self._simulate, usable, left)
            faults = filter(None, (repetition, self.distance.mixing_warning(summaries, distances)))
            carry, spent = attrs.evolve(carry, faults=tuple(faults)), n + extra
        self.tally.evaluations += spent
        self.tally.count_nans(np.isnan(distances), x)
        if carry.faults is None and self.tally.evaluations >= _PATIENCE:
            raise self._nothing_usable()
        if carry.count >= _USABLE and stage.limit == math.inf:
            stage = attrs.evolve(stage, rejected=Shortlist())
        elif not stage.simulations:
            stage = attrs.evolve(stage, rejected=Shortlist(goal - carry.count))
        if stage.particles and stage.simulations < PILOT and self.keeps_summaries:
            stage = attrs.evolve(stage, sample=(*stage.sample, summaries[:PILOT]))
        stage = attrs.evolve(stage, simulations=stage.simulations + n)
        if stage.scale is not None:
            stage = stage.judge(self._slim(batch))
        elif stage.simulations < pilot_size and spent < most:
            stage = attrs.evolve(stage, accepted=(*stage.accepted, batch))
        else:
            pilot = Population.joined([*stage.accepted, batch])
            scale = robust_scale(pilot.summaries)
            pilot = attrs.evolve(pilot, distances=self.distance(pilot.summaries, scale))
            stage = attrs.evolve(stage, scale=scale, accepted=()).judge(self._slim(pilot))
        return attrs.evolve(carry, stage=stage, simulations=carry.simulations + spent)

    def _largest(self, most: int) -> int:
        """`most`, or fewer if one batch of so many would take much of `max_evaluations`."""
        return int(min(most, max(_SMALL_BATCH, _BATCH_SHARE * self.tally.limit)))

    def _simulate(
        self, rng: Generator, x: Points, groups: int, *, check: bool = False
    ) -> tuple[Array, bool]:
        """The summaries `(n, k)` at `x`, and whether a `check` saw the simulator use its `rng`."""
        n = points.count(x)
        grouped = points.map_points(lambda a: a.reshape(groups, n // groups, *a.shape[1:]), x)
        seeds = rng.integers(2**63, size=groups)
        summaries, derived = self._on_workers(grouped, seeds, np.full(groups, check))
        return summaries.reshape(n, -1), bool(derived["used_rng"].any())

    def _slim(self, population: Population) -> Population:
        if self.keeps_summaries:
            return population
        return attrs.evolve(population, summaries=np.empty((len(population), 0)))

    def _settle(self, carry: Progress, wanted: int) -> tuple[Progress, Draws | None]:
        """End the stage, and hand over its nearest points whatever their distance."""
        stage = carry.stage
        parts = (*stage.accepted, *stage.rejected.parts)
        ended = attrs.evolve(stage, accepted=(), rejected=Shortlist())
        best = Population.joined(parts).nearest(wanted) if parts else None
        short = stage.simulations < stage.limit or best is None or len(best) < wanted
        carry = attrs.evolve(carry, stage=ended, spent=carry.simulations >= carry.budget and short)
        if best is None:
            if carry.spent and not carry.count:
                raise self._nothing_usable()
            return carry, None
        reached = max(carry.reached, float(best.distances.max()))
        carry = attrs.evolve(carry, count=carry.count + len(best), reached=reached)
        return carry, self._block(stage, best)

    def _block(self, stage: ToleranceStage, population: Population) -> Draws:
        stats = {"distance": population.distances}
        if self.keeps_summaries:
            stats["summaries"] = population.summaries
        return in_rows(Draws(population.x, stats, self.log_weights(stage, population)))

    def _nothing_usable(self) -> SamplingError:
        first = f" The first NaN was at {self.tally.first_nan}." if self.tally.nans else ""
        return SamplingError(
            f"None of {self.tally.evaluations:,} simulations came at a finite distance from the "
            f"observed data.{first} Check simulate and summary, or narrow the prior."
        )

    def count(self, carry: Progress) -> int:
        return carry.count

    def exhausted(self, carry: Progress) -> bool:
        return carry.spent

    def status(self, carry: Progress, goal: int) -> tuple[str, int, int]:
        stage = carry.stage
        if stage.particles:
            return f"tolerance {stage.tolerance:.3g}", stage.waiting, stage.particles
        if stage.limit < math.inf:
            return "simulating", stage.simulations, int(stage.limit)
        return "sampling", carry.count, goal

    def trace(self, carry: Progress, recorded: Draws) -> Trace:
        stage, reached = carry.stage, carry.reached if carry.count else math.nan
        if not carry.count and (best := _best_so_far(carry)):
            stage, population = best
            recorded, reached = self._block(stage, population), float(population.distances.max())
        info = {
            "tolerance": reached,
            "simulations": carry.simulations
            + (self._earlier.info["simulations"] if self._earlier else 0),
            "nan_simulations": self.tally.nans,
            "scale": stage.scale,
        }
        if carry.tolerances:
            info["tolerances"] = np.array([*carry.tolerances, reached])
        return adjusted_trace(self.space, recorded, self.observed, info, move=self.sampler.adjust)

    def warnings(self, carry: Progress, trace: Trace) -> list[str]:
        return run_warnings(self._asked, carry, trace)


def _following(sampler: AbcSampler, earlier: Earlier | None) -> AbcSampler:
    """The sampler held to the tolerance and scale of earlier draws, which define their target."""
    if earlier is None:
        return sampler
    scale = None if sampler.distance else earlier.info["scale"]
    options = {"tolerance": earlier.info["tolerance"], "scale": scale, "quantile": None}
    return attrs.evolve(sampler, **{k: v for k, v in options.items() if hasattr(sampler, k)})


def _has_draws(stage: ToleranceStage) -> bool:
    return bool(stage.accepted) and not stage.particles and stage.scale is not None


def _batch_size(stage: ToleranceStage, pilot_size: int) -> int:
    """A size that is large enough to be quick, and small enough to waste few simulations."""
    if stage.scale is None:
        return pilot_size - stage.simulations
    if stage.limit < math.inf:
        return stage.simulations // 4
    if stage.particles:
        rate = (stage.waiting + 1) / (stage.simulations + 1 / stage.rate)
        return math.ceil((stage.particles - stage.waiting) / rate * (1 if stage.waiting else 0.5))
    return stage.simulations // 16


def _best_so_far(carry: Progress) -> tuple[ToleranceStage, Population] | None:
    """What an interrupted run can show before it has any draws."""
    if carry.earlier is not None:
        return carry.earlier, Population.joined(carry.earlier.accepted)
    stage = carry.stage
    if stage.limit < math.inf and stage.rejected.parts:
        share = stage.simulations / stage.limit
        return stage, Population.joined(stage.rejected.parts).nearest(
            math.ceil(share * stage.rejected.size)
        )
    return None
