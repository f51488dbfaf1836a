"""Early units of a stored run's work, which a resumed run does again as a test.

Settings can be compared, and a density recomputed. The code of a kernel, an exact conditional or
a distribution can be told from another's only by what it does.
"""

import json
import platform
import zlib
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core.types import Array
from mcframe.runtime.nested_arrays import arrays_in
from mcframe.runtime.recorder import Block
from mcframe.runtime.store import generators
from mcframe.runtime.store.calls import Calls, sample_of
from mcframe.runtime.store.carries import CarryPacker, CarryUnpacker
from mcframe.runtime.store.folder import versions
from mcframe.runtime.store.identity import MismatchError
from mcframe.runtime.store.program import Program
from mcframe.samplers.loop.engine import Engine

_JOURNAL_BYTES = 2**20  # it is written again at every commit


@attrs.frozen(eq=False)
class Rehearsal:
    """Records a unit of work as plain data, and repeats it."""

    engine: Engine[Any]
    program: Program
    calls: Calls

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
        }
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
        now = self._watch(generators.rebuild(seed, position), carry, record["goal"])[2]
        before = record["outcome"]
        if [each.shape for each in now] != [each.shape for each in before] or not all(
            np.allclose(new, old, rtol=1e-5, atol=0, equal_nan=True)
            for new, old in zip(now, before, strict=True)
        ):
            raise MismatchError(
                "an early step now comes out differently, so the kernel, the density, a "
                "distribution or another function has changed, or has random numbers of its own"
            )

    def _watch(
        self, rng: Generator, carry: Any, goal: int
    ) -> tuple[Any, Block | None, list[Array]]:
        """Advance, and sample the points that are evaluated, moved to and drawn."""
        seen: list[Any] = []
        self.calls.watched = seen
        try:
            carry, block = self.engine.advance(rng, carry, goal)
        finally:
            self.calls.watched = None
        if (state := getattr(carry, "state", None)) is not None:
            seen.append(sample_of(getattr(state, "position", ())))
        if block is not None:
            seen += [np.array(array[:4, :8]) for array in arrays_in(block.draws)]
        return carry, block, arrays_in(tuple(seen))


def _platform() -> list[Any]:
    """What must be the same for the same arithmetic."""
    instructions = np.show_config(mode="dicts").get("SIMD Extensions", {}).get("found", [])
    libraries = versions()
    return [libraries["numpy"], libraries["scipy"], platform.machine(), *instructions]
