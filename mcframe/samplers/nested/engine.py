"""One run of `NestedSampler`: the levels, the search, trials of a proposal, and its draws."""

import math
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator
from scipy.special import softmax

from mcframe.core import points
from mcframe.core.results import Estimate
from mcframe.core.trace import Trace
from mcframe.estimators.average import with_doubts
from mcframe.estimators.log_normalizer import LogNormalizer
from mcframe.evaluation.batching import LARGEST_BATCH
from mcframe.evaluation.capabilities import fixed_by
from mcframe.evaluation.evaluator import Evaluator
from mcframe.evaluation.tally import OutOfEvaluations
from mcframe.evaluation.target_checks import probe_target
from mcframe.inputs.memory import require_memory
from mcframe.mode_search import Search
from mcframe.runtime.recorder import Draws
from mcframe.samplers.from_prior import outside_warnings
from mcframe.samplers.independent.stream import in_rows
from mcframe.samplers.loop.engine import Engine
from mcframe.samplers.nested.check import Check, check
from mcframe.samplers.nested.levels import MOST_STAGES, Levels, first_level, next_level
from mcframe.samplers.nested.markov_steps import AnnealedProposal, MarkovSteps
from mcframe.samplers.nested.model import PosteriorInCoordinates
from mcframe.samplers.nested.modes import search_further, search_pool
from mcframe.samplers.nested.pool import EvaluatedPoints
from mcframe.samplers.nested.proposal import Fit
from mcframe.samplers.nested.trial import WANTED, ProposalTrial, blend_for
from mcframe.samplers.prior_coordinates import imprecision_warnings
from mcframe.targets.observed_model import model_info
from mcframe.targets.split import unsplit

_GOOD_ENOUGH = 0.5  # effective draws for each draw, from which a fit is not improved
# The evaluations for refitting and for a check, as shares of those that the draws would take.
_LEARNING, _CHECKING = 0.4, 0.2
_MOST_LEARNING = 200  # evaluations for each live point, after which the draws are annealed
_HOPELESS = 30  # draws for each effective one, from which that is worth its cost
_LENGTHS = (0, 8, 32)  # of the annealing, tried in turn
_MARGIN = 1.1  # on the draws that are forecast, as the run's own rule aims a little past them
_CREEP = 0.3  # a rise in log Z over the trials, which shows that the levels lost mass
_LIVE_PER_TRIMMED = 20  # live points for each heavy weight that is trimmed before the trials
_MORE_LIVE = 4  # times as many live points, with which they are then climbed again
_RIDGE_CHECKING = 20  # more evaluations for each of those, in a check
# Mass that the levels lost, in log Z, and that it took so many fits to gather, lies along a ridge:
# a mode that the search finds is fitted at once.
_LOST, _MANY_FITS = 1.3, 4
_RULING = 0.2  # the share of Z with which one point shows a mode that was missed
_USUAL_LIVE, _LIVE_PER_DIMENSION = 500, 50
# Under max_evaluations there is a live point for so many, but enough for a fit. The levels end once
# the first share of them is spent, and the search for a better proposal after the second.
_PER_LIVE_POINT, _LEAST_LIVE, _LEAST_PER_DIMENSION = 80, 24, 4
_CLIMBING_SHARE, _FITTING_SHARE = 0.5, 0.7


@attrs.frozen(eq=False)
class NestedRun:
    """The run so far.

    Attributes:
        live: The number of live points.
        modes: The mixture of each search.
        modes_drawn: How many of those the pool has draws of.
        spent: The evaluations of the trials that were given up.
        level_evidence: log Z by the levels alone.
        first_evidence: The part of log Z that the levels and the first search's modes account for.
        searched_at: The number of trials before the latest search.
        step_size: That of the Markov steps, as the latest check tuned it.
        ridge: Whether mass kept turning up, so that more may be missing.
        effort: The place in `_LENGTHS` of the next trial.
        batch: The size of a batch, once the trial's proposal is final; until then 0.
        outside: The share of the prior's draws at which its own density was 0.
        imprecise: The share of the posterior that lies beyond the precision of the coordinates.
        skipped: What was left undone to stay within `max_evaluations`.
    """

    live: int
    levels: Levels | None = None
    search: Search | None = None
    modes: tuple[Fit, ...] = ()
    modes_drawn: int = 0
    trial: ProposalTrial | None = None
    trials: int = 0
    spent: int = 0
    level_evidence: float = 0.0
    first_evidence: float = 0.0
    searched_at: int | None = None
    step_size: float = 1.0
    ridge: bool = False
    effort: int = 0
    batch: int = 0
    count: int = 0
    outside: float = 0.0
    imprecise: float = 0.0
    skipped: tuple[str, ...] = ()

    def skipping(self, what: str) -> "NestedRun":
        """The run, with a note that `what` was left undone."""
        return attrs.evolve(self, skipped=tuple(dict.fromkeys((*self.skipped, what))))


