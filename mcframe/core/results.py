"""What is computed from a trace: the abstract estimator and diagnostic, and their results."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any

import attrs
import numpy as np

from mcframe.core.trace import Trace
from mcframe.inputs.validation import one_of

Z95 = 1.959963984540054
NEW_ROWS = "new_rows"  # in the info of a streamed block


def format_with_error(value: float, error: float) -> str:
    """'value ± error', with two digits of the error and the value to match."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return f"{value:.6g} ± {error:.2g}"
    leading = math.floor(math.log10(max(abs(value), error)))
    if not -5 < leading < 7:
        digits = min(15, leading + 1 - math.floor(math.log10(error)))
        return f"{value:.{digits}e} ± {error:.1e}"
    decimals = min(17, max(0, 1 - math.floor(math.log10(error))))
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"


def _as_numbers(value: Any) -> Any:
    return np.asarray(value) if isinstance(value, list | tuple) else value


def _as_texts(texts: Iterable[str]) -> tuple[str, ...]:
    return (texts,) if isinstance(texts, str) else tuple(texts)


@attrs.frozen(eq=False, repr=False)
class Estimate:
    """A number, or an array of them, with its error bar.

    Attributes:
        value: The estimate.
        error: Its Monte Carlo standard error (MCSE).
        ess: The number of independent draws that would be as precise.
        interval: A 95% interval `(low, high)`; by default the normal one.
        warnings: Why it may not be trusted. Empty if no reason was found.
    """

    value: Any = attrs.field(converter=_as_numbers)
    error: Any = attrs.field(converter=_as_numbers)
    ess: Any = math.nan
    interval: tuple[Any, Any] = attrs.field()
    warnings: tuple[str, ...] = attrs.field(default=(), converter=_as_texts)

    @interval.default
    def _normal_interval(self) -> tuple[Any, Any]:
        return self.value - Z95 * self.error, self.value + Z95 * self.error

    def __float__(self) -> float:
        return float(self.value)

    def __repr__(self) -> str:
        return format(self)

    def __format__(self, spec: str) -> str:
        """'value ± error', and the warnings. A `spec` such as ".3f" applies to both numbers."""
        pairs = np.broadcast(self.value, self.error)
        texts = [
            f"{value:{spec}} ± {error:{spec}}"
            if spec
            else format_with_error(float(value), float(error))
            for value, error in pairs
        ]
        text = np.array2string(
            np.reshape(texts, pairs.shape), separator=", ", formatter={"all": str}
        )
        return "\n".join([text, *(f"  warning: {each}" for each in self.warnings)])


@attrs.frozen
class Finding:
    """A diagnostic's verdict.

    Attributes:
        name: The diagnostic's name.
        value: Its worst value over all parameters.
        status: `"ok"`, `"fail"` or `"undefined"`.
        message: The parameter, the cause and what to try.
        progress: The draws so far as a share of those needed to pass, where that can be foreseen.
            A run uses it to decide when to look again.
    """

    name: str
    value: float
    status: str = attrs.field(validator=one_of("ok", "fail", "undefined"))
    message: str = ""
    progress: float | None = attrs.field(default=None, kw_only=True, repr=False, eq=False)

    @property
    def ok(self) -> bool:
        """Whether the status is "ok"."""
        return self.status == "ok"

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        return f"{self.name}: {self.status}. {self.message or f'The value is {self.value:.4g}.'}"


class Estimator(ABC):
    """A number computed from a trace.

    Attributes:
        unbiased: Claims to be unbiased on exact draws of equal weight.
    """

    unbiased: bool = False

    @abstractmethod
    def estimate(self, trace: Trace) -> Estimate:
        """The estimate, with its error bar."""


class StreamingEstimator(Estimator):
    """An estimator that can take the draws a block at a time, as `sampler.stream()` requires.

    A subclass writes `accumulate` and `conclude`, and may hand both on to a built-in estimator.
    """

    @abstractmethod
    def accumulate(self, totals: Any, block: Trace) -> Any:
        """New totals, which also cover `block`. The old ones must be left as they are.

        Args:
            totals: What this method last returned, or at first None. For a store to keep them,
                they must be made of arrays, numbers, text, tuples and dicts.
            block: The next draws. They lengthen the rows of the earlier blocks, unless
                `block.info["new_rows"]` says that they are further replicates.
        """

    @abstractmethod
    def conclude(self, totals: Any) -> Estimate:
        """The estimate from the blocks so far."""

    def estimate(self, trace: Trace) -> Estimate:
        return self.conclude(self.accumulate(None, trace))


class Diagnostic(ABC):
    """A test of whether a trace can be trusted. It also serves as a stopping rule."""

    @abstractmethod
    def evaluate(self, trace: Trace) -> Finding:
        """The verdict on `trace`."""


def objection_of(diagnostic: Diagnostic, trace: Trace) -> str | None:
    """The reason why no number of draws of this kind could ever pass `diagnostic`, or None.

    A built-in diagnostic gives it with the method `__mcframe_objection__(trace)`, whose name cannot
    collide with one in a user's subclass.
    """
    method = getattr(diagnostic, "__mcframe_objection__", None)
    return None if method is None else method(trace)
