"""The engine that runs a pilot, and then replicates that follow its plan."""

from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core import points
from mcframe.core.adaptive import plan_of, report_of
from mcframe.core.evaluator import Evaluator
from mcframe.core.kernel import Kernel
from mcframe.core.memory import require_memory
from mcframe.core.spaces.variables import cast
from mcframe.core.state import State
from mcframe.core.target_checks import probe_target
from mcframe.core.trace import Trace
from mcframe.core.traits import fixed_by
from mcframe.core.views import Guarded, view_for
from mcframe.estimators.log_normalizer import LogNormalizer
from mcframe.runtime.recorder import Block
from mcframe.samplers.loop.engine import Context, Engine, refuse_init
from mcframe.samplers.smc.pilot import KEPT, MOST_STEPS, Pilot, Planner, Stage
from mcframe.samplers.smc.population import BATCH, Gathering, Population, draw_from

_LARGEST_REPLICATE = 2048
_FEW_REPLICATES = 5


@attrs.frozen(eq=False)
class Wave:
    """Some replicates, moved as one batch: `steps` steps into the plan's `stage`."""

    population: Population
    stage: int = 0
    steps: int = 0
    state: State | None = None


@attrs.frozen(eq=False)
class Run:
    """The run so far. The plan is empty, and `particles` 0, until the pilot has finished."""

    work: Gathering | Pilot | Wave | None = None
    plan: tuple[Stage, ...] = ()
    particles: int = 0
    replicates: int = 0
    outside: float = 0.0  # the share of the prior's draws at which its own density was 0


