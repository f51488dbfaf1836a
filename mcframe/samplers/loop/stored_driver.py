"""The loop of a run that is kept in a store."""

import json
import math
import operator
import time
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import attrs
from numpy.random import Generator

from mcframe.core import points
from mcframe.core.errors import InputError
from mcframe.core.target import Target
from mcframe.core.trace import Trace, map_draws
from mcframe.evaluation.capabilities import capabilities_of
from mcframe.evaluation.evaluator import Evaluator
from mcframe.evaluation.tally import CHOICES, Tally
from mcframe.runtime.deadline import Deadline
from mcframe.runtime.progress import ProgressBar
from mcframe.runtime.recorder import Draws
from mcframe.runtime.store import files, folder, generators
from mcframe.runtime.store.calls import Calls
from mcframe.runtime.store.checkpoint import CarryPacker, CarryUnpacker, code_digest
from mcframe.runtime.store.drawn_points import verify_draws
from mcframe.runtime.store.draws import StoreRecorder
from mcframe.runtime.store.identity import Identity, MismatchError
from mcframe.runtime.store.packing import Packer, Unpacker
from mcframe.runtime.store.program import ProgramObjects
from mcframe.runtime.store.traces import pack_trace, trace_in
from mcframe.runtime.workers import Workers
from mcframe.samplers.loop.analysis import Analysis
from mcframe.samplers.loop.continuation import Continuation, Handover
from mcframe.samplers.loop.driver import Driver
from mcframe.samplers.loop.engine import Carry, Context, Engine
from mcframe.samplers.loop.replay_check import Replay
from mcframe.samplers.loop.stopping import StoppingRule, Verdict
from mcframe.samplers.loop.stored_rule import StoredRule
from mcframe.targets.noisy_posterior import NoisyPosterior
from mcframe.targets.observed_model import for_storing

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
        sampler: The class of the sampler, which knows the options' defaults.
        draws: The fewest that the run will take.
    """

    root: Path
    settings: Mapping[str, Any]
    seeded: bool
    sampler: type
    draws: int | None


class StoredDriver(Driver[Any]):
    """A driver that commits as it goes, and begins where its store left off.

    A carry is restored only by the code that wrote it. Any other goes on by a `Continuation`.
    """

    recorder: StoreRecorder

    def __init__(
        self,
        build: Callable[[Context], Engine[Carry]],
        workers: Workers,
        rng: Generator,
        bar: ProgressBar,
        max_evaluations: int | None,
        deadline: Deadline,
        analysis: Analysis,
        request: Request,
    ) -> None:
        self._due = math.inf
        self._calls = Calls(workers, self._commit_if_due, deadline)
        super().__init__(build, self._calls.spread, rng, bar, max_evaluations, deadline, analysis)
        self._build, self._request, self._workers = build, request, workers
        self._replay = self._replay_of(self.engine)
        self._default_until = self.engine.until
        self._rehearsed: list[dict[str, Any]] = []
        self._evidence: dict[str, Any] = {}  # another release's, by which it knew the program
        self._rule = StoredRule()
        self._handover: Handover | None = None
        self._inherited: Trace | None = None  # a run that another release finished
        self._shown: int | None = None
        self._finished = False  # the store holds a finished run, and nothing has been added
        self._frozen = False  # the store is to be left as it is
        self._unsaved = self._torn = False

    @contextmanager
    def opened(self) -> Iterator[None]:
        request = self._request
        if folder.last_commit(request.root) is None:
            # Before any work, and so before it is known how many chains a kernel will choose.
            size = self.bytes_per_draw() * (request.settings.get("chains") or 1)
            files.require_room(request.root, request.draws or 0, size)
        with super().opened(), folder.open_to_write(request.root) as self._writer:
            self.recorder = StoreRecorder(self._writer, self.engine.axis)
            if self._writer.last is None:
                data = bytearray()
                empty = {"finished": False, "trace": pack_trace(self.trace(), data), "resume": None}
                self._writer.commit(empty, data, ())
            with closing(self.recorder):
                yield

    def begin(self, init: Any) -> None:
        request, start = self._request, generators.position(self.rng)
        self._identity = Identity(
            request.settings, request.sampler, init, start, seeded=request.seeded
        )
        tally = self.context.tally
        if (last := self._writer.last) and last.manifest.get("resume"):
            # Telling whether the store is this program's is no part of the run, and has no limits.
            limit, tally.limit = tally.limit, math.inf
            try:
                with files.reading(last.root):
                    self._resume(last, init)
            except MismatchError as error:
                raise InputError(
                    f"The store at {str(last.root)!r} holds a different run, and was left "
                    f"untouched: {error}. Run the program that wrote it, or give this one another "
                    "folder."
                ) from None
            tally.limit = limit
        if tally.left < 0:
            raise InputError(
                f"The run in the store at {str(request.root)!r} has already taken "
                f"{tally.evaluations:,} evaluations, which count toward max_evaluations="
                f"{tally.limit:,}. Raise that, or read the run as it is with mc.load."
            )
        self.deadline.start()
        self._mark()
        if self.begun:
            return
        self._writer.require_access()
        self._unsaved, self._due = True, time.monotonic() + INTERVAL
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

    def follow(self, rule: StoppingRule) -> Verdict:
        count = self.engine.count(self.carry)
        stored, enough = self._inherited, (self._request.draws or 0) <= count
        if stored is not None and self._rule.means(rule, self._default_until, enough=enough):
            verdict = self._rule.verdict(stored.findings, rule, max(count, self.goal))
            self._frozen = verdict is not None
            if verdict is not None:
                return verdict
        missing, size = rule.first - count, self.bytes_per_draw()
        files.require_room(self._request.root, missing, size)
        verdict = super().follow(rule)
        self._rule = attrs.evolve(self._rule, judged=len(verdict.findings))
        return verdict

    def trace(self) -> Trace:
        trace = super().trace()
        return trace if self._shown is None else _first_draws(trace, self._shown)

    def save(self, finished: Trace | None = None) -> None:
        wanted = self._unsaved or finished is not None
        if not wanted or self._frozen or self._torn:
            return
        # This calls the user's model, whose error or Ctrl-C must leave the draws fit to commit.
        finished = finished and for_storing(finished)
        began, self._due, self._unsaved = time.monotonic(), math.inf, False
        with self._shield:
            self._torn = True
            try:
                self._commit(finished)
            except files.WriteError:
                # A finished run has nothing to lose, so its store may be read-only.
                if not self._finished:
                    raise
            self._torn = False
        cost = time.monotonic() - began
        # Commits take a twenty-fifth of the time; where that would make them rare, up to a fifth.
        self._due = began + cost + INTERVAL * max(1, min(12 * cost, 2), 2 * cost)

    def _first_goal(self, rule: StoppingRule) -> int:
        """Where the stored run was heading, since a look at another count could stop it there."""
        same = self._rule.is_that_of(rule)
        self._rule = StoredRule.describing(rule, self._default_until)
        if not rule.diagnostics and rule.last < min(self.goal, self.engine.count(self.carry)):
            self._shown, self._frozen = rule.last, True
        return min(self.goal, rule.last) if same else rule.first

    def _advancing(self) -> Callable[[Generator, Any, int], tuple[Any, Draws | None]]:
        return self._advance

    def _advance(self, rng: Generator, carry: Any, goal: int) -> tuple[Any, Draws | None]:
        if self._due == math.inf:
            self._writer.require_access()
            self._finished, self._due = False, time.monotonic() + INTERVAL
            if self._handover:
                # Another release's draws are tied to a commit before any is written beside them.
                self._unsaved = True
                self.save()
        # The first unit is recorded, and the first after there are draws, which runs other code.
        earlier = self._handover.earlier.count if self._handover else 0
        wanted = 1 + (self.engine.count(self.carry) > earlier)
        if len(self._rehearsed) < wanted and not (self._handover and self.carry.inner is None):
            carry, draws, record = self._replay.record(rng, carry, goal)
            self._rehearsed.append(record)
            return carry, draws
        return self.engine.advance(rng, carry, goal)

    def _end_unit(self, carry: Any, completed: Any) -> None:
        with self._shield:
            self._keep(carry, completed)
            self._mark()
            self._calls.forget_unit()
            self._unsaved = True
        self._commit_if_due()

    def _keep(self, carry: Any, completed: Any) -> None:
        # If this breaks off, the draws and the carry are out of step, and must not be committed.
        self._torn = True
        super()._keep(carry, completed)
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
        self._writer.require_access()
        carry = self.carry if self.begun else None
        analysis, stream = self.analysis, self.analysis.stream
        counts = dict(zip(_COUNTS, self._counts, strict=True))
        trace = finished or Draws.empty(self.engine.space).to_trace()
        if finished is None and carry is not None:
            # Readers get the draws that the carry still holds, but the run goes on unflushed.
            flushed, tail = (carry, None) if analysis.takes_blocks else self.engine.flush(carry)
            recorded = self.recorder.read(tail) if stream is None else stream.sample()
            trace = analysis.shown(self._trace_of(flushed, recorded, counts["evaluations"]))
        data = bytearray()
        # A run that a limit stopped has its estimates and warnings, but is still to be finished.
        content = {
            "finished": finished is not None and not self.stopped,
            "trace": pack_trace(trace, data),
        }
        plain = {
            "seed": generators.seed_of(self.rng),
            "position": self._position,
            "tally": counts,
            "calls": self._calls.save(),
            "rehearsed": self._rehearsed,
            "positions": None if carry is None else self.engine.positions(carry),
        }
        # Until this engine has left evidence of its own, the store is still to be taken over.
        evidence = {} if self._rehearsed else self._evidence
        saved = content["resume"] = {
            "identity": self._identity.save(),
            "rule": self._rule.lines,
            "default_rule": self._rule.default,
            "judged": self._rule.judged,
            "goal": self.goal,
            "recorded": self.recorder.save(),
            "plain": Packer(data).pack(plain | evidence),
            "handover": CarryPacker(data, ProgramObjects({})).pack(self._handover),
            "carry": CarryPacker(data, self._replay.program).pack(carry, "the run's state"),
        }
        if stream is not None:
            saved["stream"] = CarryPacker(data, ProgramObjects({})).pack(stream.state, "totals")
        saved["code"] = None if evidence else _seal(saved)
        self._writer.commit(content, data, self.recorder.arrays.values())

    def _resume(self, last: folder.Commit, init: Any) -> None:
        saved, data = last.manifest["resume"], last.state()
        plain, own = Unpacker(data).unpack(saved["plain"]), saved.get("code") == _seal(saved)
        self._identity.adopt(saved["identity"], plain["position"], other_release=not own)
        self._rule, self.goal = StoredRule.of(last.manifest), int(saved["goal"])
        self._finished = last.manifest["finished"]
        self.analysis.lose_count()
        if self.analysis.stream is not None:
            state = CarryUnpacker(data, ProgramObjects({})).unpack(saved["stream"])
            self.analysis.stream.restore(state, trace_in(last))
        carry = (
            self._restore(last, data, plain, init) if own else self._take_over(last, plain, init)
        )
        is_exact = not isinstance(target := self._target(), NoisyPosterior)
        if target and is_exact and capabilities_of(target).has_density:
            evaluator = Evaluator(target, spread=self._workers.spread)
            others = {("derived", name) for name in plain["tally"].get("outputs", ())}
            arrays = {key: each for key, each in self.recorder.arrays.items() if key not in others}
            verify_draws(evaluator, arrays, int(plain["tally"]["evaluations"]))
        with self._shield:
            if self._request.seeded:
                generators.move(self.rng, plain["position"])
            else:
                self.rng = generators.rebuild(plain["seed"], plain["position"])
            tally = self.context.tally
            for name, fresh in zip(_COUNTS, _counts_of(Tally()), strict=True):
                # Of another release's tally, only the counts and messages keep their meaning.
                if isinstance(fresh, int | str) and name not in CHOICES:
                    setattr(tally, name, type(fresh)(plain["tally"].get(name, fresh)))
                elif own:
                    setattr(tally, name, plain["tally"][name])
            self.carry, self.begun = carry, carry is not None
            self._mark()

    def _restore(self, last: folder.Commit, data: bytes, plain: dict[str, Any], init: Any) -> Any:
        """The stored carry, once the program has been seen to do what it did."""
        saved = last.manifest["resume"]
        if handover := CarryUnpacker(data, ProgramObjects({})).unpack(saved["handover"]):
            self._continue(handover, self._stored_trace(last), init)
        carry = CarryUnpacker(data, self._replay.program).unpack(saved["carry"])
        self.recorder.restore(last)
        self._calls.verify(plain["calls"])
        # A kernel that changes in place cannot do an earlier unit again.
        for record in () if "changed" in saved["identity"] else plain["rehearsed"]:
            self._replay.verify(record)
        self._calls.restore(plain["calls"])
        self._rehearsed = plain["rehearsed"]
        return carry

    def _take_over(self, last: folder.Commit, plain: dict[str, Any], init: Any) -> Any:
        """The carry of a `Continuation`, once the program has passed the tests that still apply."""
        stored, positions = Draws.empty(self.engine.space).to_trace(), plain.get("positions")
        settings, ends = self._request.settings, None
        release = str(last.manifest["versions"]["mcframe"])
        stream, first = self.analysis.stream, None
        if stream is not None and stream.state:
            stored, first = self._stored_trace(last), stream.first_draws()
        # With nothing recorded, a trace is at most a preview of the draws.
        elif (
            last.manifest["resume"]["recorded"]["arrays"]
            and 0 not in (found := trace_in(last)).shape
        ):
            self.recorder.restore(last, found.shape)
            stored, ends, first = found, self.recorder.last(), self.recorder.read()
            if positions is None and found.dependence == "chain" and not settings.get("omitted"):
                positions = points.take(ends.draws, (slice(None), 0))
        compared = self._calls.verify_across_releases(plain["calls"], self._target())
        for record in plain["rehearsed"][:1]:
            if compared == "function":
                self._replay.verify_first_points(record)
            elif not compared and self._identity.same_init and first:
                self._replay.verify_first_draws(record, first, init)
        shape = (stream or stored).shape
        self._continue(Handover.of(stored, shape, release, positions), stored, init, ends)
        self._evidence = {name: plain[name] for name in ("calls", "rehearsed")}
        self._inherited = stored if self._finished else None
        return self.engine.begin(self.rng, init)

    def _stored_trace(self, last: folder.Commit) -> Trace:
        """The trace in the store; for a streamed run, with its sample for draws."""
        found, stream = trace_in(last), self.analysis.stream
        if stream is None or (sample := stream.sample()) is None:
            return found
        return attrs.evolve(
            found, draws=sample.draws, stats=sample.stats, log_weights=sample.log_weights
        )

    def _continue(
        self, handover: Handover, stored: Trace, init: Any, last: Draws | None = None
    ) -> None:
        earlier = attrs.evolve(handover.earlier, last=last) if handover.earlier.count else None
        self._calls.forget_functions()
        engine = self._build(attrs.evolve(self.context, earlier=earlier))
        self.engine, self._handover = Continuation(engine, handover, stored, init), handover
        self._replay = self._replay_of(engine)
        self.recorder.seam = handover.earlier.shape[engine.axis] if earlier else None

    def _target(self) -> Target | None:
        settings = self._request.settings.values()
        return next((each for each in settings if isinstance(each, Target)), None)

    def _replay_of(self, engine: Engine[Any]) -> Replay:
        """For the present engine, which is `engine` or its continuation."""
        program = ProgramObjects({**self._request.settings, "engine": engine})
        return Replay(self.engine, program, self._calls, self.context.tally)


def _seal(saved: dict[str, Any]) -> str:
    """What ties private state to the code that wrote it, which takes it back unchecked."""
    private = json.dumps([saved.get(name) for name in ("plain", "handover", "carry")])
    return f"{code_digest()}-{zlib.crc32(private.encode()):08x}"


def _first_draws(trace: Trace, count: int) -> Trace:
    """The trace of a shorter run, where that is the start of this one; else `trace` itself."""
    if trace.dependence == "replicates" or trace.estimates:
        return trace
    length = count if trace.dependence == "chain" else -(-count // trace.shape[0])
    return map_draws(lambda source: source[:, :length], trace)
