"""One run of `RareEventSampler`: a search, and then draws by whichever method it found to work."""

import math
from functools import cached_property
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core import points
from mcframe.core.errors import InputError
from mcframe.core.results import Diagnostic
from mcframe.core.target import Distribution
from mcframe.core.trace import Trace
from mcframe.core.types import Points
from mcframe.diagnostics.standard_error import StandardError
from mcframe.distributions.from_uniform import has_uniform_map
from mcframe.evaluation.batching import InBatches
from mcframe.evaluation.capabilities import capabilities_of, fixed_by
from mcframe.runtime.recorder import Draws
from mcframe.samplers.independent.stream import Stream, in_rows
from mcframe.samplers.loop.engine import Context, Engine
from mcframe.samplers.loop.stopping import FIRST_LOOK
from mcframe.samplers.prior_coordinates import Coordinates, NormalScores, scaled_by_quartiles
from mcframe.samplers.rare_event import design_report, search, splitting
from mcframe.samplers.rare_event.cross_entropy import CrossEntropySearch, weighted_draws
from mcframe.samplers.rare_event.probability import USUAL_ERROR, EventProbability, WithinBudget
from mcframe.samplers.rare_event.score import PlainScore, ScoreFunction
from mcframe.samplers.rare_event.search import CLIMBED, DESIGNED, PLAIN, SEARCHING, SPLIT, Search
from mcframe.samplers.rare_event.splitting import (
    PARTICLES,
    REPLICATES,
    ScoredParticles,
    SubsetPilot,
    sweep_size,
)

_BATCH = 4096
_FEWEST_DRAWS = 600  # draws, from which an error bar is steady enough to stop on
_THOROUGH = 20_000  # draws, among which a rare and heavy weight can show itself


@attrs.frozen(eq=False)
class RareRun:
    """The search, and the last stage's progress.

    Attributes:
        stream: The independent draws. Under subset simulation it only counts those of the finished
            sweeps, where a sweep takes a set of replicates through all the thresholds.
        particles: Those of a sweep that is under way, which have passed `crossed` thresholds.
        last_goal: Where to stop if the search is in doubt.
        design_info: What the design points tell, for the trace.
    """

    search: Search
    stream: Stream = attrs.field(factory=Stream)
    particles: ScoredParticles | None = None
    crossed: int = 0
    last_goal: int = 0
    design_info: dict[str, Any] = attrs.field(factory=dict)


