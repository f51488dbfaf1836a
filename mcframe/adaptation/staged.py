"""Burn-in as a list of stages."""

import math
from collections.abc import Iterable
from typing import Any, Self

import attrs
from numpy.random import Generator

from mcframe.adaptation import adaptive, inner_kernels
from mcframe.adaptation.adapter import Tuning
from mcframe.adaptation.adaptive import DEFAULT_CHAINS, KernelReport, Plan
from mcframe.adaptation.coordinates.learned_coordinates import LearnedCoordinates
from mcframe.adaptation.stage import Stage, kernel_view, plan_within, tunes_itself
from mcframe.core import points
from mcframe.core.copying import replaced
from mcframe.core.errors import InputError
from mcframe.core.kernel import Kernel
from mcframe.core.state import Window
from mcframe.core.target import Target
from mcframe.core.trace import Trace
from mcframe.core.types import Points
from mcframe.estimators.tails import MEASURED_SD
from mcframe.evaluation.mapped_view import Mapped
from mcframe.evaluation.views import View, as_view
from mcframe.inputs.validation import counting_from
from mcframe.kernels.composite.delegate import Delegate
from mcframe.mode_search import Search, revise, search_modes
from mcframe.transforms.transform import IDENTITY, Composed

_PATIENCE = 4  # A stage that declines to take over is asked again after this many times the steps.
TAILS_SKIPPED = (
    "The check of the tails of scale parameters was skipped to stay within max_evaluations, so the "
    "chains may all have missed the neck of a funnel. Raise max_evaluations."
)


def _as_stages(stages: Iterable[Stage]) -> tuple[Stage, ...]:
    found = tuple(stages) if isinstance(stages, Iterable) else ()
    if not found or not all(isinstance(each, Stage) for each in found):
        raise InputError(f"Staged needs a list of one mc.Stage or more, not {stages!r:.80}.")
    if len({each.kernel.unconstrained for each in found}) > 1:
        raise InputError("The kernels of all stages must work in the same coordinates.")
    return found


@attrs.frozen(eq=False)
class _Progress:
    """How far burn-in has come.

    Attributes:
        stage: The index of the present stage.
        chains: How many are running.
        retry_at: The step before which no later stage is asked to take over.
        outdated: Whether the chains have led the search to modes that the stages know nothing of.
    """

    stage: int
    tuning: Tuning
    chains: int
    retry_at: int = 0
    outdated: bool = False


