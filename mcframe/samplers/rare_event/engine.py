"""One run of `RareEventSampler`: a search, and then draws by whichever method it found to work."""

import math
from functools import cached_property
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core import points
from mcframe.core.errors import InputError
from mcframe.core.results import Estimate, Estimator
from mcframe.core.target import Distribution
from mcframe.core.trace import Trace
from mcframe.core.types import Points
from mcframe.diagnostics.standard_error import StandardError
from mcframe.distributions.from_uniform import has_uniform_map
from mcframe.estimators.average import with_doubts
from mcframe.estimators.probability import proportion
from mcframe.evaluation.capabilities import capabilities_of, fixed_by
from mcframe.evaluation.tally import OutOfEvaluations
from mcframe.runtime.recorder import Draws
from mcframe.samplers.independent.stream import Stream, in_rows
from mcframe.samplers.loop.engine import Context, Engine
from mcframe.samplers.prior_coordinates import Coordinates, NormalScores, scaled_by_quartiles
from mcframe.samplers.rare_event import splitting
from mcframe.samplers.rare_event.cross_entropy import (
    CrossEntropySearch,
    ascend,
    reviewed,
    weighted_draws,
)
from mcframe.samplers.rare_event.score import ScoreFunction
from mcframe.samplers.rare_event.splitting import (
    PARTICLES,
    REPLICATES,
    ScoredParticles,
    SubsetPilot,
)

_BATCH = 4096
_SEARCH_SHARE = 0.6  # of max_evaluations
_SEARCHING, _WEIGHTED, _SPLIT, _PLAIN = "searching", "cross-entropy", "subset simulation", "plain"


@attrs.frozen
class EventProbability(Estimator):
    """The probability that the scores which a rare event's trace holds reach `level`."""

    level: float

    def estimate(self, trace: Trace) -> Estimate:
        if "score" not in trace.stats:
            raise InputError("This estimator is for a trace of RareEventSampler. Use Probability.")
        estimate = proportion(trace.stats["score"] >= self.level, trace)
        warnings = [w.partition(" For a rare event")[0] for w in estimate.warnings]
        if trace.dependence == "replicates" and not warnings and _scattered(estimate, trace):
            warnings.append(
                "The replicates scatter so widely that their mean is skewed, and its error bar "
                "may be too small. Take more draws."
            )
        return with_doubts(attrs.evolve(estimate, warnings=warnings), trace.info.get("doubts", []))


def _scattered(estimate: Estimate, trace: Trace) -> bool:
    """Whether one replicate's standard deviation is over half of the estimate."""
    return bool(estimate.error * math.sqrt(trace.shape[0]) > 0.5 * estimate.value)


@attrs.frozen(eq=False)
class RareRun:
    """The searches so far, and the last stage's progress.

    Attributes:
        scaled: Whether the coordinates are the space's own, and not normal numbers.
        pilot: Subset simulation's pilot, which checks the cross-entropy search or replaces it.
        stream: The independent draws. Under subset simulation it only counts those of the finished
            sweeps, where a sweep takes a set of replicates through all the thresholds.
        particles: Those of a sweep that is under way, which have passed `crossed` thresholds.
        last_goal: Where to stop if the level was never reached.
        cut_short: Whether `max_evaluations` ended the search, whose last proposal is then used.
    """

    scaled: bool
    search: CrossEntropySearch
    pilot: SubsetPilot = attrs.field(factory=SubsetPilot)
    stream: Stream = attrs.field(factory=Stream)
    particles: ScoredParticles | None = None
    crossed: int = 0
    last_goal: int = 0
    cut_short: bool = False

    @property
    def method(self) -> str:
        """How the last stage draws, once that is settled."""
        if self.search.outcome == "confirmed" or self.cut_short:
            return _WEIGHTED
        if self.search.outcome == "failed" and self.pilot.outcome != "searching":
            return _SPLIT if self.pilot.outcome == "found" else _PLAIN
        return _SEARCHING

    @property
    def imprecise(self) -> bool:
        """Whether the event is beyond the precision of the coordinates."""
        return (self.pilot if self.method == _SPLIT else self.search).imprecise


def _sweep_size(pilot: SubsetPilot) -> int:
    """The draws in one sweep of subset simulation, which take about an evaluation each."""
    return (len(pilot.thresholds) + 1) * REPLICATES * PARTICLES


