"""The base of a kernel that runs another in other coordinates."""

from abc import abstractmethod

import attrs
from numpy.random import Generator

from mcframe.adaptation import inner_kernels
from mcframe.core import points
from mcframe.core.state import State
from mcframe.core.target import Target
from mcframe.core.types import Points
from mcframe.evaluation.views import View, as_view
from mcframe.kernels.composite.delegate import Delegate


@attrs.frozen(eq=False)
class OuterState(State):
    """A state that also holds the inner kernel's, which is in the working coordinates."""

    working: State = attrs.field(kw_only=True)


class InCoordinates(Delegate):
    """Steps `kernel` on the view that `_inner_view` makes, and maps its points back."""

    @abstractmethod
    def _inner_view(self, view: View) -> View:
        """The target as `kernel` sees it. Its `outward` leads to the coordinates of `view`."""

    def start(self, rng: Generator, target: Target, position: Points) -> State:
        inner = self._inner_view(as_view(target))
        working = self.kernel.start(rng, inner, points.read_only(inner.inward(position)))
        log_jacobian = inner.outward(working.position)[1]
        return OuterState(position, working.log_density - log_jacobian, working=working)

    def restart_chains(
        self, rng: Generator, view: View, state: State, previous: State | None
    ) -> OuterState:
        kept = previous.working if isinstance(previous, OuterState) else None
        working = inner_kernels.entered(rng, self.kernel, self._inner_view(view), view, state, kept)
        return OuterState(state.position, state.log_density, working=working)

    def step(self, rng: Generator, target: Target, state: State) -> State:
        inner = self._inner_view(view := as_view(target))
        if not isinstance(state, OuterState):
            state = self.restart_chains(rng, view, state, None)
        after = self.kernel.step(rng, inner, state.working)
        inner_kernels.require_same_chains(self.kernel, state.working, after)
        own = inner_kernels.back_from(inner, state.working.position, after, state.position)
        return OuterState(*own, after.stats, working=after)
