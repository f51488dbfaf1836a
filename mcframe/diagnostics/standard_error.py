"""An estimate's precision as a diagnostic."""

import attrs
import numpy as np

from mcframe.core.errors import InputError
from mcframe.core.results import Diagnostic, Estimator, Finding
from mcframe.core.trace import Trace
from mcframe.diagnostics.undefined import undefined
from mcframe.inputs.validation import positive
from mcframe.plugins.registry import resolve

_NAME = "standard error"


def _as_estimator(estimator: Estimator | str) -> Estimator:
    result: Estimator = resolve("estimator", estimator)
    return result


@attrs.frozen
class StandardError(Diagnostic):
    """Passes when an estimate's error is small enough, and the estimate carries no warning.

    With both limits, meeting either is enough. An error of 0, as from a run of equal values,
    never passes.

    Args:
        estimator: What must be precise. Of an array, every entry must be.
        absolute: The largest error allowed.
        relative: The largest error allowed, as a share of the estimate's size.
    """

    estimator: Estimator = attrs.field(converter=_as_estimator)
    absolute: float | None = attrs.field(
        default=None, kw_only=True, validator=attrs.validators.optional(positive)
    )
    relative: float | None = attrs.field(
        default=None, kw_only=True, validator=attrs.validators.optional(positive)
    )

    def __attrs_post_init__(self) -> None:
        if self.absolute is None and self.relative is None:
            raise InputError("StandardError needs a limit: give absolute=, relative= or both.")

    def evaluate(self, trace: Trace) -> Finding:
        if 0 in trace.shape:
            return undefined(_NAME, "There are no draws.")
        if (log_weights := trace.log_weights) is not None and log_weights.max() == -np.inf:
            return undefined(_NAME, "All the weights are zero so far.")
        estimate = self.estimator.estimate(trace)
        size, error = np.abs(np.ravel(estimate.value)), np.ravel(estimate.error)
        if not np.isfinite(size).all():
            return undefined(_NAME, " ".join(estimate.warnings) or "The estimate is not finite.")
        allowed = np.maximum(self.absolute or 0, (self.relative or 0) * size)
        warnings = " ".join(estimate.warnings)
        # Values that vary, but cancel exactly as antithetic pairs can, have an infinite ESS.
        known = (error > 0) | ((np.ravel(estimate.ess) == np.inf) & (not warnings))
        if not np.all(known & (allowed > 0)):
            return undefined(_NAME, warnings or "The estimate or its error is 0 or unknown.")
        worst = int(np.argmax(error / allowed))
        value = float(error[worst] / (1 if self.absolute else size[worst]))
        message = f"It is {error[worst]:.3g}, and {allowed[worst]:.3g} is allowed."
        progress = float(allowed[worst] / max(error[worst], 1e-9 * allowed[worst])) ** 2
        if progress < 1:
            return Finding(
                _NAME,
                value,
                "fail",
                f"{message} {warnings or 'Take more draws.'}",
                progress=progress,
            )
        return Finding(_NAME, value, "fail" if warnings else "ok", f"{message} {warnings}".strip())
