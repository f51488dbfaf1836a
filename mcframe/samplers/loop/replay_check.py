"""Doing some of a stored run's early work again, to tell whether the program is the same.

Settings can be compared, and a density recomputed. The code of a kernel, an exact conditional or
a distribution can be told from another's only by what it does.
"""

import json
import math
import platform
import zlib
from collections.abc import Iterable
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator
from scipy.special import bdtr

from mcframe.core.types import Array
from mcframe.evaluation.nested_arrays import arrays_in
from mcframe.evaluation.tally import CHOICES, OutOfEvaluations, Tally
from mcframe.runtime.recorder import Draws, Recorder
from mcframe.runtime.store import generators
from mcframe.runtime.store.arrays import StoredArray
from mcframe.runtime.store.calls import Calls, sample_of
from mcframe.runtime.store.checkpoint import CarryPacker, CarryUnpacker
from mcframe.runtime.store.folder import versions
from mcframe.runtime.store.identity import MismatchError
from mcframe.runtime.store.program import ProgramObjects
from mcframe.samplers.loop.engine import Engine
from mcframe.spaces.variables import variables_of
from mcframe.statistics.ess import ess_mean

_JOURNAL_BYTES = 2**20  # it is written again at every commit
_WATCHED = 4  # calls in a unit
_PAIRS = 4096  # of draws, in a sign test
_COLUMNS = 64  # of each variable, in a sign test
_FALSE_REFUSAL = 1e-6  # the chance that the sign tests refuse the same program


class _Called(BaseException):
    """Ends a unit of work at its first call of the user's function, with that call's points."""


