"""One run of `NestedSampler`: the levels, the search, trials of a proposal, and its draws."""

import math
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator
from scipy.special import softmax

from mcframe.core import points
from mcframe.core.evaluator import Evaluator
from mcframe.core.results import Estimate
from mcframe.core.target_checks import probe_target
from mcframe.core.trace import Trace
from mcframe.core.traits import fixed_by
from mcframe.estimators.average import with_doubts
from mcframe.estimators.log_normalizer import LogNormalizer
from mcframe.mode_search import Search
from mcframe.runtime.recorder import Block
from mcframe.samplers.independent.stream import as_row
from mcframe.samplers.loop.engine import Engine, refuse_init
from mcframe.samplers.nested.levels import MOST_STAGES, Levels, first_level, next_level, spread
from mcframe.samplers.nested.markov_steps import Proposal
from mcframe.samplers.nested.model import LARGEST_BATCH, Model
from mcframe.samplers.nested.modes import search_pool
from mcframe.samplers.nested.proposal import Fit
from mcframe.samplers.nested.trial import WANTED, Trial

_GOOD_ENOUGH = 0.5  # effective draws for each draw
_LEARNING = 0.4  # the evaluations spent on refitting, as a share of those that the draws would take
_MOST_LEARNING = 200  # and in units of the live points, after which the draws are annealed
_LENGTHS = (0, 8, 32)  # of the annealing, tried in turn
_CHECKING = 0.2  # the same for the check
_MARGIN = 1.1  # on the draws that are forecast, as the run's own rule aims a little past them
_MOST_SEARCHES = 4
_RULING = 0.2  # the share of Z with which one point shows a mode that was missed
_MOST_EVALUATIONS = 2 * 10**6  # for the draws, by default


@attrs.frozen(eq=False)
class Run:
    """The run so far.

    Attributes:
        modes: The mixture of each search.
        spent: The evaluations of the trials that were given up.
        first_evidence: log Z by the levels alone.
        last: The proposal of the latest of those.
        effort: The place in `_LENGTHS` of the next.
        batch: The size of a batch, once the trial's proposal is final; until then 0.
        outside: The share of the prior's draws at which its own density was 0.
        imprecise: The share of the posterior that lies beyond the precision of the coordinates.
    """

    levels: Levels | None = None
    search: Search | None = None
    modes: tuple[Fit, ...] = ()
    trial: Trial | None = None
    trials: int = 0
    spent: int = 0
    first_evidence: float = 0.0
    last: Proposal | None = None
    effort: int = 0
    batch: int = 0
    count: int = 0
    outside: float = 0.0
    imprecise: float = 0.0


