"""The loop of a run that is kept in a store."""

import math
import operator
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import attrs
from numpy.random import Generator

from mcframe.core.evaluator import Spread, Tally
from mcframe.core.trace import Trace
from mcframe.runtime.progress import ProgressBar
from mcframe.runtime.recorder import Block
from mcframe.runtime.store import folder, generators
from mcframe.runtime.store.calls import Calls
from mcframe.runtime.store.carries import CarryPacker, CarryUnpacker
from mcframe.runtime.store.description import describe
from mcframe.runtime.store.draws import StoreRecorder
from mcframe.runtime.store.identity import (
    Identity,
    MismatchError,
    another_run,
    require_same_release,
)
from mcframe.runtime.store.packing import Packer, Unpacker
from mcframe.runtime.store.program import Program
from mcframe.runtime.store.traces import first_draws, pack_trace
from mcframe.samplers.loop.driver import Driver
from mcframe.samplers.loop.engine import Carry, Context, Engine
from mcframe.samplers.loop.replay_check import Rehearsal
from mcframe.samplers.loop.stopping import StoppingRule

INTERVAL = 2.0  # seconds between commits, while they are cheap
_COUNTS = tuple(field.name for field in attrs.fields(Tally))
_counts_of = operator.attrgetter(*_COUNTS)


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
        self._rehearsed: list[dict[str, Any]] = []
        self._rule: dict[str, str] | None = None
        self._shown: int | None = None
        self._unsaved = False
        self._torn = False

    @contextmanager
    def opened(self) -> Iterator[None]:
        with super().opened(), folder.open_to_write(self._request.root) as self._writer:
            self.recorder = StoreRecorder(self._writer, self.engine.axis)
            if self._writer.last is None:
                data = bytearray()
                empty = {"finished": False, "trace": pack_trace(self.trace(), data), "resume": None}
                self._writer.commit(empty, data)
            with closing(self.recorder):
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
        if not wanted or self._shown is not None or self._torn:
            return
        began, self._due, self._unsaved = time.monotonic(), math.inf, False
        with self._shield:
            self._torn = True
            self._commit(finished)
            self._torn = False
        cost = time.monotonic() - began
        # Commits take a twenty-fifth of the time; where that would make them rare, up to a fifth.
        self._due = began + cost + INTERVAL * max(1, min(12 * cost, 2), 2 * cost)

    def _first_goal(self, rule: StoppingRule) -> int:
        """Where the stored run was heading, since a look at another count could stop it there."""
        before, self._rule = self._rule, describe({"first": rule.first, "until": rule.diagnostics})
        if not rule.diagnostics and rule.last < min(self.goal, self.engine.count(self.carry)):
            self._shown = rule.last
        return min(self.goal, rule.last) if before == self._rule else rule.first

    def _advance(self) -> None:
        # The first unit is recorded, and the first after there are draws, which runs other code.
        if not self._rehearsed or (len(self._rehearsed) == 1 and self.engine.count(self.carry)):
            carry, block, record = self._rehearsal.record(self.rng, self.carry, self.goal)
            self._rehearsed.append(record)
        else:
            carry, block = self.engine.advance(self.rng, self.carry, self.goal)
        with self._shield:
            self._keep(carry, block)
            self._mark()
            self._calls.forget_unit()
            self._unsaved = True
        self._commit_if_due()

    def _keep(self, carry: Carry, block: Block | None) -> None:
        # If this breaks off, the draws and the carry are out of step, and must not be committed.
        self._torn = True
        super()._keep(carry, block)
        self._torn = False

    def _mark(self) -> None:
        """Note what the next unit changes in place, for any commit that is made during it."""
        self._position = generators.position(self.rng)
        self._counts = _counts_of(self.context.tally)

    def _commit_if_due(self) -> None:
        if self._due < math.inf:
            self._unsaved = True
            if time.monotonic() >= self._due:
                self.save()

    def _commit(self, finished: Trace | None) -> None:
        carry = self.carry if self.begun else None
        counts = dict(zip(_COUNTS, self._counts, strict=True))
        trace = finished or Block.empty(self.engine.space).to_trace()
        if finished is None and carry is not None:
            # Readers get the draws that the carry still holds, but the run goes on unflushed.
            flushed, tail = self.engine.flush(carry)
            trace = self._trace_of(flushed, self.recorder.read(tail), counts["evaluations"])
        data = bytearray()
        content = {"finished": finished is not None, "trace": pack_trace(trace, data)}
        plain = {
            "seed": generators.seed_of(self.rng),
            "position": self._position,
            "tally": counts,
            "calls": self._calls.save(),
            "rehearsed": self._rehearsed,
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
                    raise MismatchError("; ".join(found))
                carry = CarryUnpacker(data, self._program).unpack(saved["carry"])
                self.recorder.restore(saved["recorded"])
            self._calls.verify(plain["calls"])
            # A kernel that changes in place cannot do an earlier unit again.
            for record in () if "changed" in saved["identity"] else plain["rehearsed"]:
                self._rehearsal.verify(record)
        except MismatchError as error:
            raise another_run(root, error) from None
        with self._shield, folder.reading(root):
            if self._request.seeded:
                generators.move(self.rng, plain["position"])
            else:
                self.rng = generators.rebuild(plain["seed"], plain["position"])
            for name in _COUNTS:
                setattr(self.context.tally, name, plain["tally"][name])
            self._calls.restore(plain["calls"])
            self._rehearsed, self._rule = plain["rehearsed"], saved["rule"]
            self.carry, self.begun, self.goal = carry, carry is not None, saved["goal"]
            self._mark()
