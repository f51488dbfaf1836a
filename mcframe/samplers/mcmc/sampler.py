"""The Markov chain sampler."""

import functools
from typing import Any, Self

import attrs
import numpy as np

from mcframe.core.copying import replaced
from mcframe.core.errors import InputError
from mcframe.core.kernel import Kernel
from mcframe.core.target import Target
from mcframe.core.types import Seed
from mcframe.evaluation.capabilities import capabilities_of
from mcframe.evaluation.current_run import begin_run
from mcframe.evaluation.evaluator import Evaluator
from mcframe.evaluation.one_program import OneProgramEvaluator
from mcframe.inputs.validation import as_count, as_generator, flag, unknown_name
from mcframe.kernels.default.choice import SMALL_GOAL, kernel_for
from mcframe.kernels.pseudo_marginal.default import noisy_kernel
from mcframe.plugins.registry import resolve
from mcframe.runtime.progress import ProgressBar
from mcframe.samplers.loop.conclusion import warn_of_nans
from mcframe.samplers.loop.engine import Context
from mcframe.samplers.loop.pipeline import Pipeline
from mcframe.samplers.mcmc.engine import ChainEngine
from mcframe.samplers.mcmc.gradient_trial import GradientTrial
from mcframe.samplers.mcmc.maximum import BestSeen, Maximum
from mcframe.samplers.mcmc.phases import Anneal, BurnIn, Phase
from mcframe.samplers.mcmc.schedules import GeometricCooling, Schedule
from mcframe.samplers.mcmc.summed_engine import SummedEngine
from mcframe.spaces import Space
from mcframe.spaces.variables import variables_of
from mcframe.targets.compiled import Compiled
from mcframe.targets.conversion import SpaceOnly, as_target
from mcframe.targets.integer_terms import terms_of
from mcframe.targets.jax_density import JaxDensity
from mcframe.targets.noisy_evaluator import NoisyEvaluator
from mcframe.targets.noisy_posterior import NoisyPosterior
from mcframe.targets.recording.evaluator import RecordingEvaluator
from mcframe.targets.summed_out import summed_out

_DEFAULT_ANNEALING = Anneal(GeometricCooling(10, 1e-6), 4000)
_SLICED_UP_TO = 10


def _as_target(target: Any) -> Target:
    if isinstance(target, Space):
        return SpaceOnly(target)
    return as_target(resolve("target", target) if isinstance(target, str) else target)


def _as_kernel(kernel: Kernel | str | None) -> Kernel | None:
    return None if kernel is None else resolve("kernel", kernel)


def _as_chains(chains: int | None) -> int | None:
    return None if chains is None else as_count(chains, "chains", 1)


def _many_reals(space: Space) -> bool:
    """Whether it has integers, and beside them enough reals for a recorded gradient to pay."""
    reals = sum(part.dimension for part in variables_of(space).values() if part.continuous)
    return not space.continuous and reals > _SLICED_UP_TO


