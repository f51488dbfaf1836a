"""Several kernels on one target: the base of `Cycle` and `Mixture`."""

from collections.abc import Iterable, Mapping
from typing import Any, Self

import attrs
from numpy.random import Generator

from mcframe.adaptation import adaptive, inner_kernels
from mcframe.adaptation.adaptive import AdaptiveKernel, Plan
from mcframe.core.errors import InputError
from mcframe.core.kernel import Kernel
from mcframe.core.state import State, Window
from mcframe.core.target import Target
from mcframe.core.trace import Trace
from mcframe.core.types import Points
from mcframe.evaluation.mapped_view import unconstrained
from mcframe.evaluation.views import View, as_view
from mcframe.plugins.registry import resolve


@attrs.frozen(eq=False)
class _Handover(State):
    """A state that also holds the last of each part whose state is more than a position."""

    kept: tuple[State | None, ...] = ()
    current: int = -1  # the part whose kept state is still at this position and target


def _as_kernels(kernels: Iterable[Kernel | str]) -> tuple[Kernel, ...]:
    if isinstance(kernels, str | Mapping) or not isinstance(kernels, Iterable):
        raise InputError(f"kernels must be a list, such as [mc.Slice(), ...], not {kernels!r}.")
    if not (result := tuple(resolve("kernel", each) for each in kernels)):
        raise InputError("kernels is empty. Give at least one kernel.")
    return result


@attrs.frozen(eq=False)
class Combination(AdaptiveKernel):
    """Kernels that take turns. It works in unconstrained coordinates only if they all do."""

    kernels: tuple[Kernel, ...] = attrs.field(converter=_as_kernels)

    @property
    def unconstrained(self) -> bool:  # type: ignore[override]
        return all(kernel.unconstrained for kernel in self.kernels)

    @property
    def ensemble(self) -> bool:  # type: ignore[override]
        return any(kernel.ensemble for kernel in self.kernels)

    def start(self, rng: Generator, target: Target, position: Points) -> State:
        return State(position, inner_kernels.log_density_at(as_view(target), position))

    def restart_chains(
        self, rng: Generator, view: View, state: State, previous: State | None
    ) -> State:
        if isinstance(previous, _Handover):
            return _Handover(state.position, state.log_density, {}, previous.kept)
        return state

    def prepare_chains(self, rng: Generator, view: View, position: Points) -> tuple[Kernel, Points]:
        kernels = list(self.kernels)
        for index, kernel in enumerate(self.kernels):
            inner = self._view_of(index, view)
            kernels[index], position = inner_kernels.prepared(rng, kernel, inner, view, position)
        return self._of(kernels), position

    def plan_burn_in(self, view: View, elapsed: int) -> Plan:
        return inner_kernels.joint_plan(self._plans(view, elapsed))

    def report_run(self, trace: Trace | None) -> tuple[dict[str, Any], list[str]]:
        labelled = {str(index): kernel for index, kernel in enumerate(self.kernels)}
        choices, warnings = inner_kernels.joint_report(labelled, trace)
        names = ", ".join(choices[f"{label}.kernel"] for label in labelled)
        return {"kernel": f"{type(self).__name__}({names})", **choices}, warnings

    def adapt(self, rng: Generator, target: Target, window: Window) -> Self:
        view = as_view(target)
        tuned = [
            inner_kernels.adapted(rng, kernel, *self._seen_by(index, view, window))
            for index, kernel in enumerate(self.kernels)
        ]
        return self._of(tuned)

    def _plans(self, view: View, elapsed: int) -> list[Plan]:
        return [
            adaptive.plan_of(kernel, self._view_of(index, view), elapsed)
            for index, kernel in enumerate(self.kernels)
        ]

    def _of(self, kernels: list[Kernel]) -> Self:
        same = all(new is old for new, old in zip(kernels, self.kernels, strict=True))
        return self if same else attrs.evolve(self, kernels=kernels)

    def _steps_of(self, index: int, window: Window) -> Any:
        """The steps of `window` at which a part ran."""
        return slice(None)

    def _view_of(self, index: int, view: View) -> View:
        differs = self.kernels[index].unconstrained and not self.unconstrained
        return unconstrained(view) if differs else view

    def _seen_by(self, index: int, view: View, window: Window) -> tuple[View, Window]:
        inner = self._view_of(index, view)
        own = inner_kernels.window_for(
            window, str(index), self._steps_of(index, window), window.position
        )
        return inner, inner_kernels.window_within(own, inner, view)

    def _enter(self, rng: Generator, index: int, view: View, state: State) -> tuple[View, State]:
        """A part's view, and its state where the chains are."""
        inner, previous = self._view_of(index, view), None
        if isinstance(state, _Handover):
            previous = state.kept[index]
            if previous is not None and state.current == index:
                return inner, previous
        return inner, inner_kernels.entered(rng, self.kernels[index], inner, view, state, previous)

    def _run(self, rng: Generator, index: int, view: View, state: State) -> State:
        """The state after one step of a part, with that part's stats."""
        inner, before = self._enter(rng, index, view, state)
        after = inner_kernels.stepped(rng, self.kernels[index], inner, before)
        position, log_density = after.position, after.log_density
        if inner is not view:
            position, log_density = inner_kernels.back_from(
                inner, before.position, after, state.position
            )
        kept = state.kept if isinstance(state, _Handover) else None
        if type(after) is not State:
            kept = kept or (None,) * len(self.kernels)
            kept = (*kept[:index], after, *kept[index + 1 :])
            return _Handover(position, log_density, after.stats, kept, index)
        if kept is None:
            return State(position, log_density, after.stats)
        return _Handover(position, log_density, after.stats, kept)
