"""The engine that runs a pilot, and then replicates that follow its plan."""

from typing import Any

import attrs
import numpy as np
from numpy.random import Generator
from scipy.special import softmax

from mcframe.adaptation.adaptive import plan_of, report_of
from mcframe.adaptation.angle_cuts import scanned
from mcframe.core import points
from mcframe.core.kernel import Kernel
from mcframe.core.state import State
from mcframe.core.trace import Trace
from mcframe.core.types import Array
from mcframe.estimators.log_normalizer import LogNormalizer
from mcframe.evaluation.capabilities import fixed_by
from mcframe.evaluation.derived_values import Evaluated
from mcframe.evaluation.evaluator import Evaluator
from mcframe.evaluation.mapped_view import unconstrained, view_for
from mcframe.evaluation.target_checks import probe_target
from mcframe.evaluation.views import TargetView, View
from mcframe.inputs.memory import require_memory
from mcframe.mode_search import Search, revise, search_modes
from mcframe.runtime.recorder import Draws
from mcframe.samplers.from_prior import draw_from, outside_warnings, prior_of
from mcframe.samplers.independent.stream import in_rows
from mcframe.samplers.loop.engine import Context, Engine
from mcframe.samplers.smc.moves import FittedMoves
from mcframe.samplers.smc.pilot import KEPT, MOST_STEPS, Pilot, Planner, PowerStage
from mcframe.samplers.smc.population import BATCH, Particles, PriorDraws
from mcframe.spaces import Space
from mcframe.spaces.variables import cast
from mcframe.statistics.resampling import kish, systematic
from mcframe.targets.observed_model import model_info
from mcframe.targets.split import unsplit

_LARGEST_REPLICATE = 2048
_FEW_REPLICATES = 5
_SEARCHED_UP_TO = 100  # dimensions; a climb costs their square
_EFFORT = 4.0  # of the search for modes, beside that of a run of chains
# Under max_evaluations, the pilot has a particle for so many evaluations, and aims to end within
# this share of them. It cannot know how many stages remain, so each may take a part of the rest.
_PER_PILOT_PARTICLE, _PILOT_SHARE, _STAGE_SHARE = 100, 0.6, 0.2
_SMALLEST_PILOT = 16
_MARGIN = 1.1  # on the forecast cost of a batch of replicates, all of which a shortfall would lose


@attrs.frozen(eq=False)
class ReplicateBatch:
    """Some replicates, moved as one batch: `steps` steps into the plan's `stage`."""

    population: Particles
    stage: int = 0
    steps: int = 0
    state: State | None = None


@attrs.frozen(eq=False)
class SmcRun:
    """The run so far. The plan is empty, and `particles` 0, until the pilot has finished.

    Attributes:
        space: The posterior's, with its angles cut where the run chose.
        outside: The share of the prior's draws at which its own density was 0.
        rounded: The log of the evidence that is lost with draws that rounded onto a bound.
        late: Whether a new mode was found after some replicates had been kept.
        draw_cost: The evaluations that it took to find one particle of the pilot in the prior.
        step_cost: Those of one step of one particle, in the pilot's latest step at each stage.
    """

    space: Space
    search: Search | None = None
    work: PriorDraws | Pilot | ReplicateBatch | None = None
    plan: tuple[PowerStage, ...] = ()
    particles: int = 0
    replicates: int = 0
    outside: float = 0.0
    rounded: float = -np.inf
    late: bool = False
    draw_cost: float = 1.0
    step_cost: tuple[float, ...] = ()


