"""Going on from the draws of another release, whose carry this one cannot use.

A new engine tunes itself afresh, and its draws are appended. Pooling the two stretches is sound:

- Chains keep their target invariant in each, and the new ones start where the old ones stopped.
- An importance weight is unbiased under whichever proposal made its draw.
- A replicate of SMC, of subset simulation or of even points is unbiased under any plan.
- ABC draws have one target as long as the tolerance and the scale are held.

`Context.earlier` tells an engine what it must hold.
"""

import contextlib
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core.errors import InputError
from mcframe.core.trace import Trace
from mcframe.core.types import Points
from mcframe.diagnostics.run_warnings import kept_warnings
from mcframe.runtime.recorder import Draws
from mcframe.samplers.loop.engine import Earlier, Engine

_ATTEMPTS = 3  # at a search that must settle on the method of the earlier draws
_OWN_ESTIMATES = ("log_evidence", "probability")  # those that a sampler makes unasked


@attrs.frozen(eq=False)
class Handover:
    """What a run keeps of the moment at which it was taken over.

    Attributes:
        earlier: The draws until then.
        release: The version that made them.
        method: What decides how they are read, and must be the same for the new ones.
        stats: The names of their stats.
        positions: Where the chains stood, if that is known.
    """

    earlier: Earlier
    release: str
    method: tuple[Any, ...]
    stats: tuple[str, ...]
    positions: Points | None

    @classmethod
    def of(
        cls, stored: Trace, shape: tuple[int, int], release: str, positions: Points | None
    ) -> "Handover":
        """The handover of a stored trace, which may be a sample of draws of this `shape`."""
        rows, length = shape
        count = length if stored.dependence == "chain" else rows * length
        earlier = Earlier(count, shape, dict(stored.info))
        return cls(earlier, release, _method(stored), tuple(stored.stats), positions)


@attrs.frozen(eq=False)
class Continued:
    """The new engine's carry, once it has begun, and whether it has added any draws."""

    inner: Any = None
    joined: bool = False
    failures: int = 0


class Continuation(Engine[Continued]):
    """Runs `engine` for the draws that `stored` lacks. Until it adds some, that is the trace."""

    def __init__(self, engine: Engine[Any], handover: Handover, stored: Trace, init: Any) -> None:
        self.engine, self.handover, self._init = engine, handover, init
        own = () if stored.dependence == "chain" else _OWN_ESTIMATES
        estimates = {name: each for name, each in stored.estimates.items() if name in own}
        self._stored = attrs.evolve(stored, estimates=estimates, findings=())
        self.space, self.axis = engine.space, engine.axis
        self.first_goal, self.most_draws = engine.first_goal, engine.most_draws
        self.most_evaluations, self.extra_bytes = engine.most_evaluations, engine.extra_bytes
        self.most_growth = engine.most_growth
        self.safeguards, self._earlier = engine.safeguards, handover.earlier.count

    def begin(self, rng: Generator, init: Any) -> Continued:
        return Continued()

    def advance(
        self, rng: Generator, carry: Continued, goal: int
    ) -> tuple[Continued, Draws | None]:
        if carry.inner is None:
            return attrs.evolve(carry, inner=self._begin(rng)), None
        return self._after(carry, *self.engine.advance(rng, carry.inner, goal - self._earlier))

    def flush(self, carry: Continued) -> tuple[Continued, Draws | None]:
        if carry.inner is None:
            return carry, None
        return self._after(carry, *self.engine.flush(carry.inner))

    def count(self, carry: Continued) -> int:
        return self._earlier + (0 if carry.inner is None else self.engine.count(carry.inner))

    def trace(self, carry: Continued, recorded: Draws) -> Trace:
        if carry.inner is None:
            return self._stored
        shown = carry.joined or not self._earlier
        trace = self.engine.trace(carry.inner, recorded) if shown else self._stored
        return attrs.evolve(trace, info={**trace.info, **self._report(trace)})

    def positions(self, carry: Continued) -> Points | None:
        return (
            self.handover.positions if carry.inner is None else self.engine.positions(carry.inner)
        )

    def exhausted(self, carry: Continued) -> bool:
        if carry.inner is None:
            return carry.failures == _ATTEMPTS
        return self.engine.exhausted(carry.inner)

    def warnings(self, carry: Continued, trace: Trace) -> list[str]:
        if carry.failures == _ATTEMPTS:
            return [
                f"The {self._earlier:,} draws that mcframe {self.handover.release} stored were not "
                "extended: this release takes its own by another method, and the two cannot be "
                "pooled. For more draws, start again in another folder."
            ]
        return (
            self.engine.warnings(carry.inner, trace)
            if carry.joined
            else kept_warnings(self._stored)
        )

    def status(self, carry: Continued, goal: int) -> tuple[str, int, int]:
        if carry.inner is None:
            return super().status(carry, goal)
        return self.engine.status(carry.inner, goal - self._earlier)

    def _begin(self, rng: Generator) -> Any:
        if self.handover.positions is not None:
            # A chain that was hot may stand beyond the range of floating point.
            with contextlib.suppress(InputError):
                return self.engine.begin(rng, self.handover.positions)
        return self.engine.begin(rng, self._init)

    def _after(
        self, carry: Continued, inner: Any, draws: Draws | None
    ) -> tuple[Continued, Draws | None]:
        if draws is not None and not carry.joined and not self._can_pool(carry.inner, draws):
            return Continued(failures=carry.failures + 1), None
        return Continued(inner, carry.joined or draws is not None, carry.failures), draws

    def _can_pool(self, before: Any, draws: Draws) -> bool:
        if not self._earlier:
            return True
        across, chains = 1 - self.axis, self._stored.dependence == "chain"
        if next(iter(draws.arrays().values())).shape[across] != self.handover.earlier.shape[across]:
            return False
        return (
            chains
            or _method(self.engine.trace(before, Draws.empty(self.space))) == self.handover.method
        )

    def _report(self, trace: Trace) -> dict[str, Any]:
        note = (
            f"After {self._earlier:,} draws by mcframe {self.handover.release}, whose state this "
            "code cannot use, the sampler was tuned again, and its draws are appended."
        )
        if self._earlier and (new := set(trace.stats) - set(self.handover.stats)):
            note += f" The stats {sorted(new)} are 0 until then."
        counts = [*self.handover.earlier.info.get("retuned_at", ()), self._earlier]
        return {"retuned": note, "retuned_at": np.array(counts)}


def _method(trace: Trace) -> tuple[Any, ...]:
    return trace.dependence, bool(trace.normalized), trace.info.get("method")
