"""Sequential Monte Carlo ABC."""

import math
from functools import partial
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core import points
from mcframe.core.errors import SamplingError
from mcframe.core.trace import Trace
from mcframe.core.types import Array, Points
from mcframe.estimators.weights import THIN_TAIL
from mcframe.inputs.memory import require_memory
from mcframe.inputs.validation import as_count
from mcframe.runtime.recorder import Draws
from mcframe.samplers.abc.coordinates import FlatPrior
from mcframe.samplers.abc.distance import robust_scale
from mcframe.samplers.abc.engine import AbcEngine
from mcframe.samplers.abc.options import AbcSampler
from mcframe.samplers.abc.population import Population, Shortlist
from mcframe.samplers.abc.proposal import Bumps, fit_bumps
from mcframe.samplers.abc.stage import Progress, ToleranceStage
from mcframe.samplers.abc.thin_tails import Stretches, ThinTails
from mcframe.samplers.loop.engine import Context

_SURVIVORS = 1 / 3  # the share of a generation that lies within the next tolerance
_LAST_RATE = 0.02  # the acceptance rate at which a tolerance that was left open stops falling
_MOST_GENERATIONS = 200
_PER_PARTICLE, _FEWEST_PARTICLES = 60, 30  # evaluations of max_evaluations, for each particle
# Of a proposal. A generation need only keep a thin tail in sight, but the draws must measure it.
_TAIL_SHARE, _LAST_TAIL_SHARE = 0.3, 0.75
_EXAMINED = range(30, 50_000)  # draws; with more, the weights' Pareto k shows a thin tail


def _as_particles(value: Any) -> int | None:
    return None if value is None else as_count(value, "particles", _FEWEST_PARTICLES)


@attrs.frozen(eq=False)
class AbcSmc(AbcSampler):
    """ABC by generations, each with a smaller tolerance and a proposal fitted to the one before.

    This is population Monte Carlo (Beaumont, Cornuet, Marin and Robert 2009): a point drawn from
    the proposal q and accepted has the weight prior / q. Once the last tolerance is reached, q is
    frozen and the trace's draws are taken from it. They are therefore independent, their error
    bars are those of importance sampling, and `until` just takes more.

    The arguments and `trace.info` are those of `AbcRejection`, except for these.

    Args:
        tolerance: The tolerance to reach. With None it falls until about 2% of simulations are
            accepted, and the default scales are refitted in each generation (Prangle 2017).
        particles: The size of each generation before the last. By default 100 for each
            coordinate of the prior, and at least 500.
    """

    particles: int | None = attrs.field(default=None, kw_only=True, converter=_as_particles)

    def make_engine(self, context: Context) -> AbcEngine:
        return _SmcEngine(self, context)


