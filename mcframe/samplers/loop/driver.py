"""The one loop that runs every sampler."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Generic, Protocol

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core import points
from mcframe.core.errors import InputError, warn
from mcframe.core.trace import Trace
from mcframe.evaluation.evaluator import Spread
from mcframe.evaluation.tally import WITHOUT_JAX, LimitReached
from mcframe.runtime.deadline import Deadline, OutOfTime
from mcframe.runtime.interrupts import Shield
from mcframe.runtime.progress import ProgressBar
from mcframe.runtime.recorder import Draws, Recorder
from mcframe.samplers.loop.analysis import Analysis
from mcframe.samplers.loop.engine import Carry, Context, Engine
from mcframe.samplers.loop.stopped_short import verdict_at_limit
from mcframe.samplers.loop.stopping import StoppingRule, Verdict
from mcframe.spaces.angle_draws import with_angles
from mcframe.spaces.variables import variables_of

_TICK = 0.1  # seconds between redraws
_HELD_SHARE, _MOST_HELD = 16, 4096  # of the draws, that may wait in a carry for their analysis
_SLOW = 10  # seconds, after which a user would want to know of a quicker way


class Records(Protocol):
    """Where the draws gather: in memory, or in a store."""

    def append(self, draws: Draws, growth: float) -> None: ...

    def read(self) -> Draws | None: ...


class Driver(Generic[Carry]):
    """Advances an engine, and keeps what it hands over. The clock never affects the draws.

    Attributes:
        stopped: Whether `max_evaluations` or `max_seconds` ended the run.
    """

    carry: Carry

    def __init__(
        self,
        build: Callable[[Context], Engine[Carry]],
        spread: Spread,
        rng: Generator,
        bar: ProgressBar,
        max_evaluations: int | None,
        deadline: Deadline,
        analysis: Analysis,
    ) -> None:
        self.context = Context(spread=spread)
        self.context.tally.limit = max_evaluations or math.inf
        self.context.tally.is_timed = deadline.seconds is not None
        self.deadline, self.analysis = deadline, analysis
        self.engine = build(self.context)
        self.rng = rng
        self.bar = bar
        self.recorder: Records = Recorder(self.engine.axis)
        self.goal = self._rows = 0
        self.begun = self.stopped = False
        self._shield = Shield()
        self._remark = ""
        self._slow_at = time.monotonic() + _SLOW

    @contextmanager
    def opened(self) -> Iterator[None]:
        """Hold what the run needs, from before `begin` until after its last trace."""
        with self._shield.installed():
            yield

    def stop_at(self, reached: LimitReached, rule: StoppingRule | None) -> Verdict:
        """The verdict on a run that a limit has ended, without its last unit of work."""
        self.deadline.lift()
        self.stopped = True
        limit = (
            f"max_seconds={self.deadline.seconds:g}"
            if isinstance(reached, OutOfTime)
            else f"max_evaluations={self.context.tally.limit:,}"
        )
        count, trace = self.engine.count(self.carry) if self.begun else 0, self.trace()
        if self.analysis.takes_blocks and self._chains():  # The carry still holds some.
            count = (self.analysis.stream or trace).shape[1]
        return verdict_at_limit(limit, rule, self.analysis.finding, trace, count)

    def begin(self, init: Any) -> None:
        """Check the input, and get ready for the first unit of work."""
        self.deadline.start()
        self.carry = self.engine.begin(self.rng, init)
        self.begun = True

    def follow(self, rule: StoppingRule) -> Verdict:
        """Run until `rule` says to stop, and give its last verdict."""
        engine, verdict = self.engine, Verdict(goal=self._first_goal(rule))
        advance, tally = self._advancing(), self.context.tally
        while verdict.goal is not None:
            self.goal, tick = verdict.goal, time.monotonic() + _TICK
            while engine.count(self.carry) < self.goal and not engine.exhausted(self.carry):
                self.deadline.check()
                carry, draws = advance(self.rng, self.carry, self.goal)
                if draws is None and self.analysis.takes_blocks and self._holds_many(carry):
                    carry, draws = engine.flush(carry)
                self._end_unit(carry, self._completed(carry, draws))
                if time.monotonic() > tick:
                    self.bar.update(*engine.status(self.carry, self.goal), self._remark)
                    tick = time.monotonic() + _TICK
                    if tick > self._slow_at and tally.autodiff == WITHOUT_JAX:
                        self._slow_at = math.inf
                        warn(WITHOUT_JAX, UserWarning)
            if self.analysis.takes_blocks and (rest := engine.flush(self.carry))[1] is not None:
                self._end_unit(rest[0], self._completed(*rest))
            if not rule.diagnostics:
                return Verdict()
            count, cost = engine.count(self.carry), tally.evaluations + tally.gradients
            affordable = engine.most_evaluations * max(1, count) / max(1, cost)
            # The trace gets no name here: while it lives, the draws cannot grow in place.
            verdict = rule.look(
                self.analysis.finding,
                self.analysis.for_rule(self.trace(), rule.diagnostics),
                count,
                int(min(affordable, rule.last)),
                exhausted=engine.exhausted(self.carry),
            )
            self._remark = ", ".join(f"{each.name} {each.value:.4g}" for each in verdict.findings)
        return verdict

    def bytes_per_draw(self) -> int:
        """The memory that one more draw takes: of each chain, if there are chains."""
        if self.analysis.streamed:
            return 0
        engine, tally = self.engine, self.context.tally
        parts = variables_of(engine.space).values()
        size = sum(math.prod(part.shape) * np.dtype(part.dtype).itemsize for part in parts)
        size += 8 * sum(map(math.prod, (tally.derived | tally.outputs).values()))
        return (size + engine.extra_bytes) * (self._chains() or 1)

    def trace(self) -> Trace:
        """The draws so far; of a streamed run, a sample of them."""
        if not self.begun:
            evaluations = self.context.tally.evaluations
            return Draws.empty(self.engine.space).to_trace(evaluations=evaluations)
        stream = self.analysis.stream
        with self._shield:
            if not self.analysis.takes_blocks:
                carry, draws = self.engine.flush(self.carry)
                if draws is not None:
                    self._require_sound(draws)
                self._keep(carry, draws)
            recorded = self.recorder.read() if stream is None else stream.sample()
        trace = self._trace_of(self.carry, recorded, self.context.tally.evaluations)
        self.analysis.note(trace, recorded)
        return trace

    def save(self, finished: Trace | None = None) -> None:
        """Commit the last whole unit of work, or the finished run, if there is a store."""

    def _first_goal(self, rule: StoppingRule) -> int:
        return rule.first

    def _advancing(self) -> Callable[[Generator, Carry, int], tuple[Carry, Draws | None]]:
        """What does a unit of work."""
        return self.engine.advance

    def _chains(self) -> int:
        positions = self.engine.positions(self.carry) if self.begun else None
        return 0 if positions is None else points.count(positions)

    def _holds_many(self, carry: Carry) -> bool:
        """Whether the draws that `carry` may hold are a fair share of all. Only counts decide."""
        before, count = self.engine.count(self.carry), self.engine.count(carry)
        if count == before:
            return False
        self._rows = self._rows or self._chains() or 1
        most = max(1, min(count // _HELD_SHARE, _MOST_HELD // self._rows))
        step = 1 << most.bit_length() - 1
        return count // step != before // step

    def _completed(self, carry: Carry, draws: Draws | None) -> Any:
        """What is to be kept of a unit's draws. The user's functions are called here."""
        if draws is None:
            return None
        self._require_sound(draws)
        return self.analysis.completed(draws, lambda block: self._trace_of(carry, block, 0))

    def _end_unit(self, carry: Carry, completed: Any) -> None:
        if completed is None:
            self.carry = carry
        else:
            with self._shield:
                self._keep(carry, completed)

    def _keep(self, carry: Carry, completed: Any) -> None:
        if completed is not None and self.analysis.stream is not None:
            self.analysis.stream.state = completed
        elif completed is not None:
            growth = self.goal / (self.engine.count(carry) or self.goal or 1)
            self.recorder.append(completed, growth)
        self.carry = carry

    def _require_sound(self, draws: Draws) -> None:
        name, space = type(self.engine).__name__, self.engine.space
        if not isinstance(draws, Draws):
            raise InputError(
                f"{name}.advance must return (carry, mc.Draws(...)) or (carry, None), not "
                f"{draws!r:.80} beside the carry."
            )
        shapes = points.by_name(points.layout(draws.draws))
        tails = {key: shape[2:] if len(shape) > 1 else None for key, shape in shapes.items()}
        if tails != {key: part.shape for key, part in variables_of(space).items()}:
            raise InputError(
                f"{name}.advance gave draws of shape {points.layout(draws.draws)} on {space!r}. "
                "They must be (rows, draws, *shape): for one row, add an axis with x[None]."
            )

    def _trace_of(self, carry: Carry, recorded: Draws | None, evaluations: int) -> Trace:
        trace = self.engine.trace(carry, recorded or Draws.empty(self.engine.space))
        return attrs.evolve(with_angles(trace, self.engine.space), evaluations=evaluations)
