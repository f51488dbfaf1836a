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
from mcframe.runtime.recorder import Draws
from mcframe.samplers.independent.stream import Stream, as_row
from mcframe.samplers.loop.engine import Context, Engine
from mcframe.samplers.prior_coordinates import Coordinates, Scaled, Standard
from mcframe.samplers.rare_event import splitting
from mcframe.samplers.rare_event.cross_entropy import (
    CrossEntropySearch,
    ascend,
    reviewed,
    weighted_draws,
)
from mcframe.samplers.rare_event.score import ScoreFunction
from mcframe.samplers.rare_event.splitting import PARTICLES, REPLICATES, Ladder, Particles

_BATCH = 4096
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
class Carry:
    """The searches so far, and the last stage's progress.

    Attributes:
        scaled: Whether the coordinates are the space's own, and not normal numbers.
        ladder: Subset simulation's pilot, which reviews the ascent or stands in for it.
        stream: The independent draws, or under subset simulation only the count of whole sweeps'.
        particles: Those of a sweep that is under way, and the `rung` that they are on.
        last_goal: Where to stop if the level was never reached.
    """

    scaled: bool
    ascent: CrossEntropySearch
    ladder: Ladder = attrs.field(factory=Ladder)
    stream: Stream = attrs.field(factory=Stream)
    particles: Particles | None = None
    rung: int = 0
    last_goal: int = 0

    @property
    def method(self) -> str:
        """How the last stage draws, once that is settled."""
        if self.ascent.outcome == "confirmed":
            return _WEIGHTED
        if self.ascent.outcome == "failed" and self.ladder.outcome != "searching":
            return _SPLIT if self.ladder.outcome == "found" else _PLAIN
        return _SEARCHING

    @property
    def imprecise(self) -> bool:
        """Whether the event is beyond the precision of the coordinates."""
        return (self.ladder if self.method == _SPLIT else self.ascent).imprecise