@attrs.frozen(eq=False)
class Replay:
    """Records a unit of work as plain data, and repeats it."""

    engine: Engine[Any]
    program: ProgramObjects
    calls: Calls
    tally: Tally

    def record(self, rng: Generator, carry: Any, goal: int) -> tuple[Any, Any, dict[str, Any]]:
        """Advance the engine. Gives the carry, the block and the record."""
        # It is packed now, because later units write to the buffers that it holds. They are
        # still nearly empty, so they shrink to little.
        data = bytearray()
        record = {
            "carry": json.dumps(CarryPacker(data, self.program).pack(carry)),
            "data": np.frombuffer(zlib.compress(data, 1), np.uint8),
            "generator": (generators.seed_of(rng), generators.position(rng)),
            "goal": goal,
            "platform": _platform(),
            "choices": {name: getattr(self.tally, name) for name in CHOICES},
            "pace": (self.tally.per_draw, self.tally.is_timed),
        }
        if self.tally.limit < math.inf:
            record["budget"] = self.tally.evaluations, self.tally.limit
        carry, block, outcome = self._watch(rng, carry, goal)
        journal = self.calls.journal()
        small = sum(array.nbytes + 100 for array in arrays_in(journal)) < _JOURNAL_BYTES
        return carry, block, {**record, "outcome": outcome, "journal": journal if small else {}}

    def verify(self, record: dict[str, Any]) -> None:
        """Raise a `MismatchError` if the unit does not come out as it did, where it should."""
        seed, position = record["generator"]
        if record["platform"] != _platform() or not generators.is_known(position):
            return
        data = zlib.decompress(record["data"].tobytes())
        carry = CarryUnpacker(data, self.program).unpack(json.loads(record["carry"]))
        self.calls.replay(record["journal"])
        for name, choice in record["choices"].items():
            setattr(self.tally, name, choice)
        # The unit may have been sized to what was then left of max_evaluations.
        self.tally.evaluations, limit = record.get("budget", (0, math.inf))
        # So may its block of draws, to the estimators and the clock that the run then had.
        pace = self.tally.per_draw, self.tally.is_timed
        self.tally.per_draw, self.tally.is_timed = record["pace"]
        try:
            with self.tally.within(limit - self.tally.evaluations):
                now = self._watch(generators.rebuild(seed, position), carry, record["goal"])[2]
        except OutOfEvaluations:
            raise MismatchError("an early step now takes more evaluations than it did") from None
        finally:
            self.tally.per_draw, self.tally.is_timed = pace
        before = record["outcome"]
        if [each.shape for each in now] != [each.shape for each in before] or not all(
            np.allclose(new, old, rtol=1e-5, atol=0, equal_nan=True)
            for new, old in zip(now, before, strict=True)
        ):
            raise MismatchError(
                "an early step now comes out differently, so the kernel, the density, a "
                "distribution or another function has changed, or has random numbers of its own"
            )

    def verify_first_points(self, record: dict[str, Any]) -> None:
        """For another release: the points of the first call are draws of the same distribution."""

        def stop(batches: Any) -> None:
            raise _Called(sample_of(batches))

        rng = generators.restart(*record["generator"])
        try:
            carry = self.engine.begin(rng, None)
            with self.calls.watching(stop):
                self.engine.advance(rng, carry, record["goal"])
        except _Called as called:
            sizes = [int(np.prod(part.shape)) for part in variables_of(self.engine.space).values()]
            found = zip(sizes, record["outcome"], arrays_in(called.args[0]), strict=False)
            _require_same_law(
                [(a.reshape(1, -1, n), b.reshape(1, -1, n)) for n, a, b in found if a.size % n == 0]
            )

    def verify_first_draws(self, record: dict[str, Any], stored: Draws, init: Any) -> None:
        """For another release, where no costly function is called: the run begins as it did."""
        engine, rng = self.engine, generators.restart(*record["generator"])
        carry, again = engine.begin(rng, init), Recorder(engine.axis)
        arrays = {
            key: each for key, each in stored.arrays().items() if key[0] in ("draws", "weights")
        }
        shape = next(iter(arrays.values())).shape
        length = min(shape[engine.axis], -(-_PAIRS // shape[1 - engine.axis]))
        while (
            again.length < length
            and engine.count(carry) < record["goal"]
            and not engine.exhausted(carry)
        ):
            carry, block = engine.advance(rng, carry, record["goal"])
            for each in filter(None, (block, (flushed := engine.flush(carry))[1])):
                again.append(each)
            carry = flushed[0]
        if fresh := again.read():
            new, chains = fresh.arrays(), engine.positions(carry) is not None
            pairs = ((_head(a, new[k].shape), new[k]) for k, a in arrays.items() if k in new)
            _require_same_law(pairs, chains=chains)

    def _watch(
        self, rng: Generator, carry: Any, goal: int
    ) -> tuple[Any, Draws | None, list[Array]]:
        """Advance, and sample the points that are evaluated, moved to and drawn."""
        seen: list[Any] = []

        def note(batches: Any) -> None:
            if len(seen) < _WATCHED:
                # What follows a probe's points depends on how earlier probes went.
                seen.append(sample_of(batches[:1]))

        with self.calls.watching(note):
            carry, block = self.engine.advance(rng, carry, goal)
        if (positions := self.engine.positions(carry)) is not None:
            seen.append(sample_of(positions))
        if block is not None:
            seen += [np.array(array[:4, :8]) for array in arrays_in(block.draws)]
        return carry, block, arrays_in(tuple(seen))


def _head(array: Any, shape: tuple[int, ...]) -> Array:
    """As much of an array, which may be in a store, as a shape has along the axis that grows."""
    if isinstance(array, StoredArray):
        array = array.head(min(array.shape[array.axis], shape[array.axis]))
    return np.asarray(array)


def _require_same_law(pairs: Iterable[tuple[Array, Array]], *, chains: bool = False) -> None:
    """Sign tests of place and spread, on old and new draws `(rows, draws, ...)` from one seed.

    If this release draws in another way, the two are independent, and either is as likely to be
    the larger. If it draws in the same way they tie, so even a small change to the program shows.
    """
    chances: list[float] = []
    for pair in pairs:
        rows, length = np.minimum(pair[0].shape[:2], pair[1].shape[:2])
        old, new = (
            np.moveaxis(each[:rows, :length].reshape(rows, length, -1)[..., :_COLUMNS], 2, 0) + 0.0
            for each in pair
        )
        centre = np.median([old, new], axis=(0, 2, 3))[:, None, None]
        tied = np.isclose(old, new, rtol=1e-5, atol=1e-300, equal_nan=True)
        for a, b in ((old, new), (np.abs(old - centre), np.abs(new - centre))):
            above, below = (np.sum(each & ~tied, axis=(1, 2)) for each in (a > b, a < b))
            share = np.nan_to_num(np.minimum(ess_mean(a), ess_mean(b)) / a[0].size) if chains else 1
            fewer, count = (
                np.minimum(share, 1) * each for each in (np.minimum(above, below), above + below)
            )
            chances += list(2 * bdtr(np.ceil(fewer), np.ceil(count).astype(int), 0.5))
    if chances and min(chances) < _FALSE_REFUSAL / len(chances):
        raise MismatchError(
            "an early step now comes out differently, and by more than chance, so a distribution, "
            "a conditional or another function has changed"
        )


def _platform() -> list[Any]:
    """What must be the same for the same arithmetic."""
    instructions = np.show_config(mode="dicts").get("SIMD Extensions", {}).get("found", [])
    libraries = versions()
    return [libraries["numpy"], libraries["scipy"], platform.machine(), *instructions]
