"""A stage of burn-in: a kernel, and the rules that tune it."""

from collections.abc import Iterable
from typing import Any

import attrs
from numpy.random import Generator

from mcframe.adaptation import adaptive
from mcframe.adaptation.adapter import Adapter, Tuning
from mcframe.adaptation.adaptive import Plan
from mcframe.adaptation.inner_kernels import window_within
from mcframe.adaptation.schedule import BurnInSchedule
from mcframe.core.errors import InputError
from mcframe.core.kernel import Kernel, Proposal
from mcframe.core.state import Window
from mcframe.evaluation.mapped_view import Mapped
from mcframe.evaluation.views import View
from mcframe.plugins.registry import resolve


@attrs.frozen
class OwnTuning(Adapter):
    """Leaves a kernel to tune itself by its own `adapt`, and to plan the stage's length."""

    def adapt(self, rng: Generator, view: View, tuning: Tuning, window: Window) -> Tuning:
        own = attrs.evolve(window, elapsed=tuning.age(window))
        return tuning.changed(kernel=adaptive.adapted(rng, tuning.kernel, view, own))


def _as_kernel(kernel: Any) -> Any:
    # A built-in proposal is tuned by a stage too.
    return kernel if isinstance(kernel, Proposal) else resolve("kernel", kernel)


def _as_adapters(adapters: Iterable[Adapter]) -> tuple[Adapter, ...]:
    found = tuple(adapters) if isinstance(adapters, Iterable) else (None,)
    if not all(isinstance(each, Adapter) for each in found):
        raise InputError(
            f"A stage's adapters must be a list, such as [mc.StepSize()], not {adapters!r:.80}."
        )
    return found


@attrs.frozen(eq=False)
class Stage:
    """A stretch of burn-in in which `kernel` takes the steps, and `adapters` tune it.

    It keeps any map that an earlier stage has learned. Subclass it to decide when it takes over.

    Args:
        kernel: A kernel, or its name.
        adapters: The rules, which are applied in this order. By default the kernel tunes itself.
        schedule: The length of the stage and of its windows.

    Attributes:
        optional: Whether burn-in may end without it.
    """

    kernel: Kernel = attrs.field(converter=_as_kernel)
    adapters: tuple[Adapter, ...] = attrs.field(default=(OwnTuning(),), converter=_as_adapters)
    schedule: BurnInSchedule = attrs.field(factory=BurnInSchedule, kw_only=True)

    optional = False

    def is_due(self, view: View, tuning: Tuning | None, window: Window) -> bool:
        """Whether to take over from the stage that has reached `tuning`, or to be the first.

        By default it waits until that stage has run its length.
        """
        return tuning is None or window.elapsed >= tuning.until

    def begin(self, rng: Generator, view: View, tuning: Tuning, window: Window) -> Tuning | None:
        """The first guesses of its rules, or None if it finds that it should not take over."""
        start = tuning.changed(untuned=self.kernel, began=window.elapsed).restarted(window.elapsed)
        return self._applied("begin", rng, view, start, window)

    def adapt(self, rng: Generator, view: View, tuning: Tuning, window: Window) -> Tuning:
        """The tuning after a window. Both `view` and `window` are without the learned map."""
        if window.stats["log_density"].shape[1] < 2:
            return tuning.changed(provisional=None) if window.final else tuning
        tuning = tuning.changed(
            provisional=None,
            evaluations=tuning.evaluations + window.evaluations,
            gradients=tuning.gradients + window.gradients,
        )
        return self._applied("adapt", rng, view, tuning, window)

    def _applied(
        self, method: str, rng: Generator, view: View, tuning: Tuning, window: Window
    ) -> Tuning:
        tuning, mapped_by, mapped = attrs.evolve(tuning, unsettled=False), None, (view, window)
        for adapter in self.adapters:
            if not adapter.changes_map and tuning.transform is not mapped_by:
                inner, mapped_by = kernel_view(view, tuning), tuning.transform
                mapped = inner, window_within(window, inner, view)
            seen, steps = (view, window) if adapter.changes_map else mapped
            if not isinstance(result := getattr(adapter, method)(rng, seen, tuning, steps), Tuning):
                raise InputError(
                    f"{type(adapter).__name__}.{method} must return a Tuning, such as "
                    f"tuning.changed(kernel=...), not {result!r:.80}."
                )
            tuning = result
        age, chains = tuning.age(window), len(window.stats["log_density"])
        until = self.schedule.end(tuning, age, chains)
        if own := _own_plan(self, view, tuning, age):
            until = max(until * tuning.unsettled, tuning.until, tuning.since + own.burn_in)
        return tuning.changed(until=until)


def tunes_itself(stage: Stage) -> bool:
    """Whether the stage's kernel has a say in burn-in."""
    return any(isinstance(each, OwnTuning) for each in stage.adapters)


def _own_plan(stage: Stage, view: View, tuning: Tuning, age: int) -> Plan | None:
    return (
        adaptive.plan_of(tuning.kernel, kernel_view(view, tuning), age)
        if tunes_itself(stage)
        else None
    )


def plan_within(stage: Stage, view: View, tuning: Tuning, elapsed: int, chains: int) -> Plan:
    """What the stage asks of burn-in, after `elapsed` steps of so many chains."""
    age = max(0, elapsed - tuning.since)
    if own := _own_plan(stage, view, tuning, age):
        until, rescue = max(tuning.until, tuning.since + own.burn_in), own.rescue or tuning.rescue
        return attrs.evolve(own, burn_in=until, rescue=rescue, tunes=True)
    until = tuning.until or stage.schedule.end(tuning, 0, chains)
    window = stage.schedule.window(age, chains)
    return Plan(chains=chains, burn_in=until, window=window, rescue=tuning.rescue)


def kernel_view(view: View, tuning: Tuning) -> View:
    """The target as the kernel sees it. A learned map may change, so that view is not `whole`."""
    return Mapped(view, tuning.transform, whole=False) if tuning.transform.layers else view