class RareEngine(Engine[RareRun]):
    """Searches as `search.py` says, and then draws."""

    until: tuple[Diagnostic, ...]
    first_goal = _FEWEST_DRAWS
    most_draws = 2 * 10**6
    extra_bytes = 17

    def __init__(
        self,
        distribution: Distribution,
        score: PlainScore,
        estimator: EventProbability,
        context: Context,
    ) -> None:
        self.distribution, self.estimator = distribution, estimator
        self.space, self.context = distribution.space, context
        self._function, self._levels = InBatches(context.spread(score)), np.ravel(estimator.level)
        self.until = (StandardError(estimator, relative=USUAL_ERROR),)
        if context.tally.limit < math.inf:
            self.until = (WithinBudget(estimator, context.tally.limit),)
        self.can_scale = self.space.continuous and capabilities_of(distribution).has_density

    def begin(self, rng: Generator, init: Any) -> RareRun:
        scaled = not has_uniform_map(self.distribution)
        if scaled and not self.can_scale:
            raise InputError(
                f"RareEventSampler cannot steer {type(self.distribution).__name__} into its tail. "
                "Give it from_uniform(u) or, on a continuous space, log_density(x)."
            )
        return self._fresh(scaled)

    def advance(self, rng: Generator, carry: RareRun, goal: int) -> tuple[RareRun, Draws | None]:
        found = carry.search
        inputs = self._scaled if found.scaled else self._standard
        score = ScoreFunction(self._function, self.context.tally, self._levels, found.ways)
        if found.method == SEARCHING:
            return self._searched(search.advance(rng, found, inputs, score), inputs), None
        if found.method == SPLIT:
            return self._sweep(rng, carry, found.pilot, inputs, score)

        def draw(rng: Generator, n: int) -> Points:
            return dict(zip("zw", weighted_draws(rng, found.proposal, inputs, n), strict=True))

        most = self.context.tally.affordable(min(_BATCH, goal - carry.stream.count))
        stream, drawn = carry.stream.take(rng, draw, self.space, most)
        x = inputs.points(drawn["z"])
        columns = score.columns(inputs, drawn["z"], drawn["w"] > -np.inf, x)
        stats = {"score": score.combined(columns)} | (
            {"scores": columns} if score.count > 1 else {}
        )
        return attrs.evolve(carry, stream=stream, last_goal=goal), in_rows(
            Draws(x, stats, drawn["w"])
        )

    def count(self, carry: RareRun) -> int:
        return carry.stream.count

    def exhausted(self, carry: RareRun) -> bool:
        if carry.search.method == SPLIT and not carry.crossed:
            return self.context.at_limit(self.count(carry), sweep_size(carry.search.pilot))
        # No number of draws can lift a doubt about the search.
        return bool(carry.search.doubts) and _THOROUGH <= carry.last_goal <= self.count(carry)

    def status(self, carry: RareRun, goal: int) -> tuple[str, int, int]:
        searching = carry.search.method == SEARCHING
        return "searching" if searching else "sampling", min(goal, self.count(carry)), goal

    def trace(self, carry: RareRun, recorded: Draws) -> Trace:
        found, earlier = carry.search, self.context.earlier
        if carry.crossed:
            # Only a whole sweep stands for the distribution.
            whole = (self.count(carry) + (earlier.count if earlier else 0)) // REPLICATES
            arrays = {key: array[:, :whole] for key, array in recorded.arrays().items()}
            recorded = Draws.from_arrays(arrays, named=points.is_named(recorded.draws))
        splits, weighted = found.method == SPLIT, (DESIGNED, CLIMBED)
        # The draws of any two proposals can be pooled.
        pools = earlier and found.method in weighted and earlier.info["method"] in weighted
        info = {
            "method": earlier.info["method"] if earlier and pools else found.method,
            "level": self.estimator.level,
            "ways": 1 if found.ways is None else len(found.ways.scales),
            "stages": len(found.pilot.thresholds) if splits else found.climb.stages,
            "doubts": list(found.doubts),
        }
        if found.climb.stages or found.method == PLAIN:
            info[FIRST_LOOK] = _THOROUGH
        trace = recorded.to_trace(
            dependence="replicates" if splits else "independent",
            normalized=True,
            fixed=fixed_by(self.distribution),
            info=info | carry.design_info,
        )
        if not self.count(carry):
            return trace
        return attrs.evolve(trace, estimates={"probability": self.estimator.estimate(trace)})

    def warnings(self, carry: RareRun, trace: Trace) -> list[str]:
        return [] if carry.search.method == PLAIN else list(carry.search.doubts)

    def _fresh(self, scaled: bool) -> RareRun:
        # Weights need the normalising constant, and Markov steps do not.
        needs_steps = scaled and not self.distribution.normalized
        if earlier := self.context.earlier:
            needs_steps |= earlier.info["method"] == SPLIT
        climb = CrossEntropySearch(outcome="failed" if needs_steps else "searching")
        return RareRun(Search(scaled, climb))

    def _searched(self, found: Search, inputs: Coordinates) -> RareRun:
        if found.climb.imprecise and self.can_scale:
            return self._fresh(scaled=True)
        if found.method == SEARCHING or found.design is None:
            return RareRun(found)
        # The search's own draws are of no more use, and a store would keep writing them.
        info = design_report.report(found.design, inputs, self.space)
        return RareRun(attrs.evolve(found, design=None, designs=None), design_info=info)

    def _sweep(
        self,
        rng: Generator,
        carry: RareRun,
        pilot: SubsetPilot,
        inputs: Coordinates,
        score: ScoreFunction,
    ) -> tuple[RareRun, Draws]:
        """Take every replicate of subset simulation past one more threshold."""
        crossed, subsets = carry.crossed, len(pilot.thresholds) + 1
        if carry.particles is None:
            now = splitting.first_particles(rng, inputs, score, REPLICATES, PARTICLES)
        else:
            threshold, step = pilot.thresholds[crossed - 1], pilot.steps[crossed - 1]
            now = splitting.regrow(rng, carry.particles, inputs, score, threshold, step)[0]
        log_weights = splitting.log_weights(now, pilot, crossed).ravel()
        block = in_rows(Draws(inputs.points(now.z), {"score": now.scores}, log_weights), REPLICATES)
        if crossed + 1 < subsets:
            return attrs.evolve(carry, particles=now, crossed=crossed + 1), block
        stream = Stream(self.count(carry) + subsets * REPLICATES * PARTICLES)
        return attrs.evolve(carry, stream=stream, particles=None, crossed=0), block

    @cached_property
    def _standard(self) -> Coordinates:
        return NormalScores(self.distribution)

    @cached_property
    def _scaled(self) -> Coordinates:
        return scaled_by_quartiles(self.distribution)