class SmcEngine(Engine[SmcRun]):
    """Each finished replicate is a row of the trace. The default kernel is `FittedMoves`."""

    axis = 0
    first_goal = 8192
    most_draws = 2**18

    def __init__(
        self,
        evaluator: Evaluator,
        kernel: Kernel | None,
        context: Context,
        *,
        particles: int | None,
        steps: int | None,
    ) -> None:
        self.space, self._context = evaluator.space, context
        self._evaluator, self._particles, self._steps = evaluator, particles, steps
        self._given, self._kernel = kernel, kernel or FittedMoves()
        self._described = model_info(unsplit(evaluator.target))

    def begin(self, rng: Generator, init: Any) -> SmcRun:
        size = max(self._particles or 0, BATCH)
        require_memory(200 * size * self.space.dimension, f"{size:,} particles", "Use fewer.")
        x = draw_from(rng, prior_of(self._evaluator), 8)
        if not (inside := self.space.contains(x)).any():
            return SmcRun(self.space)
        probe_target(self._evaluator, x := points.take(x, inside))
        return SmcRun(scanned(TargetView(self._evaluator), x))

    def advance(self, rng: Generator, carry: SmcRun, goal: int) -> tuple[SmcRun, Draws | None]:
        work = carry.work or self._first_draws(carry, goal)
        if isinstance(work, PriorDraws):
            return self._gather(rng, carry, work), None
        if isinstance(work, ReplicateBatch):
            return self._follow(rng, carry, work)
        return self._plan(rng, carry, work, goal), None

    def count(self, carry: SmcRun) -> int:
        return carry.replicates * carry.particles

    def exhausted(self, carry: SmcRun) -> bool:
        return self._context.at_limit(self.count(carry), carry.particles)

    def status(self, carry: SmcRun, goal: int) -> tuple[str, int, int]:
        work, done = carry.work, self.count(carry)
        if not carry.plan:
            return "pilot", int(100 * work.population.power) if isinstance(work, Pilot) else 0, 100
        if isinstance(work, ReplicateBatch):
            done += len(work.population.prior) * work.stage // len(carry.plan)
        return "sampling", done, max(goal, done)

    def trace(self, carry: SmcRun, recorded: Draws) -> Trace:
        info: dict[str, Any] = {
            "kernel": report_of(self._kernel)[0]["kernel"],
            "particles": carry.particles,
            "powers": np.array([stage.power for stage in carry.plan]),
            "steps": np.array([stage.steps for stage in carry.plan]),
            "mixed": np.array([stage.mixed for stage in carry.plan]),
        } | (carry.search.info() if carry.search else {})
        fixed = fixed_by(self._evaluator.target)
        trace = recorded.to_trace(dependence="replicates", info=info | self._described, fixed=fixed)
        if not carry.replicates:
            return trace
        return attrs.evolve(trace, estimates={"log_evidence": LogNormalizer().estimate(trace)})

    def warnings(self, carry: SmcRun, trace: Trace) -> list[str]:
        found = report_of(carry.plan[-1].kernel, trace)[1] if carry.plan else []
        found += carry.search.warnings() if carry.search else []
        for place in self._unvisited(carry, trace)[:1]:
            found.append(
                f"The posterior has a mode with much of its mass at {place}, which most "
                "replicates did not reach. Leave the kernel out, or use NestedSampler."
            )
        if carry.late:
            found.append(
                "A new mode was found after some replicates had been kept, and those lack it. Run "
                "again with another seed and more draws, or use NestedSampler."
            )
        found += outside_warnings(carry.outside)
        if carry.replicates and carry.rounded > trace.estimates["log_evidence"].value - np.log(100):
            found.append(
                "Some of the prior's draws underflow to a bound of its space and count as ruled "
                "out, but the data allow them, so the evidence is too low. Use a milder prior."
            )
        stuck = [
            s for s in carry.plan if s.moved < 0.25 or (s.steps == MOST_STEPS and s.mixed < 0.25)
        ]
        if stuck:
            found.append(
                f"The kernel hardly moved the particles at {len(stuck)} of {len(carry.plan)} "
                f"stages, first at the power {stuck[0].power:.3g}, so parts of the posterior may "
                "have been missed. Use a kernel that tunes itself, or raise steps. If the evidence "
                "is not needed, mc.Sampler learns coordinates that remove funnels."
            )
        if trace.log_weights is not None:
            weights = softmax(trace.log_weights[:, 0])
            if (effective := kish(weights)) < max(_FEW_REPLICATES, len(weights) / 4):
                found.append(
                    f"The {len(weights)} replicates of {carry.particles:,} particles count as "
                    f"only {effective:.1f}, given their estimates of the evidence, so the error "
                    "bars are unreliable. Take more draws, with more particles in each replicate."
                )
        return found

    def _unvisited(self, carry: SmcRun, trace: Trace) -> list[str]:
        """The peaks of the modes that have far too few of the draws."""
        if carry.search is None or trace.log_weights is None or not trace.log_weights.size:
            return []
        view = unconstrained(TargetView(self._evaluator), carry.space)
        rows = systematic(np.random.default_rng(0), softmax(trace.log_weights.ravel()), BATCH)
        modes = carry.search.unvisited(view.inward(points.take(trace.points(), rows)))
        return [points.describe(view.outward(mode.peak[None])[0], 0) for mode in modes]

    def _view(self, carry: SmcRun) -> View:
        """The untempered posterior, as the kernel sees it."""
        return view_for(self._kernel, TargetView(self._evaluator), carry.space)

    def _flat(self, carry: SmcRun, population: Particles) -> tuple[View, Array, Array]:
        """The posterior as a search sees it, and the particles and their log densities there."""
        view = unconstrained(TargetView(self._evaluator), carry.space)
        heights = population.prior + population.likelihood
        if self._kernel.unconstrained:
            return view, population.position, heights
        u = view.inward(population.position)
        return view, u, heights + view.outward(u)[1]

    def _revised(self, rng: Generator, carry: SmcRun, population: Particles) -> SmcRun:
        """The run, which goes back to a new pilot if the particles lead to a new mode."""
        if carry.search is None:
            return carry
        view, u, heights = self._flat(carry, population)
        search = revise(rng, view, carry.search, u, heights)
        if search.modes is carry.search.modes:
            return attrs.evolve(carry, search=search)
        return attrs.evolve(carry, search=search, work=None, plan=(), late=carry.replicates > 0)

    def _plan(self, rng: Generator, carry: SmcRun, pilot: Pilot, goal: int) -> SmcRun:
        """One step of the pilot."""
        kernel = self._given or (self._kernel if pilot.plan else FittedMoves.after(carry.search))
        tally, n, stage = self._evaluator.tally, len(pilot.population.prior), len(pilot.plan)
        each = n * max(carry.step_cost, default=1.0)
        affordable = _STAGE_SHARE * tally.until_share(_PILOT_SHARE) / each
        planner = Planner(self._view(carry), kernel, self._steps, affordable)
        before, steps = tally.evaluations, pilot.trial is not None
        carry = attrs.evolve(carry, work=(pilot := planner.advance(rng, pilot)))
        if steps:
            cost = max(1.0, (tally.evaluations - before) / n)
            carry = attrs.evolve(carry, step_cost=(*carry.step_cost[:stage], cost))
        if pilot.trial is None:
            carry = self._revised(rng, carry, pilot.population)
        if carry.work is None or not pilot.finished:
            return carry
        goal = tally.affordable(goal, _particle_cost(carry, pilot.plan))
        size = carry.particles or self._particles or self._replicate_size(carry, goal, pilot.plan)
        return attrs.evolve(carry, work=None, plan=pilot.plan, particles=size)

    def _first_draws(self, carry: SmcRun, goal: int) -> PriorDraws:
        """The start of the pilot, or of the next batch of replicates."""
        tally = self._evaluator.tally
        if not carry.plan:
            chains = plan_of(self._kernel, self._view(carry)).chains
            wanted = max(min(BATCH, max(1024, goal // 4, 16 * self.space.dimension)), chains)
            least = max(_SMALLEST_PILOT, 2 * self.space.dimension, chains * self._kernel.ensemble)
            affordable = tally.affordable(wanted, _PER_PILOT_PARTICLE)
            return PriorDraws(1, min(wanted, max(least, affordable)))
        allowed = max(1, (self._context.max_draws or 2**62) // carry.particles)
        needed = min(-(-goal // carry.particles), allowed) - carry.replicates
        # An ensemble's chains see each other, and replicates must not.
        most = 1 if self._kernel.ensemble else max(1, BATCH // carry.particles)
        most = tally.affordable(most, carry.particles * _particle_cost(carry, carry.plan))
        return PriorDraws(min(needed, most), carry.particles)

    def _gather(self, rng: Generator, carry: SmcRun, prior_draws: PriorDraws) -> SmcRun:
        prior_draws = prior_draws.extended(rng, self._evaluator, self._view(carry))
        if prior_draws.missing:
            return attrs.evolve(carry, work=prior_draws)
        if carry.plan:
            return attrs.evolve(carry, work=ReplicateBatch(prior_draws.population()))
        population, search = prior_draws.population(), carry.search
        if search is None and self.space.continuous and 0 < self.space.dimension <= _SEARCHED_UP_TO:
            view, u, heights = self._flat(carry, population)
            # The best of many draws are likely starts, and the others are fair ones.
            starts = np.vstack([u[np.argsort(-heights)[:64]], u[:64]])
            search = search_modes(rng, view, starts, effort=_EFFORT)
        return attrs.evolve(
            carry,
            search=search,
            work=Pilot(attrs.evolve(population, derived={})),
            draw_cost=prior_draws.drawn / prior_draws.kept,
            outside=prior_draws.outside / prior_draws.drawn,
            rounded=prior_draws.rounded - np.log(prior_draws.drawn),
        )

    def _replicate_size(self, carry: SmcRun, goal: int, plan: tuple[PowerStage, ...]) -> int:
        """Particles enough to keep a replicate's log Z steady, in a number that divides `goal`."""
        # Each stage adds about (1 / KEPT - 1) / particles to its variance, or more.
        steady = 16 * len(plan) * (1 / KEPT - 1)
        best = max(int(np.clip(goal / steady, 10, 32)), -(-goal // _LARGEST_REPLICATE))
        near = sorted(range(max(10, best // 2), 2 * best), key=lambda count: abs(count - best))
        replicates = next((count for count in near if goal % count == 0), best)
        least = plan_of(self._kernel, self._view(carry)).chains if self._kernel.ensemble else 2
        return max(least, -(-goal // replicates))

    def _follow(
        self, rng: Generator, carry: SmcRun, batch: ReplicateBatch
    ) -> tuple[SmcRun, Draws | None]:
        """One step of a batch of replicates."""
        stage, before, view = carry.plan[batch.stage], batch.population, self._view(carry)
        if (state := batch.state) is None:
            before = before.raised(rng, stage.power)
            state = before.started(rng, stage.kernel, view)
        with self._evaluator.recording() as call_log:
            population, state = before.stepped(rng, stage.kernel, view, state)
        if self._evaluator.tally.derived:
            x, y = (view.outward(each.position)[0] for each in (before, population))
            population = attrs.evolve(
                population, derived=call_log.at(y, Evaluated(x, before.derived))
            )
        if batch.steps + 1 < stage.steps:
            work = ReplicateBatch(population, batch.stage, batch.steps + 1, state)
            return attrs.evolve(carry, work=work), None
        population = population.settled(stage.kernel, view)
        if stage.power < 1:
            return attrs.evolve(carry, work=ReplicateBatch(population, batch.stage + 1)), None
        if not (carry := self._revised(rng, carry, population)).plan:
            return carry, None
        replicates = carry.replicates + len(population.log_evidence)
        return attrs.evolve(carry, work=None, replicates=replicates), self._block(view, population)

    def _block(self, view: View, population: Particles) -> Draws:
        x, log_jacobian = view.outward(population.position)
        stats = {
            "log_density": population.prior - log_jacobian + population.likelihood,
            "log_likelihood": population.likelihood,
        }
        replicates = len(population.log_evidence)
        log_weights = np.repeat(population.log_evidence, len(population.prior) // replicates)
        draws = Draws(cast(self.space, x), stats, log_weights, derived=population.derived)
        return in_rows(draws, replicates)


def _particle_cost(carry: SmcRun, plan: tuple[PowerStage, ...]) -> float:
    """The evaluations to allow for taking one particle from the prior through `plan`."""
    moves = sum(stage.steps * cost for stage, cost in zip(plan, carry.step_cost, strict=False))
    return _MARGIN * (carry.draw_cost + moves)