class NestedEngine(Engine[Run]):
    """A trial's draws are held back until they have shown its proposal to be sound."""

    def __init__(self, model: Model, live: int) -> None:
        self.model, self.live, self.space = model, live, model.space

    def begin(self, rng: Generator, init: Any) -> Run:
        refuse_init(init, "NestedSampler")
        x = self.model.points(self.model.coordinates.draw(rng, 1000))
        inside = np.flatnonzero(Evaluator(self.model.prior).log_density(x) > -np.inf)
        if len(inside):
            probe_target(self.model.evaluator, points.take(x, inside[:8]))
        return Run(outside=1 - len(inside) / points.count(x))

    def advance(self, rng: Generator, carry: Run, goal: int) -> tuple[Run, Block | None]:
        levels, trial = carry.levels, carry.trial
        if levels is None:
            return attrs.evolve(carry, levels=first_level(rng, self.model, self.live)), None
        if not levels.done:
            return attrs.evolve(carry, levels=next_level(rng, self.model, levels, self.live)), None
        if trial is None:
            return self._prepare(rng, carry, levels), None
        if not carry.batch:
            return self._judge(rng, carry, levels, trial), None
        if not len(trial.cloud):
            trial = trial.extended(rng, self.model, carry.batch)
        return self._hand_over(carry, trial, goal - carry.count)

    def count(self, carry: Run) -> int:
        return carry.count

    def status(self, carry: Run, goal: int) -> tuple[str, int, int]:
        if carry.levels and not carry.levels.done:
            return f"log likelihood {carry.levels.level:.6g}", 0, goal
        return "sampling" if carry.batch else "fitting the proposal", carry.count, goal

    def bytes_per_draw(self, carry: Run) -> int:
        derived = sum(map(math.prod, self.model.evaluator.tally.derived.values()))
        return super().bytes_per_draw(carry) + 8 * (2 + derived)

    def affordable(self, carry: Run) -> int:
        return _MOST_EVALUATIONS // (1 + _LENGTHS[carry.effort])

    def trace(self, carry: Run, recorded: Block) -> Trace:
        info: dict[str, Any] = {"live_points": self.live, "doubts": self._doubts(carry)}
        if carry.levels:
            info |= {"levels": carry.levels.stages, "markov_levels": carry.levels.markov_stages}
        if carry.search:
            info |= carry.search.info()
        if carry.trial:
            info |= {
                "fit_rounds": carry.trials,
                "components": carry.trial.proposal.steps.fit.mixture.size,
                "annealing_steps": carry.trial.proposal.length,
            }
        fixed = fixed_by(self.model.evaluator.target)
        trace = recorded.to_trace(dependence="independent", info=info, fixed=fixed)
        if trace.log_weights is None or trace.log_weights.max() == -np.inf:
            return trace
        evidence = with_doubts(LogNormalizer().estimate(trace), info["doubts"])
        if error := self.model.prior_integral[1]:
            error = math.hypot(evidence.error, error)
            evidence = Estimate(evidence.value, error, evidence.ess, warnings=evidence.warnings)
        return attrs.evolve(trace, estimates={"log_evidence": evidence})

    def doubts(self, carry: Run, trace: Trace, *, converging: bool) -> list[str]:
        if converging and "log_evidence" in trace.estimates:
            return list(trace.estimates["log_evidence"].warnings)
        return self._doubts(carry)

    def _doubts(self, carry: Run) -> list[str]:
        found = carry.search.warnings() if carry.search else []
        if carry.outside > 0.01:
            found.append(
                f"{carry.outside:.0%} of the prior's draws lie outside its space or where its "
                "density is 0, and they count as ruled out by the data. Check that its draw and "
                "log_density agree; if its draws underflow to a bound, use a less extreme prior."
            )
        if carry.levels and carry.levels.stages >= MOST_STAGES:
            found.append(
                f"The likelihood was still rising after {MOST_STAGES:,} levels, at "
                f"{carry.levels.level:.6g} in log. Check that it is bounded, or narrow the prior."
            )
        if carry.imprecise > 0.01:
            found.append(
                "The posterior lies so far into the prior's tail that from_uniform cannot resolve "
                "it, so the result may be biased. Use a wider prior."
            )
        if carry.batch and carry.trial and carry.trial.missed:
            found.append(
                f"Markov steps found {carry.trial.missed:.0%} of the posterior or more where the "
                "proposal hardly reaches, so log Z is too low and tails are missing. "
                "Reparameterise to straighten the posterior, or raise live_points."
            )
        return found

    def _prepare(self, rng: Generator, carry: Run, levels: Levels) -> Run:
        """Search, if that has not been done or one point outweighs the rest; or begin a trial."""
        pool = levels.pool
        if not (carry.modes or carry.trials):
            carry = attrs.evolve(carry, first_evidence=pool.log_evidence)
        surprised = softmax(pool.log_weights).max() > _RULING
        if self.space.continuous and (
            not carry.modes or (surprised and len(carry.modes) < _MOST_SEARCHES)
        ):
            search, fit = search_pool(rng, self.model, pool)
            pool = pool.added(fit, self.model.at(fit.draw(rng, self.live)))
            levels = attrs.evolve(levels, pool=pool, done=False, rate=1.0)
            return attrs.evolve(carry, levels=levels, search=search, modes=(*carry.modes, fit))
        trial = Trial.begun(
            rng, self.model, pool, list(carry.modes), self.live, carry.last, _LENGTHS[carry.effort]
        )
        return attrs.evolve(carry, trial=trial, trials=carry.trials + 1)

    def _judge(self, rng: Generator, carry: Run, levels: Levels, trial: Trial) -> Run:
        """Give the trial up for a better fit, or go on with it: to its check, and to the end."""
        each = 1 + trial.proposal.length
        made, planned = len(trial.cloud), WANTED / trial.efficiency
        may_refit = carry.spent < _MOST_LEARNING * self.live * (1 + carry.effort) ** 2
        may_anneal = carry.effort + 1 < len(_LENGTHS)
        worth_it = carry.spent + made * each < _LEARNING * (planned - made) * each
        if may_refit and each == 1 and worth_it and trial.efficiency < _GOOD_ENOUGH:
            # A fit gains little unless it has a good many more points than the last.
            if made < carry.spent / 3:
                return attrs.evolve(carry, trial=self._longer(rng, trial))
            return self._given_up(carry, levels, trial, None)
        if trial.missed is None:
            # Levels that lost part of the mass that is now known may have lost more.
            lost = -math.expm1(min(0, carry.first_evidence - trial.log_evidence))
            budget = _CHECKING * (carry.spent + planned * each)
            budget += lost**2 * self.model.evaluator.tally.evaluations
            trial, chains, steps = trial.checked(rng, self.model, budget)
            hopeless = planned > _MOST_EVALUATIONS / each / 4
            if (trial.missed or hopeless) and (may_refit or may_anneal):
                before = self.model.evaluator.tally.evaluations
                chains = chains.take(np.arange(2 * self.live) * len(chains) // (2 * self.live))
                chains = spread(rng, self.model, steps, chains, trial.posterior)
                carry = attrs.evolve(
                    carry,
                    spent=carry.spent + self.model.evaluator.tally.evaluations - before,
                    effort=carry.effort + (not may_refit),
                )
                trial = attrs.evolve(trial, proposal=attrs.evolve(trial.proposal, steps=steps))
                return self._given_up(carry, levels, trial, chains)
            return attrs.evolve(carry, trial=trial)
        if trial.effective < WANTED and made * each < _MOST_EVALUATIONS / 8:
            return attrs.evolve(carry, trial=self._longer(rng, trial))
        if trial.heavy_tailed and may_refit and each == 1:
            return self._given_up(carry, levels, trial, None)
        imprecise = softmax(trial.log_weights) @ self.model.coordinates.imprecise(trial.cloud.z)
        # The pool has done its work, and a store need not keep it.
        levels = attrs.evolve(levels, pool=levels.pool.empty(self.model.dimension))
        return attrs.evolve(
            carry, levels=levels, batch=self._batch(trial), imprecise=float(imprecise)
        )

    def _batch(self, trial: Trial) -> int:
        return max(self.live, min(int(WANTED / 10 / trial.efficiency), LARGEST_BATCH))

    def _longer(self, rng: Generator, trial: Trial) -> Trial:
        made = len(trial.cloud)
        needed = int(_MARGIN * WANTED / trial.efficiency) - made
        n = max(self.live, min(needed, max(made // 2, 2 * self.live), 2 * LARGEST_BATCH))
        return trial.extended(rng, self.model, n)

    def _given_up(self, carry: Run, levels: Levels, trial: Trial, chains: Any) -> Run:
        pool, proposal = levels.pool, trial.proposal
        if not proposal.length:
            pool = pool.added(proposal.blend, trial.cloud)
        if chains is not None:
            pool = pool.added(trial.posterior, chains)
        return attrs.evolve(
            carry,
            levels=attrs.evolve(levels, pool=pool.pruned(np.inf)),
            trial=None,
            last=proposal,
            spent=carry.spent + len(trial.cloud) * (1 + proposal.length),
        )

    def _hand_over(self, carry: Run, trial: Trial, most: int) -> tuple[Run, Block]:
        cloud, log_weights = trial.cloud.take(slice(most)), trial.log_weights[:most]
        # A draw without weight may lie anywhere, so it is put where any function works.
        safe = trial.proposal.steps.fit.home
        x = self.model.points(np.where(log_weights[:, None] > -np.inf, cloud.z, safe))
        stats = {
            "log_density": cloud.log_density,
            "log_likelihood": cloud.likelihood,
        }
        rest = attrs.evolve(
            trial, cloud=trial.cloud.take(slice(most, None)), log_weights=trial.log_weights[most:]
        )
        carry = attrs.evolve(carry, trial=rest, count=carry.count + len(cloud))
        return carry, Block(
            as_row(x), as_row(stats), log_weights[None], derived=as_row(cloud.derived)
        )
