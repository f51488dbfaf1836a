"""The abstract rule of tuning, and the record that the rules of a stage hand to one another."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, Self, TypeVar

import attrs
from numpy.random import Generator

from mcframe.adaptation.tails.marginal import ScaleMarginal
from mcframe.core.copying import replaced
from mcframe.core.errors import InputError
from mcframe.core.kernel import Kernel
from mcframe.core.state import Window
from mcframe.evaluation.views import View
from mcframe.mode_search import Search
from mcframe.transforms.transform import IDENTITY, Composed

_Component = TypeVar("_Component")


@attrs.frozen(eq=False, kw_only=True)
class Tuning:
    """What burn-in has learned so far. An `Adapter` returns a changed copy, made by `changed`.

    Steps are counted on one clock, that of `Window.elapsed`.

    Attributes:
        kernel: The transition, as tuned so far.
        transform: The map in whose working coordinates it runs. Its `layers` may be empty.
        provisional: A kernel that takes the next window's steps in the place of `kernel`, such as
            one that explores more. It is dropped after each window, unless a rule sets it again.
        unsettled: Set by a rule that needs more steps. The stage's schedule then prolongs burn-in.
        rescue: Whether a chain that is far below the others is known to be lost: see `Plan`.
        memory: What the rules keep from one window to the next, under names of their choosing.
        search: What the search for modes found, if there was one.
        marginals: Those of the scale parameters, once `ScaleTails` has measured them.
        untuned: The kernel to begin again with, after `restarted`.
        began: The step at which the stage began.
        since: The step at which the tuning of `kernel` did.
        until: The step at which the schedule means to end the stage.
        evaluations: The evaluations of the density that steps have cost since `since`.
        gradients: The same for the gradient.
    """

    kernel: Kernel
    transform: Composed = IDENTITY
    provisional: Kernel | None = None
    unsettled: bool = False
    rescue: bool = False
    memory: Mapping[str, Any] = attrs.field(factory=dict)
    search: Search | None = None
    marginals: tuple[ScaleMarginal, ...] | None = None
    untuned: Kernel | None = None
    began: int = 0
    since: int = 0
    until: int = 0
    evaluations: int = 0
    gradients: int = 0

    def changed(self, *, unsettled: bool = False, **fields: Any) -> Self:
        """A copy with other `fields`. No rule can take back another's `unsettled`."""
        return attrs.evolve(self, unsettled=bool(self.unsettled or unsettled), **fields)

    def remembering(self, **entries: Any) -> Self:
        """A copy with these entries in its `memory`."""
        return attrs.evolve(self, memory={**self.memory, **entries})

    def restarted(self, step: int) -> Self:
        """A copy in which the kernel's tuning begins again at `step`, with nothing remembered."""
        return self.changed(
            kernel=self.untuned or self.kernel,
            provisional=None,
            memory={},
            since=step,
            until=step,
            evaluations=0,
            gradients=0,
        )

    def age(self, window: Window) -> int:
        """The steps for which `kernel` has been tuned, at the end of `window`."""
        return max(0, window.elapsed - self.since)


class Adapter(ABC):
    """One rule of tuning, which a `Stage` applies after each window of burn-in.

    A rule is frozen: its fields are its constants, and what it learns goes into the `Tuning`.

    Attributes:
        changes_map: Whether it may change `Tuning.transform`. Such a rule is shown the target and
            the window without that map. Any other sees them as the kernel does.
    """

    changes_map: bool = False

    def begin(self, rng: Generator, view: View, tuning: Tuning, window: Window) -> Tuning:
        """A first guess, as its stage begins. The chains are where `window` ends. Optional."""
        return tuning

    @abstractmethod
    def adapt(self, rng: Generator, view: View, tuning: Tuning, window: Window) -> Tuning:
        """The tuning after `window`, which has two steps or more."""


def parameters_of(component: Any) -> Any:
    """What burn-in has tuned about a built-in kernel or its proposal, or None if nothing yet."""
    return getattr(getattr(component, "proposal", component), "_tuned_parameters", None)


def with_parameters(component: _Component, parameters: Any) -> _Component:
    """A copy of a built-in kernel or proposal, of the same class, with other tuned parameters."""
    if hasattr(component, "proposal"):
        return replaced(component, proposal=with_parameters(component.proposal, parameters))
    return replaced(component, _tuned_parameters=parameters)


def current_parameters(adapter: Adapter, tuning: Tuning, dimension: int, kind: type) -> Any:
    """The parameters in use, tuned or not, which must be of the `kind` that `adapter` tunes."""
    component = getattr(tuning.kernel, "proposal", tuning.kernel)
    untuned = getattr(component, "_untuned_parameters", lambda _: None)
    if not isinstance(parameters := parameters_of(component) or untuned(dimension), kind):
        raise InputError(
            f"{type(adapter).__name__} cannot tune {tuning.kernel!r:.80}. Its documentation names "
            "the kernels that it is for. For a kernel of your own, subclass mc.Adapter."
        )
    return parameters
