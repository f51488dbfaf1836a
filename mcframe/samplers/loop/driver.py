"""The one loop that runs every sampler."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Generic, Protocol

import attrs
from numpy.random import Generator

from mcframe.core.trace import Trace
from mcframe.evaluation.evaluator import Spread
from mcframe.runtime.interrupts import Shield
from mcframe.runtime.progress import ProgressBar
from mcframe.runtime.recorder import Draws, Recorder
from mcframe.samplers.loop.engine import Carry, Context, Engine
from mcframe.samplers.loop.stopping import StoppingRule, Verdict
from mcframe.spaces.angle_draws import with_angles

_TICK = 0.1  # seconds between redraws


class Records(Protocol):
    """Where the draws gather: in memory, or in a store."""

    def append(self, block: Draws, expected: int) -> None: ...

    def read(self) -> Draws | None: ...


class Driver(Generic[Carry]):
    """Advances an engine, and keeps what it hands over. The clock never affects the draws."""

    carry: Carry

    def __init__(
        self,
        build: Callable[[Context], Engine[Carry]],
        spread: Spread,
        rng: Generator,
        bar: ProgressBar,
    ) -> None:
        self.context = Context(spread=spread)
        self.engine = build(self.context)
        self.rng = rng
        self.bar = bar
        self.recorder: Records = Recorder(self.engine.axis)
        self.goal = 0
        self.begun = False
        self._shield = Shield()
        self._remark = ""

    @contextmanager
    def opened(self) -> Iterator[None]:
        """Hold what the run needs, from before `begin` until after its last trace."""
        with self._shield.installed():
            yield

    def begin(self, init: Any) -> None:
        """Check the input, and get ready for the first unit of work."""
        self.carry = self.engine.begin(self.rng, init)
        self.begun = True

    def follow(self, rule: StoppingRule) -> Verdict:
        """Run until `rule` says to stop, and give its last verdict."""
        engine, verdict = self.engine, Verdict(goal=self._first_goal(rule))
        while verdict.goal is not None:
            self.reach(verdict.goal)
            if not rule.diagnostics:
                return Verdict()
            # The trace gets no name here: while it lives, the draws cannot grow in place.
            verdict = rule.look(
                self.trace(),
                engine.count(self.carry),
                engine.affordable(self.carry),
                exhausted=engine.exhausted(self.carry),
            )
            self._remark = ", ".join(f"{each.name} {each.value:.4g}" for each in verdict.findings)
        return verdict

    def reach(self, goal: int) -> None:
        """Run until there are `goal` draws."""
        engine, self.goal = self.engine, goal
        tick = time.monotonic() + _TICK
        while engine.count(self.carry) < goal and not engine.exhausted(self.carry):
            self._advance()
            if time.monotonic() > tick:
                self.bar.update(*engine.status(self.carry, goal), self._remark)
                tick = time.monotonic() + _TICK

    def trace(self) -> Trace:
        """The draws so far."""
        if not self.begun:
            return Draws.empty(self.engine.space).to_trace()
        with self._shield:
            self._keep(*self.engine.flush(self.carry))
            recorded = self.recorder.read()
        return self._trace_of(self.carry, recorded, self.context.tally.evaluations)

    def save(self, finished: Trace | None = None) -> None:
        """Commit the last whole unit of work, or the finished run, if there is a store."""

    def _first_goal(self, rule: StoppingRule) -> int:
        return rule.first

    def _advance(self) -> None:
        carry, block = self.engine.advance(self.rng, self.carry, self.goal)
        if block is None:
            self.carry = carry
        else:
            with self._shield:
                self._keep(carry, block)

    def _keep(self, carry: Carry, block: Draws | None) -> None:
        if block is not None:
            self.recorder.append(block, self.engine.length(self.goal))
        self.carry = carry

    def _trace_of(self, carry: Carry, recorded: Draws | None, evaluations: int) -> Trace:
        trace = self.engine.trace(carry, recorded or Draws.empty(self.engine.space))
        return attrs.evolve(with_angles(trace, self.engine.space), evaluations=evaluations)
