"""How chains move: the abstract proposal and kernel."""

from abc import ABC, abstractmethod

from numpy.random import Generator

from mcframe.core.state import State, Window
from mcframe.core.target import Target
from mcframe.core.types import Array, Points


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
