"""Geweke's test of the start of the chains against their end."""

import attrs
import numpy as np
from scipy.special import ndtri

from mcframe.core.errors import InputError
from mcframe.core.results import Diagnostic, Finding, objection_of
from mcframe.core.trace import Trace, as_trace
from mcframe.core.types import Array
from mcframe.diagnostics.undefined import finding_if_undefined, needs_chains, undefined
from mcframe.inputs.validation import positive
from mcframe.statistics.columns import per_column
from mcframe.statistics.ess import ess_mean

_NAME = "Geweke z"


@attrs.frozen
class Geweke(Diagnostic):
    """Passes when the mean of the chains' first draws agrees with that of their last (Geweke 1992).

    Both means are taken to have the variance and autocorrelation of the last stretch: a drift in
    the first would otherwise widen the error bar that is meant to expose it.

    Args:
        maximum: The largest |z| allowed. By default, what chains at equilibrium exceed one time
            in 500, over all coordinates.
        first: The share of each chain that counts as its start.
        last: The share that counts as its end.
    """

    maximum: float | None = attrs.field(default=None, validator=attrs.validators.optional(positive))
    first: float = attrs.field(default=0.1, kw_only=True, validator=positive)
    last: float = attrs.field(default=0.5, kw_only=True, validator=positive)

    def __attrs_post_init__(self) -> None:
        if self.first + self.last > 1:
            raise InputError(
                f"Geweke's first and last must not overlap, as {self.first} and {self.last} do."
            )

    def __mcframe_objection__(self, trace: Trace) -> str | None:
        return needs_chains("Geweke", trace)

    def evaluate(self, trace: Trace) -> Finding:
        if objection := objection_of(self, as_trace(trace, "Geweke")):
            return undefined(_NAME, objection)
        labels, values = per_column(trace, self._score)
        if (finding := finding_if_undefined(_NAME, trace, labels, values)) is not None:
            return finding
        worst = int(np.argmax(values))
        value, limit = float(values[worst]), self.maximum or -ndtri(0.001 / len(values))
        message = f"The largest is {value:.3g}, for {labels[worst]}"
        if value <= limit:
            return Finding(_NAME, value, "ok", message + ".")
        message += f", above {limit:.3g}, so the chains were still drifting. Lengthen the burn-in."
        return Finding(_NAME, value, "fail", message)

    def _score(self, block: Array) -> Array:
        length = block.shape[2]
        early = block[..., : int(self.first * length)]
        late = block[..., length - int(self.last * length) :]
        if not (early.size and late.size):
            return np.full(len(block), np.nan)
        with np.errstate(all="ignore"):
            square = late.var(axis=(1, 2)) / ess_mean(late) * (1 + late.size / early.size)
            z: Array = np.abs(early.mean(axis=(1, 2)) - late.mean(axis=(1, 2))) / np.sqrt(square)
        return np.where(np.isfinite(block).all(axis=(1, 2)), z, np.nan)
