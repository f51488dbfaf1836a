"""R-hat as a diagnostic."""

import functools
import math
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from mcframe.core.errors import InputError
from mcframe.core.results import Diagnostic, Finding, objection_of
from mcframe.core.trace import Trace, as_trace
from mcframe.core.types import Array
from mcframe.diagnostics.undefined import finding_if_undefined, needs_chains, undefined
from mcframe.inputs.validation import counting_from, one_of, positive
from mcframe.statistics.columns import count_free, per_column
from mcframe.statistics.rhat import rhat_auto, rhat_classic, rhat_nested, rhat_rank, rhat_split

_STATISTICS = {"rank": rhat_rank, "classic": rhat_classic, "split": rhat_split, "auto": rhat_auto}


def _above_one(owner: Any, field: Any, value: float) -> None:
    if value <= 1:
        raise InputError(f"RHat's maximum must be above 1, as 1.01 is, not {value!r}.")


@attrs.frozen
class RHat(Diagnostic):
    """Passes when the chains agree: no coordinate's R-hat is above `maximum`.

    Args:
        maximum: The largest value allowed.
        kind: `"rank"` or `"split"` (Vehtari et al. 2021), `"classic"` (Gelman and Rubin 1992), or
            `"nested"`, for many short chains (Margossian et al. 2024). `"auto"`, which summaries
            use, is the rank R-hat, nested where only chance among many chains makes it high.
        superchains: For `"nested"`, the number of equal groups of consecutive chains; by default
            the divisor of the number of chains nearest its square root. Start the chains of a group
            at one point, with `init`, and the groups far apart: else it cannot see a bad start.
    """

    maximum: float = attrs.field(default=1.01, validator=[positive, _above_one])
    kind: str = attrs.field(default="rank", kw_only=True, validator=one_of(*_STATISTICS, "nested"))
    superchains: int | None = attrs.field(
        default=None, kw_only=True, validator=attrs.validators.optional(counting_from(2))
    )

    def __attrs_post_init__(self) -> None:
        if self.superchains and self.kind != "nested":
            raise InputError(f'superchains is for kind="nested", not for kind={self.kind!r}.')

    def __mcframe_objection__(self, trace: Trace) -> str | None:
        chains = trace.shape[0]
        if objection := needs_chains("RHat", trace):
            return objection
        if self.kind in ("classic", "nested") and chains < 2:
            return f'The {self.kind} R-hat needs two chains or more. Use kind="rank" for one.'
        if self.kind == "nested" and chains % (self.superchains or 1):
            return f"{chains} chains do not divide into {self.superchains} superchains."
        return None

    def evaluate(self, trace: Trace) -> Finding:
        name = f"{'rank' if self.kind == 'auto' else self.kind} R-hat"
        if objection := objection_of(self, as_trace(trace, "RHat")):
            return undefined(name, objection)
        if not trace.shape[0]:
            return undefined(name, "There are no chains.")
        labels, values = per_column(trace, self._statistic(trace))
        return rhat_finding(name, self.maximum, trace, labels, values)

    def _statistic(self, trace: Trace) -> Callable[[Array], Array]:
        if self.kind == "auto":
            return functools.partial(rhat_auto, coordinates=count_free(trace))
        if self.kind != "nested":
            return _STATISTICS[self.kind]
        chains = trace.shape[0]
        divisors = [each for each in range(2, math.isqrt(chains) + 1) if chains % each == 0]
        groups = self.superchains or max(divisors, default=chains)
        return functools.partial(rhat_nested, superchains=groups)


def rhat_finding(
    name: str, maximum: float, trace: Trace, labels: list[str], values: Array
) -> Finding:
    """The verdict on the R-hat of each free coordinate."""
    if (finding := finding_if_undefined(name, trace, labels, values)) is not None:
        return finding
    worst = int(np.argmax(values))
    value = float(values[worst])
    message = f"The largest is {value:.4f}, for {labels[worst]}"
    if value <= maximum:
        return Finding(name, value, "ok", message + ".")
    message += (
        f", above {maximum:g}, so the chains disagree. Run longer. If it stays high, the "
        "target may be improper, or have separate modes that need ParallelTempering."
    )
    # At equilibrium R-hat - 1 falls as one over the number of draws.
    return Finding(name, value, "fail", message, progress=(maximum - 1) / (value - 1))