@attrs.frozen(eq=False)
class Staged(Delegate):
    """A kernel whose burn-in runs through `stages`, and which then stays as the last one left it.

    After each window, the present stage applies its rules, and each later stage is asked in turn
    whether it is due to take over. The default sampler is `Staged(default_stages(), search=1)`.

    Args:
        stages: In the order in which they may run.
        search: The effort of a search for modes, about which the chains then start: 0 for none,
            and 1 as usual. If the chains later come upon a new mode, the stages begin again.
        chains: How many to run, unless the sampler is told. By default 32.

    Attributes:
        kernel: What takes the steps at present: a transition, in its map if it has one.
    """

    stages: tuple[Stage, ...] = attrs.field(converter=_as_stages)
    search: float = attrs.field(default=0.0, kw_only=True)
    chains: int | None = attrs.field(
        default=None, kw_only=True, validator=attrs.validators.optional(counting_from(1))
    )
    kernel: Kernel = attrs.field(init=False, repr=False)
    _given: Composed = attrs.field(default=IDENTITY, init=False, repr=False)  # a map that stays
    _progress: _Progress | None = attrs.field(default=None, init=False, repr=False)

    _takes_any_window = True

    @kernel.default
    def _first_kernel(self) -> Kernel:
        return self.stages[0].kernel

    @search.validator
    def _is_an_effort(self, field: object, value: Any) -> None:
        if not (isinstance(value, int | float) and 0 <= value < float("inf")):
            raise InputError(f"Staged's search must be a number of 0 or more, not {value!r}.")

    def prepare_chains(self, rng: Generator, view: View, position: Points) -> tuple[Kernel, Points]:
        beyond, search = self._beyond_given(view), None
        x = given = position if beyond is view else beyond.inward(position)
        if self._progress and self._progress.outdated:
            search = self._progress.tuning.search
        elif self.search and view.whole:
            search = search_modes(rng, beyond, x, effort=self.search)
        # Chains that keep their own starts can at least show, by R-hat, what nobody looked for.
        if search and search.looked:
            x = search.scatter(rng, beyond, len(x))
        levels = inner_kernels.log_density_at(beyond, x)[:, None]
        here = Window(
            points.take(x, (slice(None), None)), {"log_density": levels}, beyond.temperature
        )
        progress = self._first_stage(rng, beyond, here, search)
        if tunes_itself(self.stages[progress.stage]):
            tuning, inner = progress.tuning, kernel_view(beyond, progress.tuning)
            kernel, x = inner_kernels.prepared(rng, tuning.kernel, inner, beyond, x)
            rescue = tuning.rescue or adaptive.plan_of(kernel, inner).rescue
            progress = attrs.evolve(progress, tuning=tuning.changed(kernel=kernel, rescue=rescue))
        moved = position if x is given else x if beyond is view else beyond.outward(x)[0]
        return self._at(progress), moved

    def adapt(self, rng: Generator, target: Target, window: Window) -> Self:
        view = self._beyond_given(outer := as_view(target))
        window = inner_kernels.window_within(window, view, outer)
        now = self._progress or self._first_stage(rng, view, attrs.evolve(window, elapsed=0), None)
        tuning, has_steps = now.tuning, window.stats["log_density"].size > 0
        if (known := tuning.search) and view.whole and has_steps:
            last = window.position[:, -1], window.stats["log_density"][:, -1]
            tuning = tuning.changed(search=(search := revise(rng, view, known, *last)))
            if search.modes is not known.modes:
                return self._at(attrs.evolve(now, tuning=tuning, outdated=True))
        now = attrs.evolve(now, tuning=self.stages[now.stage].adapt(rng, view, tuning, window))
        if has_steps and window.elapsed >= now.retry_at and not window.final:
            now = self._handed_over(rng, view, window, now)
        return self._at(now)

    def plan_burn_in(self, view: View, elapsed: int) -> Plan:
        untuned = Tuning(kernel=self.stages[0].kernel)
        now = self._progress or _Progress(0, untuned, self.chains or DEFAULT_CHAINS)
        stage, later = self.stages[now.stage], self.stages[now.stage + 1 :]
        plan = plan_within(stage, self._beyond_given(view), now.tuning, elapsed, now.chains)
        if waiting := [each for each in later if not each.optional]:
            # The next window ends with this stage, and is not taken for the last of burn-in.
            window = max(2, min(plan.window, plan.burn_in - elapsed))
            rest = 2 * window + sum(each.schedule.shortest for each in waiting)
            plan = attrs.evolve(plan, window=window, burn_in=max(plan.burn_in, elapsed) + rest)
        return attrs.evolve(
            plan, chains=self.chains or plan.chains, again=plan.again or now.outdated
        )

    def report_run(self, trace: Trace | None) -> tuple[dict[str, Any], list[str]]:
        return with_checks(adaptive.report_of(self.kernel, trace), self, trace)

    def _first_stage(
        self, rng: Generator, view: View, window: Window, search: Search | None
    ) -> _Progress:
        # Among several modes, a chain in a wide, low one would pass for a lost one.
        alone = search is not None and search.looked and len(search.modes) == 1
        tuning = Tuning(kernel=self.stages[0].kernel, search=search, rescue=alone)
        before = _Progress(-1, tuning, len(window.stats["log_density"]))
        if (now := self._handed_over(rng, view, window, before)).stage < 0:
            raise InputError("None of the stages is due at the start of burn-in.")
        return now

    def _handed_over(self, rng: Generator, view: View, window: Window, now: _Progress) -> _Progress:
        """The progress once each later stage has been asked to take over."""
        for index, stage in enumerate(self.stages[now.stage + 1 :], now.stage + 1):
            if not stage.is_due(view, now.tuning if now.stage >= 0 else None, window):
                if not stage.optional:
                    break
            elif tuning := stage.begin(rng, view, now.tuning, window):
                now = _Progress(index, tuning, now.chains)
            else:
                now = attrs.evolve(now, retry_at=_PATIENCE * window.elapsed)
        return now

    def _at(self, progress: _Progress) -> Self:
        # `Reparameterized` is itself tuned by stages, so it cannot be imported first.
        from mcframe.kernels.reparameterized import Reparameterized

        tuning, stage = progress.tuning, self.stages[progress.stage]
        kernel, layers = (
            tuning.provisional or tuning.kernel,
            self._given.layers + tuning.transform.layers,
        )
        if layers or any(isinstance(each, LearnedCoordinates) for each in stage.adapters):
            kernel = Reparameterized(kernel, transform=Composed(layers))
        return replaced(self, kernel=kernel, _progress=progress)

    def _beyond_given(self, view: View) -> View:
        return Mapped(view, self._given) if self._given.layers else view


def begun(
    rng: Generator, stages: Iterable[Stage], view: View, window: Window, search: Search
) -> Staged:
    """A kernel at the start of `stages`, for chains that are where `window` ends."""
    staged = Staged(stages)
    return staged._at(staged._first_stage(rng, view, window, search))  # noqa: SLF001


def with_checks(report: KernelReport, staged: Staged | None, trace: Trace | None) -> KernelReport:
    """A kernel's report, with what its burn-in found of other modes and of the scales' tails."""
    progress = staged and staged._progress  # noqa: SLF001
    if not (progress and (search := progress.tuning.search)):
        return report
    choices, warnings = {"tails": "not checked"} | report.choices, list(report.warnings)
    if (marginals := progress.tuning.marginals) is not None:
        left = ", ".join(each.label for each in marginals if not each.complete)
        choices["tails"] = f"not followed to the end for {left}" if left else "checked"
        sds = {each.label: each.sd() for each in marginals}
        if measured := {label: sd for label, sd in sds.items() if math.isfinite(sd)}:
            choices[MEASURED_SD] = measured
        warnings += [warning for each in marginals for warning in each.warnings(trace)]
    elif progress.tuning.memory.get("tails_skipped"):
        warnings.append(TAILS_SKIPPED)
    return KernelReport(choices | search.info(), warnings + search.warnings())