@attrs.frozen(eq=False)
class Sampler(Pipeline):
    """Markov chains on a target, all advanced as one batch.

    Phases run in the order written, and draws are kept after them, at temperature 1. With no
    `burn_in`, a kernel that tunes itself chooses its own, and any other gets 1,000 steps.

    Args:
        target: A `Target`, a SciPy distribution or a dict of them, or a registered name. A space
            will do if the kernel needs no density.
        kernel: A `Kernel` or its name. By default the target's own, or one that tunes itself.
        chains: By default the kernel chooses: most choose 32, and the default 32 to 128, by the
            effective draws that `run` is asked for.
        autodiff: Whether a NumPy function with no gradient may be recorded, so that JAX can give it
            one. That is done where a gradient pays, or the kernel needs it. The function itself
            still accepts or rejects each move. `info["autodiff"]` says how it went.
    """

    target: Target = attrs.field(converter=_as_target)
    kernel: Kernel | None = attrs.field(default=None, converter=_as_kernel)
    chains: int | None = attrs.field(default=None, kw_only=True, converter=_as_chains)
    autodiff: bool = attrs.field(default=True, kw_only=True, validator=flag)
    _phases: tuple[Phase, ...] = attrs.field(default=(), init=False)
    _thin: int = attrs.field(default=1, init=False)
    _omitted: frozenset[str] = attrs.field(default=frozenset(), init=False, repr=False)

    def anneal(self, schedule: Schedule, steps: int) -> Self:
        """Add `steps` steps on the density raised to 1 / T, with T from `schedule`."""
        if not isinstance(schedule, Schedule):
            raise InputError(
                f"anneal needs a Schedule, such as mc.GeometricCooling(10, 1), not {schedule!r}."
            )
        return replaced(
            self, _phases=(*self._phases, Anneal(schedule, as_count(steps, "anneal's steps")))
        )

    def burn_in(self, n: int) -> Self:
        """Add `n` steps in which the kernel tunes itself and nothing is kept. 0 means none."""
        return replaced(self, _phases=(*self._phases, BurnIn(as_count(n, "burn_in"))))

    def thin(self, k: int) -> Self:
        """Keep every `k`-th step. The others are never held."""
        return replaced(self, _thin=as_count(k, "thin", 1))

    def omit(self, *names: str) -> Self:
        """Leave these variables, such as latent labels, out of the trace."""
        known = variables_of(self.target.space)
        for name in names:
            if name not in known:
                raise unknown_name("variable", name, known)
        if self._omitted.union(names) == set(known):
            raise InputError("That would omit every variable. Keep at least one.")
        return replaced(self, _omitted=self._omitted.union(names))

    def maximize(
        self, *, rng: Seed | None = None, init: Any = None, progress: bool | None = None
    ) -> Maximum:
        """Run the phases, and give the point of highest density that was seen.

        With no phases, it anneals from T = 10 to 1e-6 in 4,000 steps. The arguments are `run`'s.
        """
        begin_run()
        if not capabilities_of(self.target).has_density:
            raise InputError(f"maximize needs a density, and {self.target!r} has none.")
        generator, best, bar = as_generator(rng), BestSeen(self.target), ProgressBar(progress)
        kernel = self._chosen_kernel() or kernel_for(self.target.space)
        engine = ChainEngine(
            best, kernel, self._phases or (_DEFAULT_ANNEALING,), chains=self.chains
        )
        try:
            with np.errstate(all="ignore"):
                now = engine.begin(generator, init)
                while not engine.burn_in.finished(now):
                    now = engine.burn_in.advance(generator, now)
                    bar.update(*engine.status(now, 0), f"best {best.value:.6g}")
        finally:
            bar.close()
        warn_of_nans(best.tally)
        return Maximum(best.point, best.value, best.tally.evaluations, engine.info(now))

    def _chosen_kernel(self) -> Kernel | None:
        return self.kernel or _as_kernel(self.target.default_kernel())

    def make_engine(self, context: Context) -> ChainEngine:
        phases = self._phases
        if not any(isinstance(phase, BurnIn) for phase in phases):
            phases = (*phases, BurnIn())
        kernel, engine = self._chosen_kernel(), ChainEngine
        if summed := None if kernel else summed_out(self.target):
            engine = functools.partial(SummedEngine, self.target, summed)  # type: ignore[assignment]
        target = summed.marginal if summed else self.target
        evaluator, space = self._evaluator(target, context), target.space
        is_default = kernel is None and space.continuous
        is_recorded = isinstance(evaluator, RecordingEvaluator) or isinstance(self.target, Compiled)
        # Only the default on a continuous space can reach a goal in a few steps, so is sized to it.
        goal = context.goal if is_default else None
        if kernel is None and evaluator.is_noisy:
            kernel = noisy_kernel(space)
        if kernel is None:
            has_gradient = evaluator.has_gradient or (evaluator.may_record and _many_reals(space))
            kernel = kernel_for(space, goal, has_gradient=has_gradient, terms=terms_of(target))
        return engine(
            evaluator,
            kernel,
            phases,
            chains=context.earlier.shape[0] if context.earlier else self.chains,
            thin=self._thin,
            omitted=self._omitted,
            goal=goal,
            has_rule=context.has_rule or context.is_streamed,
            trial=GradientTrial(evaluator, goal) if is_default and is_recorded else None,
        )

    def _evaluator(self, target: Target, context: Context) -> Evaluator:
        if isinstance(target, NoisyPosterior):
            return NoisyEvaluator(target, context.tally, context.spread)
        offered = capabilities_of(target)
        is_numpy = not isinstance(target, JaxDensity | Compiled)
        if self.autodiff and is_numpy and offered.has_density and not offered.has_gradient:
            return RecordingEvaluator(target, context.tally, context.spread)
        is_short = self.kernel is None and context.goal and context.goal <= SMALL_GOAL
        if is_short and not is_numpy:
            return OneProgramEvaluator(target, context.tally, context.spread)
        return context.evaluator(target)