class NestedEngine(Engine[NestedRun]):
    """A trial's draws are held back until they have shown its proposal to be sound."""

    most_evaluations = 2 * 10**6  # for the draws, by default
    extra_bytes = 25

    def __init__(self, model: PosteriorInCoordinates, live: int | None, *, has_rule: bool) -> None:
        self._has_rule, self._tally = has_rule, model.evaluator.tally
        self.model, self._live, self.space = model, live, model.evaluator.space
        self._described = model_info(unsplit(model.evaluator.target))

    def begin(self, rng: Generator, init: Any) -> NestedRun:
        live = self._live or self._default_live()
        # A fit holds several times as many points, in the coordinates of each of its components.
        size = 4000 * live * self.model.dimension
        require_memory(size, f"{live:,} live points", "Lower live_points.")
        x = self.model.points(self.model.coordinates.draw(rng, 1000))
        inside = np.flatnonzero(Evaluator(self.model.prior).log_density(x) > -np.inf)
        if len(inside):
            probe_target(self.model.evaluator, points.take(x, inside[:8]))
        return NestedRun(live, outside=1 - len(inside) / points.count(x))

    def advance(
        self, rng: Generator, carry: NestedRun, goal: int
    ) -> tuple[NestedRun, Draws | None]:
        levels, trial = carry.levels, carry.trial
        if levels is None:
            return attrs.evolve(carry, levels=first_level(rng, self.model, carry.live)), None
        if not levels.done:
            return self._climb(rng, carry, levels), None
        if trial is None:
            return self._prepare(rng, carry, levels), None
        if not carry.batch:
            return self._judge(rng, carry, levels, trial), None
        if not len(trial.cloud):
            n = self._tally.affordable(carry.batch, 1 + trial.proposal.length)
            trial = trial.extended(rng, self.model, n)
        return self._hand_over(carry, trial, goal - carry.count)

    def count(self, carry: NestedRun) -> int:
        return carry.count

    def status(self, carry: NestedRun, goal: int) -> tuple[str, int, int]:
        if carry.levels and not carry.levels.done:
            return f"log likelihood {carry.levels.level:.6g}", 0, goal
        return "sampling" if carry.batch else "fitting the proposal", carry.count, goal

    def trace(self, carry: NestedRun, recorded: Draws) -> Trace:
        info: dict[str, Any] = {"live_points": carry.live, **self._described}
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
        evidence = with_doubts(LogNormalizer().estimate(trace), self._run_warnings(carry))
        if error := self.model.prior_integral[1]:
            error = math.hypot(evidence.error, error)
            evidence = Estimate(evidence.value, error, evidence.ess, warnings=evidence.warnings)
        return attrs.evolve(trace, estimates={"log_evidence": evidence})

    def warnings(self, carry: NestedRun, trace: Trace) -> list[str]:
        if self._has_rule and "log_evidence" in trace.estimates:
            return list(trace.estimates["log_evidence"].warnings)
        return self._run_warnings(carry)

    def _run_warnings(self, carry: NestedRun) -> list[str]:
        found = outside_warnings(carry.outside) + (carry.search.warnings() if carry.search else [])
        if carry.levels and carry.levels.stages >= MOST_STAGES:
            found.append(
                f"The likelihood was still rising after {MOST_STAGES:,} levels, at "
                f"{carry.levels.level:.6g} in log. Check that it is bounded, or narrow the prior."
            )
        if carry.skipped:
            found.append(
                f"To stay within max_evaluations, the run skipped {' and '.join(carry.skipped)}. "
                "Some mass may have been missed, and log Z be too low. Raise max_evaluations."
            )
        found += imprecision_warnings(carry.imprecise)
        if carry.batch and carry.trial and carry.trial.missed:
            found.append(
                f"Markov steps found {carry.trial.missed:.0%} of the posterior or more where the "
                "proposal hardly reaches, so log Z is too low and tails are missing. "
                "Raise live_points. If the evidence is not needed, mc.Sampler learns coordinates "
                "that remove funnels."
            )
        elif carry.ridge:
            found.append(
                "The posterior has a long, thin ridge, on which new mass kept turning up. A far "
                "tail may be missing, and log Z too low by several error bars. Reparameterise to "
                "straighten it, or compare with a run that has more live_points."
            )
        return found

    def _default_live(self) -> int:
        dimension = self.model.dimension
        usual = max(_USUAL_LIVE, _LIVE_PER_DIMENSION * dimension)
        least = max(_LEAST_LIVE, _LEAST_PER_DIMENSION * dimension)
        return max(least, self._tally.affordable(usual, _PER_LIVE_POINT))

    def _climb(self, rng: Generator, carry: NestedRun, levels: Levels) -> NestedRun:
        """One more level, unless the levels have had their share of `max_evaluations`."""
        try:
            with self._tally.within(self._tally.until_share(_CLIMBING_SHARE)):
                return attrs.evolve(carry, levels=next_level(rng, self.model, levels))
        except OutOfEvaluations:
            if not len(levels.pool.cloud):
                raise
        # The draws are weighted by their own proposal, so a poor one adds no bias.
        done = attrs.evolve(levels, done=True)
        return attrs.evolve(carry.skipping("its last levels"), levels=done)

    def _prepare(self, rng: Generator, carry: NestedRun, levels: Levels) -> NestedRun:
        """Search; or draw at the modes, and see whether the levels go on; or begin a trial."""
        model, pool = self.model, levels.pool
        if carry.searched_at != carry.trials:
            return self._search(rng, attrs.evolve(carry, searched_at=carry.trials), levels)
        if carry.modes_drawn < len(carry.modes):
            fit = carry.modes[carry.modes_drawn]
            pool = pool.added(fit, model.at(fit.draw(rng, carry.live), fit.floor))
            levels = attrs.evolve(levels, pool=pool, done=False, rate=1.0)
            if not carry.trials:
                # The draws of a well-fitted mode share its mass evenly, unlike those on a ridge.
                fitted = pool.trimmed_log_evidence(carry.live // _LIVE_PER_TRIMMED)
                carry = attrs.evolve(carry, first_evidence=max(fitted, carry.level_evidence))
            return attrs.evolve(carry, levels=levels, modes_drawn=carry.modes_drawn + 1)
        blend = blend_for(rng, model, pool, carry.modes, levels.live)
        proposal = AnnealedProposal(
            blend, MarkovSteps(blend.parts[0], carry.step_size), _LENGTHS[carry.effort]
        )
        trial = ProposalTrial(proposal, *proposal.draw(rng, model, 2 * carry.live))
        return attrs.evolve(carry, trial=trial, trials=carry.trials + 1)

    def _search(self, rng: Generator, carry: NestedRun, levels: Levels) -> NestedRun:
        """Search for modes: at first, and again whenever one point outweighs the rest."""
        model, pool, search = self.model, levels.pool, carry.search
        if search is None:
            carry = attrs.evolve(carry, level_evidence=pool.log_evidence)
            search, fit = search_pool(rng, model, levels)
        elif softmax(pool.log_weights).max() > _RULING:
            search, fit = search_further(rng, model, pool, search, carry.modes[0].transform)
        if carry.search and search.modes is carry.search.modes:
            return attrs.evolve(carry, search=search)
        return attrs.evolve(carry, search=search, modes=(*carry.modes, fit))

    def _judge(
        self, rng: Generator, carry: NestedRun, levels: Levels, trial: ProposalTrial
    ) -> NestedRun:
        """Give the trial up for a better one, or go on with it: to its check, and to the end."""
        each, made, planned = 1 + trial.proposal.length, len(trial.cloud), trial.planned
        tally = self._tally
        spare = tally.until_share(_FITTING_SHARE)
        learning = each == 1 and carry.spent < _MOST_LEARNING * carry.live
        may_refit = learning and spare > 2 * carry.live
        worth_it = carry.spent + made < _LEARNING * (planned - made)
        if may_refit and worth_it and planned > WANTED / _GOOD_ENOUGH:
            # A fit gains little unless it has a good many more points than the last.
            if made < carry.spent / 3:
                return self._longer(rng, carry, trial)
            return self._given_up(carry, levels, trial)
        longer = _LENGTHS[carry.effort + 1 :]
        may_anneal = not learning and bool(longer) and spare > 2 * carry.live * (1 + longer[0])
        if trial.missed is None:
            crept = trial.log_evidence - carry.first_evidence > _CREEP and not levels.careful
            if crept and tally.until_share(_CLIMBING_SHARE) < _MORE_LIVE**2 * carry.live:
                carry = carry.skipping("a second, more careful climb")
            elif crept:
                # Levels that lost so much of the mass that is now known may have lost more.
                levels = first_level(rng, self.model, _MORE_LIVE * carry.live, careful=True)
                modes = (*carry.modes, trial.proposal.blend.parts[0])
                return attrs.evolve(carry, levels=levels, modes=modes, modes_drawn=0, trial=None)
            before, budget = tally.evaluations, _CHECKING * (carry.spent + planned * each)
            budget += levels.careful * _RIDGE_CHECKING * levels.live
            try:
                with tally.within(tally.left / 2):
                    found = check(rng, self.model, trial, levels.live, min(budget, tally.left / 4))
            except OutOfEvaluations:
                carry = carry.skipping("the check of its proposal")
                found = Check(trial.proposal.steps)
            carry = attrs.evolve(
                carry, ridge=carry.ridge or (levels.careful and bool(found.tail_fit))
            )
            if found.tail_fit and found.cloud:
                levels = attrs.evolve(levels, pool=levels.pool.added(found.tail_fit, found.cloud))
            trial = attrs.evolve(trial, missed=found.missed)
            spent = carry.spent + bool(found.missed) * (tally.evaluations - before)
            carry = attrs.evolve(
                carry, levels=levels, trial=trial, step_size=found.steps.size, spent=spent
            )
        if may_anneal and (trial.missed or planned > _HOPELESS * WANTED):
            return self._given_up(attrs.evolve(carry, effort=carry.effort + 1), levels, trial)
        if may_refit and trial.missed:
            return self._given_up(carry, levels, trial)
        may_grow = made * each < self.most_evaluations / 8 and spare > carry.live * each
        if trial.effective < WANTED and may_grow:
            return self._longer(rng, carry, trial)
        if may_refit and trial.heavy_tailed:
            return self._given_up(carry, levels, trial)
        lost = trial.log_evidence - carry.level_evidence
        imprecise = softmax(trial.log_weights) @ self.model.coordinates.imprecise(trial.cloud.z)
        return attrs.evolve(
            carry,
            # The pool has done its work, and a store need not keep it.
            levels=attrs.evolve(levels, pool=EvaluatedPoints.empty(self.model.dimension)),
            batch=max(carry.live, min(int(planned / 10), LARGEST_BATCH)),
            imprecise=float(imprecise),
            ridge=carry.ridge or (lost > _LOST and carry.trials >= _MANY_FITS),
        )

    def _longer(self, rng: Generator, carry: NestedRun, trial: ProposalTrial) -> NestedRun:
        made = len(trial.cloud)
        needed = int(_MARGIN * trial.planned) - made
        n = max(carry.live, min(needed, max(made // 2, 2 * carry.live), 2 * LARGEST_BATCH))
        # Half is kept back, for the check or for another trial.
        n = self._tally.affordable(n, 2 * (1 + trial.proposal.length))
        return attrs.evolve(carry, trial=trial.extended(rng, self.model, n))

    def _given_up(self, carry: NestedRun, levels: Levels, trial: ProposalTrial) -> NestedRun:
        pool, proposal = levels.pool, trial.proposal
        if not proposal.length:
            pool = pool.added(proposal.blend, trial.cloud)
        return attrs.evolve(
            carry,
            levels=attrs.evolve(levels, pool=pool.pruned(np.inf)),
            trial=None,
            spent=carry.spent + len(trial.cloud) * (1 + proposal.length),
        )

    def _hand_over(
        self, carry: NestedRun, trial: ProposalTrial, most: int
    ) -> tuple[NestedRun, Draws]:
        cloud, log_weights = trial.cloud.take(slice(most)), trial.log_weights[:most]
        # A draw without weight may lie anywhere, so it is put where any function works.
        home = trial.proposal.steps.fit.home
        assert home is not None
        x = self.model.points(np.where(log_weights[:, None] > -np.inf, cloud.z, home))
        stats = {"log_density": cloud.log_density, "log_likelihood": cloud.likelihood}
        block = in_rows(Draws(x, stats, log_weights, derived=cloud.derived))
        rest = trial.part(slice(most, None))
        return attrs.evolve(carry, trial=rest, count=carry.count + len(cloud)), block
