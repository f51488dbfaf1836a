"""Divergent trajectories."""

import math

import attrs
import numpy as np

from mcframe.core.errors import InputError
from mcframe.core.points import describe
from mcframe.core.results import Diagnostic, Finding
from mcframe.core.trace import Trace
from mcframe.diagnostics.undefined import undefined, why_not_judged

_NAME = "divergences"
# Any step size fails now and then in a far tail, and a region seen so seldom holds little mass.
_USUAL_SHARE = 0.001


@attrs.frozen
class Divergences(Diagnostic):
    """Passes when no more than `maximum` of the kept steps diverged. Its value is their number.

    A trajectory diverges where the target curves too sharply for the step size. Such a region is
    visited too seldom, which biases a run of any practical length.

    Args:
        maximum: The number allowed.
    """

    maximum: float = 0

    def __attrs_post_init__(self) -> None:
        if not self.maximum >= 0:
            raise InputError(f"Divergences' maximum must be 0 or more, not {self.maximum!r}.")

    def __mcframe_objection__(self, trace: Trace) -> str | None:
        if "diverging" in trace.stats:
            return None
        return 'Divergences needs stats["diverging"], which only gradient kernels report.'

    def evaluate(self, trace: Trace) -> Finding:
        if reason := why_not_judged(self, trace):
            return undefined(_NAME, reason)
        diverging = trace.stats["diverging"].reshape(*trace.shape, -1).any(axis=2)
        count = int(np.count_nonzero(diverging))
        message = f"{count:,} of {diverging.size:,} steps diverged"
        if count <= self.maximum:
            return Finding(_NAME, count, "ok", message + ".")
        chain, draw = np.argwhere(diverging)[0]
        place = describe({name: trace[name][chain] for name in trace.names[:4]}, draw)
        message += (
            f", the first from {place}, so the draws may be biased. Try "
            "mc.Reparameterized(mc.NoUTurn(acceptance=0.95)): it takes shorter steps and, like the "
            "default kernel, learns to remove funnels. Write any that it misses non-centred."
        )
        return Finding(_NAME, count, "fail", message)


def usual_divergences(trace: Trace) -> Divergences:
    """The check that `run`, `summary` and `diagnose` all use: one step in 1,000 may diverge."""
    return Divergences(math.ceil(_USUAL_SHARE * trace.shape[0] * trace.shape[1]))