class RareEngine(Engine[RareRun]):
    """Searches by cross-entropy and, if that fails, by subset simulation."""

    first_goal = 20_000
    most_draws = 2 * 10**6
    extra_bytes = 17

    def __init__(
        self, distribution: Distribution, score: ScoreFunction, level: float, context: Context
    ) -> None:
        self.distribution, self.score, self.level = distribution, score, level
        self.space, self.context = distribution.space, context
        self.until = (StandardError(EventProbability(level), relative=0.05),)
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
        inputs = self._scaled if carry.scaled else self._standard
        if carry.method == _SEARCHING:
            return self._search_within_share(rng, carry, inputs), None
        if carry.method == _SPLIT:
            return self._sweep(rng, carry, carry.pilot, inputs)
        # If neither search got there, plain draws at least give a bound.
        proposal = None if carry.method == _PLAIN else carry.search.proposal

        def draw(rng: Generator, n: int) -> Points:
            return dict(zip("zw", weighted_draws(rng, proposal, inputs, n), strict=True))

        most = self.context.tally.affordable(min(_BATCH, goal - carry.stream.count))
        stream, drawn = carry.stream.take(rng, draw, self.space, most)
        x = inputs.points(drawn["z"])
        scores = self.score.at(inputs, drawn["z"], drawn["w"] > -np.inf, x)
        block = in_rows(Draws(x, {"score": scores}, drawn["w"]))
        return attrs.evolve(carry, stream=stream, last_goal=goal), block

    def count(self, carry: RareRun) -> int:
        return carry.stream.count

    def exhausted(self, carry: RareRun) -> bool:
        if carry.method == _SPLIT and not carry.crossed:
            return self.context.at_limit(self.count(carry), _sweep_size(carry.pilot))
        return carry.method == _PLAIN and 0 < carry.last_goal <= self.count(carry)

    def status(self, carry: RareRun, goal: int) -> tuple[str, int, int]:
        searching = carry.method == _SEARCHING
        return "searching" if searching else "sampling", min(goal, self.count(carry)), goal

    def trace(self, carry: RareRun, recorded: Draws) -> Trace:
        if carry.crossed:
            # Only a whole sweep stands for the distribution.
            earlier = self.context.earlier
            whole = (self.count(carry) + (earlier.count if earlier else 0)) // REPLICATES
            arrays = {key: array[:, :whole] for key, array in recorded.arrays().items()}
            recorded = Draws.from_arrays(arrays, named=points.is_named(recorded.draws))
        splits = carry.method == _SPLIT
        trace = recorded.to_trace(
            dependence="replicates" if splits else "independent",
            normalized=True,
            fixed=fixed_by(self.distribution),
            info={
                "method": carry.method,
                "level": self.level,
                "stages": len(carry.pilot.thresholds) if splits else carry.search.stages,
                "doubts": self._search_warnings(carry),
            },
        )
        if not self.count(carry):
            return trace
        estimate = EventProbability(self.level).estimate(trace)
        return attrs.evolve(trace, estimates={"probability": estimate})

    def warnings(self, carry: RareRun, trace: Trace) -> list[str]:
        return self._search_warnings(carry) if carry.imprecise or carry.cut_short else []

    def _search_warnings(self, carry: RareRun) -> list[str]:
        found = []
        if carry.method == _PLAIN:
            best = max([-math.inf, *carry.pilot.thresholds])
            found.append(
                f"The search could not raise the score to {self.level:g}: it got to {best:.6g}, "
                f"whose probability is roughly {math.exp(carry.pilot.log_probability):.0e}. The "
                "event may be impossible; if not, use a score that rises steadily toward it."
            )
        elif carry.imprecise:
            found.append(
                "The event lies so far into the tail that from_uniform cannot resolve it, so the "
                "probability may be biased. Give the distribution a log_density, or use SciPy's."
            )
        if carry.cut_short:
            found.append(
                "The search for the event was cut short to stay within max_evaluations, and the "
                "check of its proposal was skipped. Parts of the event may have been missed, and "
                "the probability be too low. Raise max_evaluations."
            )
        return found

    def _fresh(self, scaled: bool) -> RareRun:
        # Weights need the normalising constant, and Markov steps do not.
        needs_steps = scaled and not self.distribution.normalized
        if earlier := self.context.earlier:
            needs_steps |= earlier.info["method"] == _SPLIT
        return RareRun(scaled, CrossEntropySearch(outcome="failed" if needs_steps else "searching"))

    def _search_within_share(self, rng: Generator, carry: RareRun, inputs: Coordinates) -> RareRun:
        """One stage of the search. Any proposal is unbiased, so the last one can always be used."""
        tally = self.context.tally
        try:
            with tally.within(tally.until_share(_SEARCH_SHARE)):
                carry = self._search(rng, carry, inputs)
        except OutOfEvaluations:
            return attrs.evolve(carry, cut_short=True)
        too_costly = carry.method == _SPLIT and _sweep_size(carry.pilot) > tally.left
        return attrs.evolve(carry, cut_short=too_costly)

    def _search(self, rng: Generator, carry: RareRun, inputs: Coordinates) -> RareRun:
        search, pilot = carry.search, carry.pilot
        if search.outcome == "searching":
            search = ascend(rng, search, inputs, self.score, self.level)
            if search.imprecise and self.can_scale:
                return self._fresh(scaled=True)
            # In one or two dimensions, the proposal's broad part leaves no region unseen.
            if search.outcome == "found" and (inputs.dimension <= 2 or search.proposal is None):
                search = attrs.evolve(search, outcome="confirmed")
        elif pilot.outcome == "searching":
            pilot = splitting.climb(rng, pilot, inputs, self.score, self.level)
        elif pilot.outcome == "found" and (last := pilot.particles):
            search = reviewed(rng, search, inputs, last.z[last.scores >= self.level])
        else:
            search = attrs.evolve(search, outcome="confirmed")
        return attrs.evolve(carry, search=search, pilot=pilot)

    def _sweep(
        self, rng: Generator, carry: RareRun, pilot: SubsetPilot, inputs: Coordinates
    ) -> tuple[RareRun, Draws]:
        """Take every replicate of subset simulation past one more threshold."""
        crossed, subsets = carry.crossed, len(pilot.thresholds) + 1
        if carry.particles is None:
            now = splitting.first_particles(rng, inputs, self.score, REPLICATES, PARTICLES)
        else:
            threshold, step = pilot.thresholds[crossed - 1], pilot.steps[crossed - 1]
            now = splitting.regrow(rng, carry.particles, inputs, self.score, threshold, step)[0]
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
