"""What a run computes from its draws: derived values, estimates and findings."""

import contextlib
import math
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from mcframe.core import points
from mcframe.core.errors import InputError
from mcframe.core.results import Diagnostic, Estimate, Estimator, Finding
from mcframe.core.trace import Trace, sources_of
from mcframe.diagnostics.standard_error import StandardError
from mcframe.evaluation.tally import OutOfEvaluations
from mcframe.runtime.recorder import Draws
from mcframe.runtime.store.records import is_built_in
from mcframe.runtime.workers import Workers
from mcframe.samplers.loop.deriving import Derivation, Deriver
from mcframe.samplers.loop.engine import Context, Engine
from mcframe.samplers.loop.shared_functions import SharedFunctions, quantities_in
from mcframe.samplers.loop.stopping import estimate, evaluate
from mcframe.samplers.loop.streaming import Stream, streamed_estimators


class Analysis:
    """The user's estimators, diagnostics and derived values, for one run.

    Attributes:
        stream: What is kept in place of the draws, if the run is streamed.
        streamed: The estimators that it keeps totals for.
    """

    def __init__(
        self,
        derivations: tuple[Derivation, ...],
        estimators: Mapping[str, Estimator],
        diagnostics: tuple[Diagnostic, ...],
        workers: Workers,
        *,
        is_streamed: bool,
    ) -> None:
        self.estimators, self._derivations, self._workers = estimators, derivations, workers
        self._diagnostics, self._components = diagnostics, (*estimators.values(), *diagnostics)
        self.streamed = streamed_estimators(estimators, diagnostics) if is_streamed else {}
        self.stream: Stream | None = None
        self._length = 0  # of the draws that have been recorded, or -1 if it is not known
        self._are_recorded = True  # whether the latest trace held those very draws
        self._names_checked = False

    @property
    def takes_blocks(self) -> bool:
        """Whether draws must pass through `completed` before anyone can see them."""
        return bool(self._derivations or self.streamed)

    def settings(self) -> dict[str, Any]:
        """What a stored run must have in common with the one that resumes it."""
        chosen = {"derive": self._derivations, "stream": self.streamed}
        return {name: each for name, each in chosen.items() if each}

    def attach(self, engine: Engine[Any], context: Context, sampler: str) -> None:
        """Get ready for the draws of `engine`, which a stored run may replace by another."""
        if self.streamed and not engine.streams:
            raise InputError(
                f"This {sampler} needs all its draws at the end, so cannot stream. Leave out "
                ".stream(), and pass store= if they do not fit in memory."
            )
        self._engine, self._tally = engine, context.tally
        self._deriver = Deriver(self._derivations, context, self._workers)
        if self.stream is None:
            self._shared = SharedFunctions(self._components, self._workers, context.tally)
        self._shared.is_counted = engine.counts_estimators and not self._derivations
        is_costly = self._derivations or (self._shared and self._shared.is_counted)
        context.tally.per_draw = int(bool(is_costly))

    def begin(self, until: tuple[Diagnostic, ...], *, is_stored: bool) -> None:
        """Start any stream, and refuse a misspelt name as soon as all names are known."""
        if self.streamed:
            judged = (*self._diagnostics, *until)
            judges_draws = not all(isinstance(each, StandardError) for each in judged)
            self.stream = Stream(
                self.streamed, self._shared, judges_draws=judges_draws, is_stored=is_stored
            )
        if self._derivations:
            return
        if self._tally.awaits_density:
            self._tally.on_derived = self._check_names
        else:
            self._check_names()

    def lose_count(self) -> None:
        """Note that a store has supplied draws which were not seen here."""
        self._length = -1

    def completed(self, block: Draws, trace_of: Callable[[Draws], Trace]) -> Any:
        """What is to be kept of new draws: they, with their derived values, or the stream's state.

        It calls the user's functions, and may raise at any time.
        """
        engine, shape = self._engine, next(iter(points.by_name(block.draws).values())).shape
        if self._derivations and not engine.moves_draws:
            derived = {**block.derived, **self._deriver.values(block, engine.space)}
            block = attrs.evolve(block, derived=derived)
            self._check_names()
        elif self._tally.per_draw:
            self._tally.spend(math.prod(shape[:2]))
        if self.stream is not None:
            if not self.stream.knows_kind():
                self.stream.resemble(trace_of(block), engine.axis)
            return self.stream.after(block)
        if self._length >= 0 and not engine.moves_draws:
            if self._are_recorded:
                self._shared.add(block.draws, self._length, engine.axis)
            self._length += shape[engine.axis]
        return block

    def note(self, trace: Trace, recorded: Draws | None) -> None:
        """Take `trace` as the one that is about to be judged, and `recorded` as all the draws."""
        mine = [] if recorded is None else list(points.by_name(recorded.draws).values())
        theirs = points.by_name(sources_of(trace).draws).values()
        are_recorded = list(map(id, mine)) == list(map(id, theirs))
        if not (are_recorded and self._are_recorded):
            self._shared.forget()
        self._are_recorded = are_recorded
        self._length = mine[0].shape[self._engine.axis] if mine else 0

    def for_rule(self, trace: Trace, until: tuple[Diagnostic, ...]) -> Trace:
        """`trace`, with derived values if the engine moves its draws and the rule may use them."""
        names = (each for each in quantities_in(until) if isinstance(each, str))
        is_used = any(names) or not all(is_built_in(type(each)) for each in until)
        return self._derived_afresh(trace) if self._engine.moves_draws and is_used else trace

    def final(self, trace: Trace) -> Trace:
        """`trace`, with derived values even if its draws are not those that were handed over."""
        if self._engine.moves_draws and self._length > 0:
            return self._derived_afresh(trace, is_paid=True)
        if not self._tally.outputs.keys() & trace.derived.keys():
            with contextlib.suppress(OutOfEvaluations):
                return self._derived_afresh(trace)
        return trace

    def finding(self, diagnostic: Diagnostic, trace: Trace) -> Finding:
        """The verdict of a diagnostic on the run's latest trace."""
        if self.stream is not None and self.stream.state:
            return evaluate(self.stream.on_totals(diagnostic, trace), trace)
        with self._shared.answering(trace, self._engine.axis):
            return evaluate(diagnostic, trace)

    def estimate(self, estimator: Estimator, trace: Trace) -> Estimate:
        """The estimate of an estimator from the run's latest trace."""
        if self.stream is not None and self.stream.state:
            return self.stream.estimate(estimator, trace)
        with self._shared.answering(trace, self._engine.axis):
            return estimate(estimator, trace)

    def shown(self, trace: Trace) -> Trace:
        """`trace` as the user gets it. That of a stream has no draws, but always its estimates."""
        if self.stream is None:
            return trace
        estimates = dict(trace.estimates)
        for name, each in self.estimators.items() if self.stream.state else ():
            # Whatever is wrong with an estimator, the end of the run will say.
            with contextlib.suppress(Exception):
                estimates[name] = estimates.get(name) or self.stream.estimate(each, trace)
        return attrs.evolve(self.stream.without_draws(trace), estimates=estimates)

    def _derived_afresh(self, trace: Trace, *, is_paid: bool = False) -> Trace:
        if not self._derivations or 0 in trace.shape:
            return trace
        block = Draws(points.map_points(np.asarray, sources_of(trace).draws))
        derived = self._deriver.values(block, self._engine.space, is_paid=is_paid)
        return attrs.evolve(trace, derived={**trace.derived.sources, **derived})

    def _check_names(self) -> None:
        if self._names_checked or (self._derivations and not self._tally.outputs):
            return
        self._names_checked, shapes = True, self._tally.derived | self._tally.outputs
        derived = {name: np.empty((1, 0, *shape)) for name, shape in shapes.items()}
        empty = attrs.evolve(Draws.empty(self._engine.space), derived=derived).to_trace()
        for name in quantities_in(self._components):
            if isinstance(name, str):
                empty.evaluate(name)
