"""The share of moves accepted."""

from numbers import Real

import attrs
import numpy as np

from mcframe.core.errors import InputError
from mcframe.core.results import Diagnostic, Finding
from mcframe.core.trace import Trace
from mcframe.diagnostics.undefined import undefined, why_not_judged

_NAME = "acceptance rate"


@attrs.frozen
class AcceptanceRate(Diagnostic):
    """Passes when the share of moves accepted is in a range, and every chain accepts some.

    Args:
        minimum: The lowest rate allowed.
        maximum: The highest. A random walk above about 0.7 takes steps that are too short, but
            other kernels do well near 1.
    """

    minimum: float = 0.05
    maximum: float = 1.0

    def __attrs_post_init__(self) -> None:
        numeric = isinstance(self.minimum, Real) and isinstance(self.maximum, Real)
        if not (numeric and 0 <= self.minimum < self.maximum <= 1):
            raise InputError(
                f"AcceptanceRate needs 0 <= minimum < maximum <= 1, not {self.minimum} and "
                f"{self.maximum}."
            )

    def __mcframe_objection__(self, trace: Trace) -> str | None:
        if "accepted" in trace.stats:
            return None
        return 'AcceptanceRate needs stats["accepted"], which this trace lacks.'

    def evaluate(self, trace: Trace) -> Finding:
        if reason := why_not_judged(self, trace):
            return undefined(_NAME, reason)
        rates = trace.stats["accepted"].reshape(trace.shape[0], -1).mean(axis=1)
        rate = float(rates.mean())
        if np.isnan(rate):
            return undefined(_NAME, 'Some of stats["accepted"] are NaN.')
        fault = ""
        if rate < self.minimum:
            fault = f", below {self.minimum:g}. Take smaller steps, or let the kernel tune itself"
        elif rate > self.maximum:
            fault = f", above {self.maximum:g}. Take larger steps"
        elif rates.min() == 0 and rate * trace.shape[1] > 20:
            fault = f", but chain {np.argmin(rates)} accepted nothing. Lengthen the burn-in"
        return Finding(_NAME, rate, "fail" if fault else "ok", f"It is {rate:.3g}{fault}.")
