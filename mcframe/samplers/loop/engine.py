"""What one kind of sampler must supply for the shared loop to run it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, Generic, TypeVar

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core.errors import InputError
from mcframe.core.results import Diagnostic
from mcframe.core.trace import Trace
from mcframe.core.types import Points
from mcframe.diagnostics.ess import Ess
from mcframe.evaluation.evaluator import Spread, Tally, in_process
from mcframe.runtime.recorder import Draws
from mcframe.spaces import Space
from mcframe.spaces.variables import variables_of

Carry = TypeVar("Carry")


@attrs.frozen(eq=False)
class Earlier:
    """Draws that another release left in the store, without a carry that this one can use.

    The engine begins afresh and counts only its own draws, which the loop appends to these. It
    must choose whatever lets the two be pooled: as many chains, replicates of the same length, the
    same tolerance. Its `trace` is handed them all.

    Attributes:
        count: Their number, in the unit of `run(draws)`.
        shape: That of their trace.
        info: That of their trace.
    """

    count: int
    shape: tuple[int, int]
    info: Mapping[str, Any]


@attrs.frozen
class Context:
    """What a run lends its engine.

    Attributes:
        tally: Where calls of the user's functions are counted.
        spread: Wraps each costly function of the user's, once, so that workers can share it.
        max_draws: The user's limit, which rounding up to whole replicates should not pass.
        earlier: The draws that this engine's will follow, if there are any.
        goal: The effective draws that the run is for, if it is its stopping rule that says so.
    """

    tally: Tally = attrs.field(factory=Tally)
    spread: Spread = in_process
    max_draws: int | None = None
    earlier: Earlier | None = None
    goal: float | None = None

    def at_limit(self, count: int, step: int) -> bool:
        """Whether there are draws, and `step` more would pass the user's limit."""
        count += self.earlier.count if self.earlier else 0
        return self.max_draws is not None and count > 0 and count + step > self.max_draws


class Engine(ABC, Generic[Carry]):
    """One run of a sampler, cut into small units of work.

    The engine itself never changes. All that does is in the carry, the generator and the tally, so
    that saving those three saves the run. A carry is therefore made of arrays, numbers, text, None,
    tuples, dicts, frozen attrs classes and the user's own components, and `advance` leaves the
    one that it was given usable.

    Attributes:
        space: Where the draws live.
        axis: 1 if more draws lengthen a trace's rows, or 0 if they add rows (replicates).
        first_goal: The draws to take before a stopping rule is first tried.
        most_draws: The default `max_draws`, if memory allows.
        safeguards: Diagnostics that must hold beside a stopping rule's own.
    """

    space: Space
    axis = 1
    first_goal = 4096
    most_draws = 10**7
    safeguards: tuple[Diagnostic, ...] = ()

    @abstractmethod
    def begin(self, rng: Generator, init: Any) -> Carry:
        """Check the input, and give the carry before any work."""

    @abstractmethod
    def advance(self, rng: Generator, carry: Carry, goal: int) -> tuple[Carry, Draws | None]:
        """Do one unit of work toward `goal` draws, and hand over any draws that are ready."""

    @abstractmethod
    def count(self, carry: Carry) -> int:
        """The draws so far, in the unit of `run(draws)`."""

    @abstractmethod
    def trace(self, carry: Carry, recorded: Draws) -> Trace:
        """The trace so far. `recorded` joins every block handed over, and may be empty."""

    def flush(self, carry: Carry) -> tuple[Carry, Draws | None]:
        """Hand over any draws that the carry still holds. It must not change what follows."""
        return carry, None

    def positions(self, carry: Carry) -> Points | None:
        """Where the chains are, in the target's space: the `init` of a later release's engine."""
        return None

    def disowns(self, drawn: Draws, info: Mapping[str, Any]) -> str:
        """How some draws of another release, with its `info`, show another program, if they do."""
        return ""

    def exhausted(self, carry: Carry) -> bool:
        """Whether a budget of the engine's own has run out, which ends the run."""
        return False

    def doubts(self, carry: Carry, trace: Trace, *, converging: bool) -> list[str]:
        """The engine's own reasons for a `ConvergenceWarning` at the end.

        `converging` says that the run had a stopping rule, and not just a count.
        """
        return []

    def status(self, carry: Carry, goal: int) -> tuple[str, int, int]:
        """The phase's name, and how much of how much of it is done."""
        return "sampling", self.count(carry), goal

    def length(self, goal: int) -> int:
        """The trace's length along `axis` at `goal` draws."""
        return goal

    def bytes_per_draw(self, carry: Carry) -> int:
        """The memory that one more draw takes, with its weight or its step's report."""
        parts = variables_of(self.space).values()
        return 9 + sum(int(np.prod(part.shape)) * np.dtype(part.dtype).itemsize for part in parts)

    def affordable(self, carry: Carry) -> int:
        """The default `max_draws`, up to `most_draws`, in view of what a draw is found to cost."""
        return self.most_draws

    def default_until(self) -> tuple[Diagnostic, ...]:
        """What a bare `run()` means."""
        return (Ess(4000),)


def refuse_init(init: Any, sampler: str) -> None:
    """For a sampler that has no starting points."""
    if init is not None:
        raise InputError(f"{sampler} runs no chains, so it has no use for init. Leave it out.")
