"""What one kind of sampler must supply for the shared loop to run it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, Generic, TypeVar

import attrs
from numpy.random import Generator

from mcframe.core import points
from mcframe.core.results import Diagnostic
from mcframe.core.target import Target
from mcframe.core.trace import Trace
from mcframe.core.types import Points
from mcframe.diagnostics.ess import Ess
from mcframe.evaluation.batching import LARGEST_BATCH, InBatches
from mcframe.evaluation.evaluator import Evaluator, Spread, in_process
from mcframe.evaluation.tally import Tally
from mcframe.evaluation.views import TargetView, View
from mcframe.runtime.recorder import Draws
from mcframe.spaces import Space
from mcframe.targets.conversion import as_target

Carry = TypeVar("Carry")

_FIRST_BLOCK, _FIRST_TIMED = 64, 8  # draws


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
        last: The last of them, when they are first taken over. An engine that finds in these the
            work of another program raises a `MismatchError`.
    """

    count: int
    shape: tuple[int, int]
    info: Mapping[str, Any]
    last: Draws | None = None


@attrs.frozen
class Context:
    """What a run lends its engine.

    Attributes:
        max_draws: The user's limit, which rounding up to whole replicates should not pass.
        goal: The effective draws that the run is for, if it is its stopping rule that says so.
        has_rule: Whether the run ends by a stopping rule, and not just at a count.
        tally: Where calls of the user's functions are counted.
        spread: Wraps each costly function of the user's, once, so that workers can share it.
        earlier: The draws that this engine's will follow, if there are any.
        is_streamed: Whether the draws are not kept, so that a unit of work must be small too.
    """

    tally: Tally = attrs.field(factory=Tally)
    spread: Spread = in_process
    max_draws: int | None = None
    earlier: Earlier | None = None
    goal: float | None = None
    has_rule: bool = False
    is_streamed: bool = False

    @property
    def evaluations_left(self) -> float:
        """What remains of the run's `max_evaluations`; infinite if it has none.

        A call that would take more is not made: the run ends there, without the unit of work that
        was under way. A stored run may resume under another limit, so read this in `begin` or
        `advance`, and keep what follows from it in the carry.
        """
        return self.tally.left

    def shared(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """`function`, run on the workers in bounded batches, counted, and checked by a store.

        It takes one or more arrays with a row for each point, and returns the like. It must draw no
        random numbers of its own: pass them in as one of the arrays.
        """
        bounded = InBatches(self.spread(function))

        def counted(*batches: Any) -> Any:
            self.tally.spend(points.count(batches[0]))
            return bounded(*batches)

        return counted

    def view(self, target: Any) -> View:
        """A target as kernels see it, with its calls on the workers, checked and counted."""
        return TargetView(self.evaluator(as_target(target)))

    def evaluator(self, target: Target) -> Evaluator:
        """What lies beneath `view`."""
        return Evaluator(target, self.tally, self.spread)

    def block_size(self, count: int, wanted: int) -> int:
        """How many of the `wanted` draws to hand over next, after `count`.

        If each is then given to a costly function, they must fit the run's limits, and a block
        that a limit or Ctrl-C breaks off should be a modest share of the work.
        """
        if not self.tally.per_draw:
            return wanted
        modest = max(min(max(_FIRST_BLOCK, count), LARGEST_BATCH), count // 8)
        modest = min(modest, max(_FIRST_TIMED, count // 4)) if self.tally.is_timed else modest
        return self.tally.affordable(min(wanted, modest), 0)

    def at_limit(self, count: int, step: int) -> bool:
        """Whether there are draws, and `step` more would pass the user's limit."""
        count += self.earlier.count if self.earlier else 0
        return self.max_draws is not None and count > 0 and count + step > self.max_draws


class Engine(ABC, Generic[Carry]):
    """One run of a sampler, cut into small units of work.

    A subclass sets `space`, and writes `begin`, `advance` and `count`. All else is optional.

    The engine itself never changes. All that does is in its *carry*, the generator and the count of
    evaluations, so saving those three saves the run. That is how every sampler gets stopping rules,
    Ctrl-C and resuming from one loop. A carry is therefore made of arrays, numbers, text, None, and
    tuples, dicts and frozen classes of those. `advance` must leave its carry usable.

    Attributes:
        space: Where the draws live.
        axis: 1 if more draws lengthen a trace's rows, or 0 if they add rows (replicates).
        takes_init: Whether `run` may be given `init`.
        until: What a bare `run()` means.
        safeguards: Diagnostics that must hold beside a stopping rule's own.
        first_goal: The draws to take before a stopping rule is first tried.
        most_draws: The default `max_draws`, if memory allows.
        most_evaluations: That default is lowered to the draws that this many evaluations and
            gradients would buy.
        most_growth: The largest factor on the draws from one try of a stopping rule to the next.
        extra_bytes: The memory that a draw's weight and stats take.
        streams: Whether `trace` computes no result from the draws, so that they need not be kept.
            In a streamed run, it and `warnings` get an evenly thinned sample of them.
        moves_draws: Whether `trace` changes the draws, which `derive` must then wait for.
        counts_estimators: Whether it calls nothing costly itself, so that the functions of the
            run's estimators are what `evaluations` counts.
    """

    space: Space
    axis = 1
    takes_init = False
    until: tuple[Diagnostic, ...] = (Ess(4000),)
    safeguards: tuple[Diagnostic, ...] = ()
    first_goal = 4096
    most_draws = 10**7
    most_evaluations = math.inf
    most_growth: float = 4
    extra_bytes = 9
    streams = moves_draws = counts_estimators = False

    @abstractmethod
    def begin(self, rng: Generator, init: Any) -> Carry:
        """Check the input, and give the carry before any work."""

    @abstractmethod
    def advance(self, rng: Generator, carry: Carry, goal: int) -> tuple[Carry, Draws | None]:
        """Do one unit of work toward `goal` draws, and hand over any draws that are ready."""

    @abstractmethod
    def count(self, carry: Carry) -> int:
        """The draws so far, in the unit of `run(draws)`: for each chain, or else in all."""

    def trace(self, carry: Carry, recorded: Draws) -> Trace:
        """The trace so far. `recorded` joins all draws handed over, and may be empty.

        By default they are independent, or with `axis = 0` independent replicates.
        """
        return recorded.to_trace(dependence="independent" if self.axis else "replicates")

    def warnings(self, carry: Carry, trace: Trace) -> list[str]:
        """Why the finished run cannot be trusted. `run`, `summary` and `diagnose` all say so.

        Markov chains that were run for a count are not judged, so there `run` stays silent.
        """
        return []

    def status(self, carry: Carry, goal: int) -> tuple[str, int, int]:
        """For the progress bar: the present phase's name, the part of it done, and its size."""
        return "sampling", self.count(carry), goal

    def exhausted(self, carry: Carry) -> bool:
        """Whether a budget of the engine's own has run out, which ends the run."""
        return False

    def flush(self, carry: Carry) -> tuple[Carry, Draws | None]:
        """Hand over any draws that the carry still holds. It must not change what follows."""
        return carry, None

    def positions(self, carry: Carry) -> Points | None:
        """Where Markov chains stand. After an upgrade, a stored run takes that as its `init`."""
        return None
