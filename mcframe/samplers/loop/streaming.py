"""What a streamed run keeps in place of its draws."""

import contextlib
import math
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from mcframe.core import points
from mcframe.core.errors import InputError
from mcframe.core.results import NEW_ROWS, Diagnostic, Estimate, Estimator, StreamingEstimator
from mcframe.core.trace import STREAMED, Trace
from mcframe.diagnostics.standard_error import StandardError
from mcframe.runtime.recorder import Draws
from mcframe.runtime.store.identity import MismatchError
from mcframe.runtime.store.records import is_built_in
from mcframe.runtime.thinned import Thinned
from mcframe.samplers.loop import streamed_checks
from mcframe.samplers.loop.shared_functions import SharedFunctions
from mcframe.samplers.loop.stopping import estimate
from mcframe.statistics.columns import UNMOVED

_LARGE_PIECE = 2**24  # bytes
_FIRST_DRAWS, _RECOMPUTED = 64, 16  # that a store keeps, and estimates from, to know the program


def streamed_estimators(
    named: Mapping[str, Estimator], diagnostics: tuple[Diagnostic, ...]
) -> dict[str, StreamingEstimator]:
    """All that a run must keep totals for, or an `InputError` for what needs the draws."""
    found = dict(named)
    for each in diagnostics:
        streamed_checks.require_streamable(each)
        if isinstance(each, StandardError) and _key_of(each.estimator, found) is None:
            found[f"the estimator of rule {len(found) - len(named) + 1}"] = each.estimator
    if not found:
        raise InputError(
            "A streamed run keeps no draws, so with no estimator it would return nothing. Add one, "
            "as in .estimate(mean=mc.Mean())."
        )
    return {name: _streaming(name, each) for name, each in found.items()}


def _streaming(name: str, estimator: Estimator) -> StreamingEstimator:
    # A subclass of Mean that only rewrites `estimate` inherits totals that are not its own.
    methods = "accumulate", "conclude", "estimate"
    nearest = next(vars(k) for k in type(estimator).__mro__ if vars(k).keys() & methods)
    if not isinstance(estimator, StreamingEstimator) or not nearest.keys() & methods[:2]:
        raise InputError(
            f"{type(estimator).__name__} ({name}) needs all the draws, which a streamed run does "
            "not keep. Leave out .stream(), and pass store= if they do not fit in memory; or write "
            "it as an mc.StreamingEstimator."
        )
    return estimator


def _key_of(estimator: Estimator, among: Mapping[str, Estimator]) -> str | None:
    is_ours = is_built_in(type(estimator))
    return next(
        (k for k, e in among.items() if e is estimator or (is_ours and estimator == e)), None
    )


@attrs.frozen
class _Known(Estimator):
    """Gives the estimate that it holds, whatever the trace."""

    result: Estimate

    def estimate(self, trace: Trace) -> Estimate:
        return self.result


