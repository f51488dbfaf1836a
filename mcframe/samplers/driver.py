"""The one loop that runs every sampler."""

import time
from typing import Generic

import attrs
from numpy.random import Generator

from mcframe.core.results import Finding
from mcframe.core.trace import Trace
from mcframe.runtime.progress import ProgressBar
from mcframe.runtime.recorder import Block, Recorder
from mcframe.samplers.engine import Carry, Context, Engine
from mcframe.samplers.stopping import StoppingRule

_TICK = 0.1  # seconds between redraws


class Driver(Generic[Carry]):
    """Advances an engine, and keeps what it hands over. The clock never affects the draws."""

    def __init__(
        self,
        engine: Engine[Carry],
        context: Context,
        rng: Generator,
        carry: Carry,
        bar: ProgressBar,
    ) -> None:
        self.engine = engine
        self.context = context
        self.rng = rng
        self.carry = carry
        self.bar = bar
        self.recorder = Recorder(engine.axis)
        self.goal = 0
        self._remark = ""

    def follow(self, rule: StoppingRule) -> list[Finding]:
        """Run until `rule` says to stop, and give its last findings."""
        goal: int | None = rule.first
        while goal is not None:
            self.reach(goal)
            count = (
                rule.last if self.engine.exhausted(self.carry) else self.engine.count(self.carry)
            )
            findings = rule.look(self.trace(), count)
            self._remark = ", ".join(f"{each.name} {each.value:.4g}" for each in findings)
            goal = rule.next_goal(findings, count)
        return findings

    def reach(self, goal: int) -> None:
        """Run until there are `goal` draws."""
        engine, self.goal = self.engine, goal
        tick = time.monotonic() + _TICK
        while engine.count(self.carry) < goal and not engine.exhausted(self.carry):
            self._keep(*engine.advance(self.rng, self.carry, goal))
            if time.monotonic() > tick:
                self.bar.update(*engine.status(self.carry, goal), self._remark)
                tick = time.monotonic() + _TICK

    def trace(self) -> Trace:
        """The draws so far."""
        self._keep(*self.engine.flush(self.carry))
        recorded = self.recorder.read() or Block.empty(self.engine.space)
        trace = self.engine.trace(self.carry, recorded)
        return attrs.evolve(trace, evaluations=self.context.tally.evaluations)

    def _keep(self, carry: Carry, block: Block | None) -> None:
        self.carry = carry
        if block is not None:
            self.recorder.append(block, self.engine.length(self.goal))