class _SmcEngine(AbcEngine):
    def __init__(self, sampler: AbcSmc, context: Context) -> None:
        super().__init__(sampler, context)
        d = self.space.dimension
        self._given, self._usual = sampler.particles, sampler.particles or max(500, 100 * d)
        # A particle is held in several forms, and the proposal has a matrix for each of its parts.
        size = 64 * (self._usual * (d + self.observed.size) + d**2)
        require_memory(size, f"{self._usual:,} particles of dimension {d:,}", "Use fewer.")
        self.prior = FlatPrior(sampler.prior)
        self.is_open = self.sampler.tolerance is None
        self.target = self.sampler.tolerance or 0.0
        self.rescales = self.is_open and self.scale is None and self.keeps_summaries

    def first_stage(self) -> ToleranceStage:
        affordable = max(_FEWEST_PARTICLES, self.tally.affordable(self._usual, _PER_PARTICLE))
        return ToleranceStage(math.inf, self.scale, particles=self._given or affordable)

    def propose(self, rng: Generator, stage: ToleranceStage, n: int) -> tuple[Points, Array]:
        if stage.proposal is None:
            return super().propose(rng, stage, n)
        return stage.proposal.draw(rng, self.prior, n)

    def log_weights(self, stage: ToleranceStage, population: Population) -> Array:
        if stage.proposal is None:
            return np.zeros(len(population))
        return stage.proposal.log_weights(self.prior, population.u)

    def plan(self, rng: Generator, carry: Progress, goal: int) -> Progress:
        stage = carry.stage
        if stage.scale is None or not 0 < stage.particles <= stage.waiting:
            return carry
        population, left = Population.joined(stage.accepted), carry.budget - carry.simulations
        if self.tally.left < left:
            # A few draws at a small tolerance are worth more than many that are far from the data.
            goal = min(goal, math.ceil(_LAST_RATE * self.tally.limit))
            left, carry = int(self.tally.left), attrs.evolve(carry, cap=int(self.tally.limit))
        scale, measured = self._remeasure(stage, population)
        tolerance = max(self.target, _lower(np.sort(measured.distances)))
        within = int(np.count_nonzero(measured.distances <= tolerance))
        tails = ThinTails.unseen(len(self.prior.widths))
        if stage.tails is not None:
            tails = stage.tails.updated(population.u, self.log_weights(stage, population))
        stretches = tails.stretches(self.prior.widths, _TAIL_SHARE)
        proposal, gain = self._fit(rng, stage, measured, within, stretches)
        behind = left < 8 * stage.simulations and gain * left < left + stage.simulations
        if left < goal or behind:
            # With so little budget left, a fresh start would not catch up with this stage.
            tolerance = stage.tolerance if self.is_open else self.target
            last = attrs.evolve(stage, tolerance=tolerance, particles=0, accepted=())
            return attrs.evolve(carry, stage=last.judge(population), cut_short=self.is_open)
        rate = min(1.0, gain * max(within, 0.5) / stage.simulations)
        final = tolerance == self.target or len(carry.tolerances) >= _MOST_GENERATIONS
        if self.is_open:
            affordable = 2 * goal / left
            # Past a plateau of tied distances, a low rate need not last.
            plateau = within < _SURVIVORS * len(measured) / 4
            least = affordable if plateau else max(affordable, _LAST_RATE)
            if rate < least:
                within = math.ceil(max(within, 0.5) * least / rate)
                tolerance, final = float(measured.nearest(within).distances.max()), True
                carry = attrs.evolve(carry, cut_short=affordable > _LAST_RATE and tolerance > 0)
        elif final or stage.particles / rate > left / 4:
            tolerance, final = self.target, True
        if final:
            # The tails get no more than the budget can spare.
            share = float(np.clip(1 - 2 * goal / (rate * left), _TAIL_SHARE, _LAST_TAIL_SHARE))
            stretches = tails.stretches(self.prior.widths, share)
            proposal = self._fit(rng, stage, measured, within, stretches)[0]
        particles = 0 if final else stage.particles
        return attrs.evolve(
            carry,
            stage=ToleranceStage(tolerance, scale, proposal, particles, rate=rate, tails=tails),
            earlier=attrs.evolve(stage, accepted=(population,), rejected=Shortlist(), sample=()),
            tolerances=(*carry.tolerances, stage.tolerance),
        )

    def trace(self, carry: Progress, recorded: Draws) -> Trace:
        trace, log_weights = super().trace(carry, recorded), recorded.log_weights
        tails, proposal = carry.stage.tails, carry.stage.proposal
        if tails is None or proposal is None or log_weights is None or carry.count not in _EXAMINED:
            return trace
        u = self.prior.coordinates_of(np.random.default_rng(0), points.take(recorded.draws, 0))
        with np.errstate(all="ignore"):
            weigh = partial(proposal.log_weights, self.prior)
            found = tails.least_known(u, np.asarray(log_weights[0]), weigh)
        if found is None:
            return trace
        names = [name for name, part in self.prior.parts.items() for _ in range(part.dimension)]
        tail = {"name": names[found[0]], "draws": found[1]}
        return attrs.evolve(trace, info={**trace.info, THIN_TAIL: tail})

    def _remeasure(
        self, stage: ToleranceStage, population: Population
    ) -> tuple[Array | None, Population]:
        """The next generation's scales, and the population with its distances in those."""
        if not self.rescales or stage.proposal is None:
            return stage.scale, population
        # Measured from the observed value, a summary that cannot be matched does not take over.
        scale = robust_scale(np.concatenate(stage.sample), self.observed.ravel())
        return scale, attrs.evolve(population, distances=self.distance(population.summaries, scale))

    def _fit(
        self,
        rng: Generator,
        stage: ToleranceStage,
        population: Population,
        n: int,
        stretches: Stretches,
    ) -> tuple[Bumps, float]:
        """A proposal for the nearest `n` or more, and how many times as often it reaches them."""
        survivors = population.nearest(max(n, math.ceil(_SURVIVORS * len(population))))
        u = self.prior.coordinates_of(rng, survivors.x) if stage.proposal is None else survivors.u
        usable = self.prior.log_density(u) > -np.inf
        if np.count_nonzero(usable) < 0.99 * len(u):
            raise SamplingError(
                f"The prior's density is 0 at {np.count_nonzero(~usable)} of {len(u)} of its own "
                "draws, or they lie on a bound. Check its log_density, put a very vague prior on "
                "the logarithm instead, or use AbcRejection."
            )
        old = self.log_weights(stage, survivors)[usable]
        proposal, new = fit_bumps(self.prior, u[usable], old, stretches)
        if stage.proposal is None and not self.prior.normalized:
            return proposal, 1.0
        return proposal, float(np.mean(np.exp(old[: len(new)] - new)))


def _lower(distances: Array) -> float:
    """The next tolerance, from sorted distances. It is below the largest even if most tie."""
    nearer = distances[distances < distances[-1]]
    if not len(nearer):
        return float(distances[-1]) * (1 - 1e-9)
    return float(nearer[min(int(_SURVIVORS * len(distances)), len(nearer) - 1)])
