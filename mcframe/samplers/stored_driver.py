"""The loop of a run that is kept in a store."""

import math
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import attrs
from numpy.random import Generator

from mcframe.core.evaluator import Spread, Tally
from mcframe.core.trace import Trace
from mcframe.runtime.progress import ProgressBar
from mcframe.runtime.recorder import Block
from mcframe.runtime.store import folder, generators
from mcframe.runtime.store.calls import Calls
from mcframe.runtime.store.carries import CarryPacker, CarryUnpacker, MismatchError
from mcframe.runtime.store.description import describe
from mcframe.runtime.store.draws import StoreRecorder
from mcframe.runtime.store.identity import Identity, another_run, require_same_release
from mcframe.runtime.store.packing import Packer, Unpacker
from mcframe.runtime.store.program import Program
from mcframe.runtime.store.traces import first_draws, pack_trace
from mcframe.samplers.driver import Driver
from mcframe.samplers.engine import Carry, Context, Engine
from mcframe.samplers.rehearsal import Rehearsal
from mcframe.samplers.stopping import StoppingRule

INTERVAL = 1.0  # seconds between commits, while they are cheap
_COUNTS = tuple(field.name for field in attrs.fields(Tally))


class Moment(NamedTuple):
    """A run between two units of work. Before `begin` has returned, `carry` is None."""

    carry: Any
    position: generators.Position
    tally: dict[str, Any]


@attrs.frozen(eq=False)
class Request:
    """What `run` was asked to keep.

    Attributes:
        root: The store's folder.
        settings: The sampler's options, by name.
        seeded: Whether the user gave an `rng`.
    """

    root: Path
    settings: Mapping[str, Any]
    seeded: bool


