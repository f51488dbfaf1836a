"""The estimate of a rare event's probability, and the precision that a bare run aims for."""

import math

import attrs
import numpy as np

from mcframe.core.errors import InputError
from mcframe.core.results import Z95, Diagnostic, Estimate, Estimator, Finding
from mcframe.core.trace import Trace
from mcframe.core.types import Array
from mcframe.diagnostics.standard_error import StandardError
from mcframe.estimators.average import with_doubts
from mcframe.estimators.probability import proportion

USUAL_ERROR, FAIR_ERROR = 0.05, 0.1  # relative
_ROUGH = 0.25  # the relative error beyond which weighted hits are too few to tell it
_SURE = 100  # plain draws, which show an event to be all but certain if all of them meet it


@attrs.frozen
class EventProbability(Estimator):
    """The probability that the scores which a rare event's trace holds reach `level`."""

    level: float | tuple[float, ...]

    def estimate(self, trace: Trace) -> Estimate:
        if "score" not in trace.stats:
            raise InputError("This estimator is for a trace of RareEventSampler. Use Probability.")
        # Of several ways to fail, the trace holds the largest excess over a level.
        hits = trace.stats["score"] >= (0 if trace.info.get("ways", 1) > 1 else self.level)
        if hits.all() and hits.size >= _SURE and not np.any(trace.log_weights):
            certain = proportion(hits, attrs.evolve(trace, log_weights=None, normalized=False))
            return attrs.evolve(certain, warnings=())
        estimate = proportion(hits, trace)
        warnings = [w.partition(" For a rare event")[0] for w in estimate.warnings]
        if trace.dependence == "replicates" and not warnings and _scattered(estimate, trace):
            warnings.append(
                "The replicates scatter so widely that their mean is skewed, and its error bar "
                "may be too small. Take more draws."
            )
        if not warnings and estimate.error > _ROUGH * estimate.value:
            warnings.append(
                "A few draws hold most of the estimate, so its error bar may be too small. Take "
                "more draws."
            )
        if trace.dependence == "independent" and hits.any():
            estimate = _allowing_for_skew(estimate, hits, trace)
        return with_doubts(attrs.evolve(estimate, warnings=warnings), trace.info.get("doubts", []))


def _allowing_for_skew(estimate: Estimate, hits: Array, trace: Trace) -> Estimate:
    """The interval moved up, since draws that lack a heavy hit also show too small an error.

    The shift is the first term of the Edgeworth expansion of Student's t (Hall 1992).
    """
    with np.errstate(all="ignore"):
        terms = np.where(hits, np.exp(trace.log_weights - np.log(estimate.value)), 0) - 1
        skew = np.nan_to_num(np.sum(terms**3) / np.sum(terms**2) ** 1.5)
    shift = float(np.clip((2 * Z95**2 + 1) * skew / 6, 0, 1)) * estimate.error
    low, high = estimate.interval
    return attrs.evolve(estimate, interval=(low and low + shift, min(high + shift, max(1, high))))


def _scattered(estimate: Estimate, trace: Trace) -> bool:
    """Whether one replicate's standard deviation is over half of the estimate."""
    return bool(estimate.error * math.sqrt(trace.shape[0]) > 0.5 * estimate.value)


@attrs.frozen
class WithinBudget(Diagnostic):
    """Asks for the usual precision, but is content with a fair one once the budget is spent."""

    estimator: EventProbability
    max_evaluations: float

    def evaluate(self, trace: Trace) -> Finding:
        is_spent = trace.evaluations >= self.max_evaluations - 1
        relative = FAIR_ERROR if is_spent else USUAL_ERROR
        return StandardError(self.estimator, relative=relative).evaluate(trace)
