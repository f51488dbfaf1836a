"""Importance sampling."""

from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core import points
from mcframe.core.errors import InputError, SamplingError
from mcframe.core.target import Distribution, Target
from mcframe.core.trace import Trace
from mcframe.core.types import Array, Points
from mcframe.distributions.coverage import checked_draws, require_same_points, uncovered
from mcframe.estimators.reweighting import pareto_smooth
from mcframe.estimators.tails import uncovered_warning
from mcframe.estimators.weights import UNCOVERED, largest_log_weight, relative_weights
from mcframe.evaluation.capabilities import capabilities_of, fixed_by
from mcframe.evaluation.evaluator import Evaluator
from mcframe.evaluation.tally import OutOfEvaluations
from mcframe.evaluation.target_checks import probe_target
from mcframe.inputs.validation import flag
from mcframe.plugins.registry import resolve
from mcframe.runtime.recorder import Draws
from mcframe.samplers.independent.direct import as_drawable
from mcframe.samplers.independent.fitted_proposal import (
    Fitting,
    draw_fitted,
    followed_up,
    improve,
    start_fitting,
)
from mcframe.samplers.independent.stream import Stream, batch_for, in_rows
from mcframe.samplers.loop.engine import Context, Engine
from mcframe.samplers.loop.pipeline import Pipeline
from mcframe.samplers.noise_level import NO_SEARCH, examine_noise
from mcframe.spaces.variables import batch_of
from mcframe.statistics.resampling import kish, systematic
from mcframe.targets.conversion import as_target
from mcframe.targets.noisy_evaluator import NoisyEvaluator
from mcframe.targets.noisy_posterior import NoisyPosterior
from mcframe.targets.observed_model import model_info

_PATIENCE = 10**6  # draws without any weight, after which a run gives up
_ENOUGH = 2**17  # draws, to show that a density is not normalised
_EXAMINED = 32  # effective draws in a batch, about which the noise of a density is then examined


def _as_target(target: Any) -> Target:
    return as_target(resolve("target", target) if isinstance(target, str) else target)


def _as_proposal(proposal: Any) -> Distribution | None:
    return None if proposal is None else as_drawable(proposal)


@attrs.frozen(eq=False)
class ImportanceSampler(Pipeline):
    """Draws of a proposal q, weighted by w = p / q so that they stand for the target p.

    If both densities are normalised, a mean is that of w f, which is unbiased. Otherwise it is
    divided by the mean of w, which leaves a bias of order 1 / n. The mean of w estimates Z: see
    `LogNormalizer`. The proposal should have heavier tails than the target: see `ParetoK`.

    Args:
        target: A `Target`, a SciPy distribution or a dict of them by name.
        proposal: A distribution on the same variables. By default, for a continuous target, a
            mixture of Student t's is fitted to it before any draw is kept.
        self_normalize: Whether to divide by the mean weight. By default, unless both densities are
            marked as normalised. False says that both are, whatever their marks.
        smooth: Whether to apply `pareto_smooth` to the trace.
    """

    target: Target = attrs.field(converter=_as_target)
    proposal: Distribution | None = attrs.field(default=None, converter=_as_proposal)
    self_normalize: bool | None = attrs.field(
        default=None, kw_only=True, validator=attrs.validators.optional(flag)
    )
    smooth: bool = attrs.field(default=False, kw_only=True, validator=flag)

    def __attrs_post_init__(self) -> None:
        if self.proposal is not None:
            require_same_points(self.target, self.proposal, "proposal")
        elif not (self.target.space.continuous and capabilities_of(self.target).has_density):
            raise InputError(
                f"A proposal can be fitted only to a continuous density, and the target is on "
                f"{self.target.space!r}"
                f"{'' if capabilities_of(self.target).has_density else ' with no density'}. "
                "Pass one, such as the prior."
            )

    def make_engine(self, context: Context) -> Engine[Any]:
        if isinstance(self.target, NoisyPosterior):
            noisy = NoisyEvaluator(self.target, context.tally, context.spread)
            return _Importance(self, noisy, context)
        return _Importance(self, context.evaluator(self.target), context)