class RareEngine(Engine[Carry]):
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

    def begin(self, rng: Generator, init: Any) -> Carry:
        scaled = not has_uniform_map(self.distribution)
        if scaled and not self.can_scale:
            raise InputError(
                f"RareEventSampler cannot steer {type(self.distribution).__name__} into its tail. "
                "Give it from_uniform(u) or, on a continuous space, log_density(x)."
            )
        return self._fresh(scaled)

    def advance(self, rng: Generator, carry: Carry, goal: int) -> tuple[Carry, Draws | None]:
        frame = self._scaled if carry.scaled else self._standard
        if carry.method == _SEARCHING:
            return self._search(rng, carry, frame), None
        if carry.method == _SPLIT:
            return self._sweep(rng, carry, carry.ladder, frame)
        # If neither search got there, plain draws at least give a bound.
        proposal = None if carry.method == _PLAIN else carry.ascent.proposal

        def draw(rng: Generator, n: int) -> Points:
            return dict(zip("zw", weighted_draws(rng, proposal, frame, n), strict=True))

        most = min(_BATCH, goal - carry.stream.count)
        stream, drawn = carry.stream.take(rng, draw, self.space, most)
        x = frame.points(drawn["z"])
        scores = self.score.at(frame, drawn["z"], drawn["w"] > -np.inf, x)
        block = Draws(as_row(x), {"score": scores[None]}, drawn["w"][None])
        return attrs.evolve(carry, stream=stream, last_goal=goal), block

    def count(self, carry: Carry) -> int:
        return carry.stream.count

    def exhausted(self, carry: Carry) -> bool:
        if carry.method == _SPLIT and not carry.rung:
            sweep = (len(carry.ladder.thresholds) + 1) * REPLICATES * PARTICLES
            return self.context.at_limit(self.count(carry), sweep)
        return carry.method == _PLAIN and 0 < carry.last_goal <= self.count(carry)

    def status(self, carry: Carry, goal: int) -> tuple[str, int, int]:
        searching = carry.method == _SEARCHING
        return "searching" if searching else "sampling", min(goal, self.count(carry)), goal

    def trace(self, carry: Carry, recorded: Draws) -> Trace:
        if carry.rung:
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
                "stages": len(carry.ladder.thresholds) if splits else carry.ascent.stages,
                "doubts": self._search_doubts(carry),
            },
        )
        if not self.count(carry):
            return trace
        estimate = EventProbability(self.level).estimate(trace)
        return attrs.evolve(trace, estimates={"probability": estimate})

    def warnings(self, carry: Carry, trace: Trace) -> list[str]:
        return self._search_doubts(carry) if carry.imprecise else []

    def _search_doubts(self, carry: Carry) -> list[str]:
        found = []
        if carry.method == _PLAIN:
            best = max([-math.inf, *carry.ladder.thresholds])
            found.append(
                f"The search could not raise the score to {self.level:g}: it got to {best:.6g}, "
                f"whose probability is roughly {math.exp(carry.ladder.log_probability):.0e}. The "
                "event may be impossible; if not, use a score that rises steadily toward it."
            )
        elif carry.imprecise:
            found.append(
                "The event lies so far into the tail that from_uniform cannot resolve it, so the "
                "probability may be biased. Give the distribution a log_density, or use SciPy's."
            )
        return found

    def _fresh(self, scaled: bool) -> Carry:
        # Weights need the normalising constant, and Markov steps do not.
        needs_steps = scaled and not self.distribution.normalized
        if earlier := self.context.earlier:
            needs_steps |= earlier.info["method"] == _SPLIT
        return Carry(scaled, CrossEntropySearch(outcome="failed" if needs_steps else "searching"))

    def _search(self, rng: Generator, carry: Carry, frame: Coordinates) -> Carry:
        ascent, ladder = carry.ascent, carry.ladder
        if ascent.outcome == "searching":
            ascent = ascend(rng, ascent, frame, self.score, self.level)
            if ascent.imprecise and self.can_scale:
                return self._fresh(scaled=True)
            # In one or two dimensions, the proposal's broad part leaves no region unseen.
            if ascent.outcome == "found" and (frame.dimension <= 2 or ascent.proposal is None):
                ascent = attrs.evolve(ascent, outcome="confirmed")
        elif ladder.outcome == "searching":
            ladder = splitting.climb(rng, ladder, frame, self.score, self.level)
        elif ladder.outcome == "found" and (pilot := ladder.particles):
            ascent = reviewed(rng, ascent, frame, pilot.z[pilot.scores >= self.level])
        else:
            ascent = attrs.evolve(ascent, outcome="confirmed")
        return attrs.evolve(carry, ascent=ascent, ladder=ladder)

    def _sweep(
        self, rng: Generator, carry: Carry, ladder: Ladder, frame: Coordinates
    ) -> tuple[Carry, Draws]:
        """One rung of every replicate."""
        rung, rungs = carry.rung, len(ladder.thresholds) + 1
        if carry.particles is None:
            now = splitting.first_particles(rng, frame, self.score, REPLICATES, PARTICLES)
        else:
            threshold, step = ladder.thresholds[rung - 1], ladder.steps[rung - 1]
            now = splitting.regrow(rng, carry.particles, frame, self.score, threshold, step)[0]
        block = Draws(
            points.map_points(
                lambda array: array.reshape(REPLICATES, PARTICLES, *array.shape[1:]),
                frame.points(now.z),
            ),
            {"score": now.scores.reshape(REPLICATES, PARTICLES)},
            splitting.log_weights(now, ladder, rung),
        )
        if rung + 1 < rungs:
            return attrs.evolve(carry, particles=now, rung=rung + 1), block
        stream = Stream(self.count(carry) + rungs * REPLICATES * PARTICLES)
        return attrs.evolve(carry, stream=stream, particles=None, rung=0), block

    @cached_property
    def _standard(self) -> Coordinates:
        return Standard(self.distribution)

    @cached_property
    def _scaled(self) -> Coordinates:
        return Scaled(self.distribution)
