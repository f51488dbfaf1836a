"""How chains move: the abstract proposal and kernel."""

from abc import ABC, abstractmethod

from numpy.random import Generator

from mcframe.core.state import State, Window
from mcframe.core.target import Target
from mcframe.core.trace import Trace
from mcframe.core.types import Array, Points

DEFAULT_CHAINS = 32
DEFAULT_BURN_IN = 1000


class Proposal(ABC):
    """A way to suggest the next point, for `MetropolisHastings`.

    Attributes:
        unconstrained: If true, points are flat real arrays `(n, d)`, whatever the space.
        lockstep: Declares that a random choice which ignores the state is made once for the batch.
    """

    unconstrained: bool = False
    lockstep: bool = False

    @abstractmethod
    def propose(self, rng: Generator, x: Points) -> tuple[Points, Array]:
        """New points y, and the Hastings term log q(x|y) - log q(y|x) for each, `(n,)`."""

    def adapt(self, rng: Generator, target: Target, window: Window) -> "Proposal":
        """A copy tuned on a window of burn-in; by default, itself."""
        return self

    @property
    def _tunes(self) -> bool:
        return type(self).adapt is not Proposal.adapt

    def _burn_in(self) -> int:
        """See `Kernel._burn_in`."""
        return DEFAULT_BURN_IN

    def _name(self) -> str:
        """The public class that this is, or is a tuned form of."""
        return type(self).__name__


class Kernel(ABC):
    """One step of every chain, which leaves the target invariant.

    Attributes:
        unconstrained: If true, points are flat real arrays `(n, d)`, whatever the space.
        reversible: Claims detailed balance, not just invariance.
        ensemble: Chains see each other's positions.
        lockstep: Declares that a random choice which ignores the state, such as a trajectory's
            length, is made once for the whole batch.
    """

    unconstrained: bool = False
    reversible: bool = False
    ensemble: bool = False
    lockstep: bool = False

    def start(self, rng: Generator, target: Target, position: Points) -> State:
        """The state at `position`. It must be cheap, and move no point."""
        return State(position, target.log_density(position))

    @abstractmethod
    def step(self, rng: Generator, target: Target, state: State) -> State:
        """The next state."""

    def adapt(self, rng: Generator, target: Target, window: Window) -> "Kernel":
        """A copy tuned on a window of burn-in; by default, itself."""
        return self

    # The rest is how built-in kernels steer a run. It is not public.

    @property
    def _tunes(self) -> bool:
        """Whether `adapt` may change anything. If not, no window is recorded."""
        return type(self).adapt is not Kernel.adapt

    def _chains(self, target: Target) -> int:
        """The number of chains when the user gives none."""
        return DEFAULT_CHAINS

    def _burn_in(self) -> int:
        """The steps of burn-in when the user gives none.

        It is asked again after each window, so a tuned copy can lengthen or shorten it.
        """
        return DEFAULT_BURN_IN

    def _window(self, elapsed: int) -> int:
        """The length of the window that follows `elapsed` steps of burn-in."""
        return max(10, elapsed // 4)

    def _prepare(self, rng: Generator, target: Target, position: Points) -> tuple["Kernel", Points]:
        """A first tuning, and better starting points. Not called when there is no burn-in."""
        return self, position

    def _regroup(self, rng: Generator, target: Target, window: Window, state: State) -> Points:
        """Where the chains go on from, after a window that is not the last."""
        return state.position

    def _restart(self, rng: Generator, target: Target, position: Points, previous: State) -> State:
        """`start` in mid-run, for a kernel with hidden state that is worth keeping."""
        return self.start(rng, target, position)

    def _doubts(self, trace: Trace) -> list[str]:
        """What the kernel knows against a run that its stopping rule found sound."""
        return []

    def _report(self) -> dict[str, object]:
        """What was chosen, as numbers, text and arrays for `Trace.info`."""
        return {"kernel": type(self).__name__}