@attrs.frozen(eq=False)
class _Carry:
    """The stream holds the points by name, with the proposal's log density beside them."""

    stream: Stream
    fitting: Fitting | None = None
    uncovered: Points | None = None
    weighed: bool = False
    late: bool = False  # whether a kept draw has led to a new mode
    unchecked: bool = False  # whether max_evaluations left no room to look for uncovered mass
    noise: tuple[float, tuple[str, ...]] | None = None  # from `examine_noise`


_LOG_Q = ""  # the stream's name for the proposal's log density, which no variable can have


class _Importance(Engine[_Carry]):
    def __init__(self, sampler: ImportanceSampler, evaluator: Evaluator, context: Context) -> None:
        self.sampler, self.evaluator = sampler, evaluator
        self.space, self.context = evaluator.space, context
        self.streams = not sampler.smooth
        self.model = model_info(sampler.target)
        self.proposal_normalized = sampler.proposal is None or sampler.proposal.normalized
        self.marked = bool(sampler.target.normalized and self.proposal_normalized)
        chosen = sampler.self_normalize
        self.unbiased = self.marked if chosen is None else not chosen

    def begin(self, rng: Generator, init: Any) -> _Carry:
        self.evaluator.draw_from(rng)
        proposal = self.sampler.proposal
        if proposal is None:
            return _Carry(Stream(), start_fitting(rng, self.evaluator))
        # A generator of its own leaves the run's draws the same with and without these tests.
        x = checked_draws(np.random.default_rng(0), proposal, 64)
        # A weight may be an unbiased estimate, but what it is divided by may not.
        exact = "a proposal needs an exact density"
        for evaluator, needs_exact in ((self.evaluator, ""), (Evaluator(proposal), exact)):
            if (inside := evaluator.space.contains(x)).any():
                probe_target(evaluator, points.take(x, inside), needs_exact=needs_exact)
        try:
            with self.evaluator.tally.within(self.evaluator.tally.left / 2):
                return _Carry(Stream(), uncovered=uncovered(self.evaluator, proposal))
        except OutOfEvaluations:
            return _Carry(Stream(), unchecked=True)

    def advance(self, rng: Generator, carry: _Carry, goal: int) -> tuple[_Carry, Draws | None]:
        self.evaluator.draw_from(rng)
        if carry.fitting and not carry.fitting.done:
            return attrs.evolve(carry, fitting=improve(rng, carry.fitting, self.evaluator)), None

        def draw(rng: Generator, n: int) -> Points:
            x, log_q = self._draw(rng, carry.fitting, n)
            return {**points.by_name(x), _LOG_Q: log_q}

        most = min(goal - carry.stream.count, batch_for(self.sampler.target))
        most = self.evaluator.tally.affordable(self.context.block_size(carry.stream.count, most))
        stream, drawn = carry.stream.take(rng, draw, self.space, most)
        x = batch_of(self.space, drawn)
        with self.evaluator.recording() as call_log:
            log_weights = self._weigh(x, drawn[_LOG_Q])
        weighed = carry.weighed or bool(log_weights.max() > -np.inf)
        if not weighed and stream.count >= _PATIENCE:
            raise self._no_weight(stream.count, x)
        block = in_rows(Draws(x, log_weights=log_weights, derived=call_log.at(x)))
        top = log_weights.argmax(axis=0, keepdims=True)
        if carry.fitting and carry.fitting.search and log_weights[top] > -np.inf:
            log_p, known = log_weights[top] + drawn[_LOG_Q][top], carry.fitting.search
            search = followed_up(carry.fitting, self.evaluator, points.take(x, top), log_p)
            fitting = attrs.evolve(carry.fitting, search=search)
            late = carry.late or search.modes is not known.modes
            carry = attrs.evolve(carry, fitting=fitting, late=late)
        if carry.noise is None and isinstance(self.evaluator, NoisyEvaluator):
            weights = np.exp(log_weights - log_weights.max())
            if kish(weights) >= _EXAMINED:
                typical = points.take(x, systematic(rng, weights, _EXAMINED))
                carry = attrs.evolve(carry, noise=examine_noise(rng, self.evaluator, typical))
        return attrs.evolve(carry, stream=stream, weighed=weighed), block

    def count(self, carry: _Carry) -> int:
        return carry.stream.count

    def status(self, carry: _Carry, goal: int) -> tuple[str, int, int]:
        fitting = carry.fitting and not carry.fitting.done
        return "fitting the proposal" if fitting else "sampling", self.count(carry), goal

    def trace(self, carry: _Carry, recorded: Draws) -> Trace:
        info: dict[str, Any] = {
            "self_normalized": not self.unbiased,
            "proposal_normalized": bool(self.proposal_normalized or self.unbiased),
        }
        if carry.uncovered is not None:
            info[UNCOVERED] = carry.uncovered
        if self.evaluator.is_noisy:
            info["noise"] = carry.noise[0] if carry.noise else "not examined"
        if carry.fitting:
            info |= {"fit_rounds": carry.fitting.rounds, "components": carry.fitting.best.size}
            info |= carry.fitting.search.info() if carry.fitting.search else NO_SEARCH
        trace = recorded.to_trace(
            dependence="independent",
            normalized=self.unbiased,
            fixed=fixed_by(self.sampler.target),
            info=info | self.model,
        )
        return pareto_smooth(trace) if self.sampler.smooth and carry.weighed else trace

    def warnings(self, carry: _Carry, trace: Trace) -> list[str]:
        log_weights = trace.log_weights
        if log_weights is None or not carry.weighed:
            raise self._no_weight(self.count(carry), trace.points())
        found = carry.fitting.search.warnings() if carry.fitting and carry.fitting.search else []
        found += carry.noise[1] if carry.noise else ()
        if carry.late:
            found.append(
                "A draw has led to a mode that the proposal was not fitted to, so its mass rests "
                "on a few heavy weights. Run again with another seed, or use NestedSampler."
            )
        if carry.unchecked and not self.unbiased:
            found.append(
                "The check for mass beyond the proposal's bounds was skipped to stay within "
                "max_evaluations. Raise that, or use a proposal on the target's whole space."
            )
        if not self.unbiased:
            return found + ([] if carry.uncovered is None else [uncovered_warning(trace)])
        if self.marked and self._trusted():
            return found
        return found + self._scale_warnings(log_weights[0, :_ENOUGH])

    def _trusted(self) -> bool:
        """Whether the target's mark of `normalized` is SciPy's or ours, and so needs no test."""
        return type(self.sampler.target).__module__.startswith("mcframe.")

    def _scale_warnings(self, log_weights: Array) -> list[str]:
        """Weights of normalised densities have a mean of 1, or less if they cover only a part."""
        if log_weights.max() == -np.inf:
            return []
        weights = relative_weights(log_weights)
        log_mean = largest_log_weight(log_weights) - np.log(weights.max())
        settled = kish(weights) > max(100, weights.size / 20)
        excess = log_mean if self.marked or not settled else abs(log_mean)
        # By Markov's inequality, no luck gives a mean of 1e6.
        if excess < (8 * weights.std() / np.sqrt(weights.size) + 1e-6 if settled else 14):
            return []
        return [
            f"The log of the mean weight is {log_mean:.4g} and not 0, so the two densities are not "
            "both normalised, and the estimates are wrong by that factor. Pass self_normalize=True."
        ]

    def _draw(self, rng: Generator, fitting: Fitting | None, n: int) -> tuple[Points, Array]:
        if fitting is not None:
            return draw_fitted(rng, fitting.best, fitting.space, n)
        assert self.sampler.proposal is not None
        x = checked_draws(rng, self.sampler.proposal, n)
        return x, Evaluator(self.sampler.proposal).log_density(x)

    def _weigh(self, x: Points, log_q: Array) -> Array:
        log_weights = self.evaluator.log_density(x)
        log_weights -= log_q
        if not log_weights.max() < np.inf:
            if (infinite := log_weights == np.inf).any():
                raise SamplingError(
                    f"The proposal drew {points.describe(x, int(np.argmax(infinite)))}, where its "
                    "own density is 0 or NaN. Its draw and log_density disagree: test it with "
                    "mcframe.testing.check_distribution."
                )
            log_weights[np.isnan(log_weights)] = -np.inf
        return log_weights

    @staticmethod
    def _no_weight(count: int, x: Points) -> SamplingError:
        return SamplingError(
            f"All the weights are zero: the target's density is 0 at each of {count:,} draws of "
            f"the proposal, such as {points.describe(x, 0)}. Use a proposal that covers the target."
        )