class SmcEngine(Engine[Run]):
    """Each finished replicate is a row of the trace."""

    axis = 0
    first_goal = 8192
    most_draws = 2**18

    def __init__(
        self,
        evaluator: Evaluator,
        kernel: Kernel,
        context: Context,
        *,
        particles: int | None,
        steps: int | None,
    ) -> None:
        self.space, self._context = evaluator.space, context
        self._evaluator, self._kernel, self._particles = evaluator, kernel, particles
        self._prior = evaluator.target.prior  # type: ignore[attr-defined]
        self._view = view_for(kernel, Guarded(evaluator))
        self._planner = Planner(self._view, kernel, steps)

    def begin(self, rng: Generator, init: Any) -> Run:
        refuse_init(init, "SmcSampler")
        size = max(self._particles or 0, BATCH)
        require_memory(200 * size * self.space.dimension, f"{size:,} particles", "Use fewer.")
        x = draw_from(rng, self._prior, 8)
        if (inside := self.space.contains(x)).any():
            probe_target(self._evaluator, points.take(x, inside))
        return Run()

    def advance(self, rng: Generator, carry: Run, goal: int) -> tuple[Run, Block | None]:
        work = carry.work or self._gathering(carry, goal)
        if isinstance(work, Gathering):
            return self._gather(rng, carry, work), None
        if isinstance(work, Wave):
            return self._follow(rng, carry, work)
        pilot = self._planner.advance(rng, work)
        if not pilot.finished:
            return attrs.evolve(carry, work=pilot), None
        particles = self._particles or self._replicate_size(goal, len(pilot.plan))
        return attrs.evolve(carry, work=None, plan=pilot.plan, particles=particles), None

    def count(self, carry: Run) -> int:
        return carry.replicates * carry.particles

    def exhausted(self, carry: Run) -> bool:
        return self._context.at_limit(self.count(carry), carry.particles)

    def length(self, goal: int) -> int:
        return -(-goal // (self._particles or _LARGEST_REPLICATE))

    def status(self, carry: Run, goal: int) -> tuple[str, int, int]:
        work, done = carry.work, self.count(carry)
        if not carry.plan:
            return "pilot", int(100 * work.population.power) if isinstance(work, Pilot) else 0, 100
        if isinstance(work, Wave):
            done += len(work.population.prior) * work.stage // len(carry.plan)
        return "sampling", done, max(goal, done)

    def trace(self, carry: Run, recorded: Block) -> Trace:
        info: dict[str, Any] = {
            "kernel": report_of(self._kernel)[0]["kernel"],
            "particles": carry.particles,
            "powers": np.array([stage.power for stage in carry.plan]),
            "steps": np.array([stage.steps for stage in carry.plan]),
            "mixed": np.array([stage.mixed for stage in carry.plan]),
        }
        fixed = fixed_by(self._evaluator.target)
        trace = recorded.to_trace(dependence="replicates", info=info, fixed=fixed)
        if not carry.replicates:
            return trace
        return attrs.evolve(trace, estimates={"log_evidence": LogNormalizer().estimate(trace)})

    def doubts(self, carry: Run, trace: Trace, *, converging: bool) -> list[str]:
        found = []
        if carry.outside > 0.01:
            found.append(
                f"{carry.outside:.0%} of the prior's draws lie outside its space or where its "
                "density is 0, and they count as ruled out by the data. Check that its draw and "
                "log_density agree; if its draws underflow to a bound, use a less extreme prior."
            )
        stuck = [
            s for s in carry.plan if s.moved < 0.25 or (s.steps == MOST_STEPS and s.mixed < 0.25)
        ]
        if stuck:
            found.append(
                f"The kernel hardly moved the particles at {len(stuck)} of {len(carry.plan)} "
                f"stages, first at the power {stuck[0].power:.3g}, so parts of the posterior may "
                "have been missed. Use a kernel that tunes itself, raise steps, or reparameterise."
            )
        if trace.log_weights is not None:
            weights = np.exp(trace.log_weights[:, 0] - trace.log_weights.max())
            effective = weights.sum() ** 2 / (weights @ weights)
            if effective < max(_FEW_REPLICATES, len(weights) / 4):
                found.append(
                    f"The {len(weights)} replicates of {carry.particles:,} particles count as "
                    f"only {effective:.1f}, given their estimates of the evidence, so the error "
                    "bars are unreliable. Take more draws, with more particles in each replicate."
                )
        return found

    def _gathering(self, carry: Run, goal: int) -> Gathering:
        """The start of the pilot, or of the next wave."""
        if not carry.plan:
            wanted = max(1024, goal // 4, 16 * self.space.dimension)
            return Gathering(1, max(min(BATCH, wanted), plan_of(self._kernel, self._view).chains))
        allowed = max(1, (self._context.max_draws or 2**62) // carry.particles)
        needed = min(-(-goal // carry.particles), allowed) - carry.replicates
        # An ensemble's chains see each other, and replicates must not.
        most = 1 if self._kernel.ensemble else max(1, BATCH // carry.particles)
        return Gathering(min(needed, most), carry.particles)

    def _gather(self, rng: Generator, carry: Run, gathering: Gathering) -> Run:
        gathering = gathering.extended(rng, self._prior, self._view)
        if gathering.missing:
            return attrs.evolve(carry, work=gathering)
        if carry.plan:
            return attrs.evolve(carry, work=Wave(gathering.population()))
        outside = gathering.outside / gathering.drawn
        return attrs.evolve(carry, work=Pilot(gathering.population()), outside=outside)

    def _replicate_size(self, goal: int, stages: int) -> int:
        """Particles enough to keep a replicate's log Z steady, in a number that divides `goal`."""
        # Each stage adds about (1 / KEPT - 1) / particles to its variance, or more.
        steady = 16 * stages * (1 / KEPT - 1)
        best = max(int(np.clip(goal / steady, 10, 32)), -(-goal // _LARGEST_REPLICATE))
        near = sorted(range(max(10, best // 2), 2 * best), key=lambda count: abs(count - best))
        replicates = next((count for count in near if goal % count == 0), best)
        least = plan_of(self._kernel, self._view).chains if self._kernel.ensemble else 2
        return max(least, -(-goal // replicates))

    def _follow(self, rng: Generator, carry: Run, wave: Wave) -> tuple[Run, Block | None]:
        """One step of the wave's replicates."""
        stage, population, state = carry.plan[wave.stage], wave.population, wave.state
        if state is None:
            population = population.raised(rng, stage.power)
            state = population.started(rng, stage.kernel, self._view)
        state = stage.kernel.step(rng, self._view.powered(stage.power), state)
        if wave.steps + 1 < stage.steps:
            return attrs.evolve(
                carry, work=Wave(population, wave.stage, wave.steps + 1, state)
            ), None
        population = population.moved(state, stage.kernel, self._view)
        if stage.power < 1:
            return attrs.evolve(carry, work=Wave(population, wave.stage + 1)), None
        replicates = carry.replicates + len(population.log_evidence)
        return attrs.evolve(carry, work=None, replicates=replicates), self._block(population)

    def _block(self, population: Population) -> Block:
        shape = population.likelihood.reshape(len(population.log_evidence), -1).shape
        x, log_jacobian = self._view.outward(population.position)
        stats = {
            "log_density": population.prior - log_jacobian + population.likelihood,
            "log_likelihood": population.likelihood,
        }
        draws, stats = (
            points.map_points(lambda array: array.reshape(*shape, *array.shape[1:]), each)
            for each in (cast(self.space, x), stats)
        )
        return Block(draws, stats, np.broadcast_to(population.log_evidence[:, None], shape))