class Stream:
    """The totals of each estimator, and an evenly thinned sample for the engine's own checks.

    Attributes:
        state: All of that, as plain data. A store keeps it, in a form that later releases read.
    """

    def __init__(
        self,
        estimators: Mapping[str, StreamingEstimator],
        shared: SharedFunctions,
        *,
        judges_draws: bool,
        is_stored: bool,
    ) -> None:
        self._estimators, self._shared = estimators, shared
        self._judges_draws, self._is_stored = judges_draws, is_stored
        self._like: dict[str, Any] = {}
        # The C library returns freed memory to the system, to fault it in again for the next block,
        # until it has once seen a larger piece freed. That would cost more than a cheap function.
        np.empty(_LARGE_PIECE, np.uint8)
        self.state: dict[str, Any] = {}

    @property
    def shape(self) -> tuple[int, int]:
        """That of the trace which the draws so far would make."""
        return Thinned(**self.state["sample"]).shape if self.state else (1, 0)

    def resemble(self, trace: Trace, axis: int) -> None:
        """Take blocks to be of the same kind as `trace`."""
        self._like = {
            "dependence": trace.dependence,
            "normalized": trace.normalized,
            "fixed": trace.fixed.difference(trace.info.get(UNMOVED, ())),  # which may yet move
            "info": {**trace.info, NEW_ROWS: axis == 0},
        }

    def knows_kind(self) -> bool:
        """Whether `resemble` has been called."""
        return bool(self._like)

    def after(self, draws: Draws) -> dict[str, Any]:
        """The state with one more block. This calls the user's functions, and changes nothing."""
        block, before = draws.to_trace(**self._like), self.state
        axis = 0 if self._like["info"][NEW_ROWS] else 1
        sample = Thinned(**before["sample"]) if before else Thinned.for_blocks_like(draws, axis)
        state = before | {
            "totals": self._totals(before.get("totals", {}), block),
            "sample": attrs.asdict(sample.after(draws), recurse=False),
        }
        if "draws" in before or (
            not before and (self._judges_draws or block.dependence != "chain")
        ):
            state["draws"] = streamed_checks.added(before.get("draws"), block)
        if self._is_stored and not before:
            first = _first(draws, _FIRST_DRAWS)
            state["first"] = first.arrays(), self._values_on(first)
        return state

    def sample(self) -> Draws | None:
        """Some of the draws, evenly spaced."""
        return Thinned(**self.state["sample"]).read() if self.state else None

    def first_draws(self) -> Draws:
        """The first few, which a stored run keeps."""
        return Draws.from_arrays(self.state["first"][0], named=self.state["sample"]["named"])

    def restore(self, state: dict[str, Any], like: Trace) -> None:
        """Resume, or raise a `MismatchError` if an estimator now sees other values."""
        self.state = state
        if not state:
            return
        if self._judges_draws and "draws" not in state:
            raise MismatchError("it kept nothing from which to find an ESS or an R-hat")
        self.resemble(like, state["sample"]["axis"])
        now = self._values_on(first := self.first_draws())
        for name, before in state["first"][1].items():
            # A function with random numbers of its own never repeats itself.
            if not _agree(before, now[name]) and _agree(now[name], self._values_on(first)[name]):
                raise MismatchError(
                    f"on its first draws, the estimate {name!r} is {before} there and "
                    f"{now[name]} here"
                )

    def estimate(self, estimator: Estimator, sample: Trace) -> Estimate:
        """The estimate from all the draws so far."""
        key = _key_of(estimator, self._estimators)
        assert key is not None
        return estimate(_Known(self._estimators[key].conclude(self.state["totals"][key])), sample)

    def on_totals(self, diagnostic: Diagnostic, sample: Trace) -> Diagnostic:
        """The diagnostic that gives on the sample what this one would on all the draws."""
        if isinstance(diagnostic, StandardError):
            if not streamed_checks.has_weight(self.state.get("draws")):
                return diagnostic
            known = _Known(self.estimate(diagnostic.estimator, sample))
            return attrs.evolve(diagnostic, estimator=known)
        return streamed_checks.OnTotals(diagnostic, self.state["draws"])

    def without_draws(self, sample: Trace) -> Trace:
        """The trace that the user gets."""
        rows, length = self.shape
        empty = {
            name: np.empty((rows, 0, *a.shape[2:]), a.dtype) for name, a in sample.draws.items()
        }
        named = self.state["sample"]["named"] if self.state else len(empty) > 1
        return attrs.evolve(
            sample,
            draws=empty if named or points.UNNAMED not in empty else empty[points.UNNAMED],
            log_weights=None,
            stats=None,
            derived=None,
            info={**sample.info, STREAMED: (rows, length), "draws": rows * length},
        )

    def _totals(self, before: Mapping[str, Any], block: Trace) -> dict[str, Any]:
        self._shared.forget()
        with self._shared.answering(block, 1, is_block=True):
            return {
                name: each.accumulate(before.get(name), block)
                for name, each in self._estimators.items()
            }

    def _values_on(self, draws: Draws) -> dict[str, Any]:
        totals = self._totals({}, _first(draws, _RECOMPUTED).to_trace(**self._like))
        values = dict.fromkeys(totals, np.array(math.nan))
        for name, each in self._estimators.items():
            with contextlib.suppress(Exception):  # So few draws may not be enough for it.
                values[name] = np.array(each.conclude(totals[name]).value, dtype=float)
        return values


def _first(draws: Draws, count: int) -> Draws:
    arrays = draws.arrays()
    rows = min(count, len(next(iter(arrays.values()))))
    kept = {key: np.array(each[:rows, : count // rows]) for key, each in arrays.items()}
    return Draws.from_arrays(kept, named=points.is_named(draws.draws))


def _agree(a: Any, b: Any) -> bool:
    return np.shape(a) == np.shape(b) and np.allclose(a, b, 1e-6, 0, equal_nan=True)