class StoredDriver(Driver[Carry]):
    """A driver that commits as it goes, and begins where its store left off."""

    recorder: StoreRecorder
    _moment: Moment

    def __init__(
        self,
        build: Callable[[Context], Engine[Carry]],
        spread: Spread,
        rng: Generator,
        bar: ProgressBar,
        request: Request,
    ) -> None:
        self._due = math.inf
        self._calls = Calls(spread, self._commit_if_due)
        super().__init__(build, self._calls.spread, rng, bar)
        self._request = request
        self._program = Program({**request.settings, "engine": self.engine})
        self._rehearsal = Rehearsal(self.engine, self._program, self._calls)
        self._first_unit: dict[str, Any] | None = None
        self._rule: dict[str, str] | None = None
        self._shown: int | None = None
        self._unsaved = False

    @contextmanager
    def opened(self) -> Iterator[None]:
        with super().opened(), folder.open_to_write(self._request.root) as self._writer:
            self.recorder = StoreRecorder(self._writer, self.engine.axis)
            if self._writer.last is None:
                data = bytearray()
                empty = {"finished": False, "trace": pack_trace(self.trace(), data), "resume": None}
                self._writer.commit(empty, data)
            yield

    def begin(self, init: Any) -> None:
        request, start = self._request, generators.position(self.rng)
        self._identity = Identity(request.settings, init, start, seeded=request.seeded)
        if (last := self._writer.last) and last.get("resume"):
            self._resume(last)
        self._mark()
        self._due = time.monotonic() + INTERVAL
        if self.begun:
            return
        self._unsaved = True
        try:
            carry = self.engine.begin(self.rng, init)
        except Exception:
            # The user is about to mend the program, and should not find its store taken.
            self._unsaved = False
            raise
        with self._shield:
            self.carry, self.begun, self._unsaved = carry, True, True
            self._calls.forget_unit()
            self._mark()
            self.save()

    def trace(self) -> Trace:
        trace = super().trace()
        return trace if self._shown is None else first_draws(trace, self._shown)

    def save(self, finished: Trace | None = None) -> None:
        wanted = self._unsaved or finished is not None
        if not wanted or self._shown is not None or self.recorder.failed:
            return
        began, self._due, self._unsaved = time.monotonic(), math.inf, False
        with self._shield:
            self._commit(finished)
        cost = time.monotonic() - began
        # Commits take a twenty-fifth of the time; where that would make them rare, up to a fifth.
        self._due = began + cost + INTERVAL * max(1, min(25 * cost, 4), 4 * cost)

    def _first_goal(self, rule: StoppingRule) -> int:
        """Where the stored run was heading, since a look at another count could stop it there."""
        before, self._rule = self._rule, describe({"first": rule.first, "until": rule.diagnostics})
        if not rule.diagnostics and rule.last < min(self.goal, self.engine.count(self.carry)):
            self._shown = rule.last
        return min(self.goal, rule.last) if before == self._rule else rule.first

    def _advance(self) -> None:
        if self._first_unit is None:
            carry, block, self._first_unit = self._rehearsal.record(self.rng, self.carry, self.goal)
        else:
            carry, block = self.engine.advance(self.rng, self.carry, self.goal)
        with self._shield:
            self._keep(carry, block)
            self._calls.forget_unit()
            self._mark()
            self._unsaved = True
        self._commit_if_due()

    def _keep(self, carry: Carry, block: Block | None) -> None:
        super()._keep(carry, block)
        self._moment = self._moment._replace(carry=carry)

    def _mark(self) -> None:
        """Note the run as it stands, for any commit that is made during the next unit."""
        counts = {name: getattr(self.context.tally, name) for name in _COUNTS}
        carry = self.carry if self.begun else None
        self._moment = Moment(carry, generators.position(self.rng), counts)

    def _commit_if_due(self) -> None:
        if self._due < math.inf:
            self._unsaved = True
            if time.monotonic() >= self._due:
                self.save()

    def _commit(self, finished: Trace | None) -> None:
        carry, position, counts = self._moment
        trace = finished or Block.empty(self.engine.space).to_trace()
        if finished is None and carry is not None:
            # Readers get the draws that the carry still holds, but the run goes on unflushed.
            flushed, tail = self.engine.flush(carry)
            trace = self._trace_of(flushed, self.recorder.read(tail), counts["evaluations"])
        data = bytearray()
        content = {"finished": finished is not None, "trace": pack_trace(trace, data)}
        plain = {
            "seed": generators.seed_of(self.rng),
            "position": position,
            "tally": counts,
            "calls": self._calls.save(),
            "first_unit": self._first_unit,
        }
        content["resume"] = {
            "identity": self._identity.save(),
            "rule": self._rule,
            "goal": self.goal,
            "recorded": self.recorder.save(),
            "plain": Packer(data).pack(plain),
            "carry": CarryPacker(data, self._program).pack(carry, "the run's state"),
        }
        self._writer.commit(content, data)

    def _resume(self, manifest: folder.Manifest) -> None:
        root, saved = self._request.root, manifest["resume"]
        try:
            with folder.reading(root):
                require_same_release(root, manifest["versions"])
                data = folder.read_state(root, manifest)
                plain = Unpacker(data).unpack(saved["plain"])
                if found := self._identity.adopt(saved["identity"], plain["position"]):
                    raise another_run(root, found)
                carry = CarryUnpacker(data, self._program).unpack(saved["carry"])
                self.recorder.restore(saved["recorded"])
            # A kernel that changes in place cannot do its first unit again.
            first_unit = None if "changed" in saved["identity"] else plain["first_unit"]
            if difference := self._calls.difference(plain["calls"]) or (
                first_unit and self._rehearsal.difference(first_unit)
            ):
                raise MismatchError(difference)
        except MismatchError as error:
            raise another_run(root, [str(error)]) from None
        with self._shield, folder.reading(root):
            if self._request.seeded:
                generators.move(self.rng, plain["position"])
            else:
                self.rng = generators.rebuild(plain["seed"], plain["position"])
            for name in _COUNTS:
                setattr(self.context.tally, name, plain["tally"][name])
            self._calls.restore(plain["calls"])
            self._first_unit, self._rule = plain["first_unit"], saved["rule"]
            self.carry, self.begun, self.goal = carry, carry is not None, saved["goal"]
            self._mark()
