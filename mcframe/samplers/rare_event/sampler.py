"""The probability of a rare event."""

import math
import numbers
from collections.abc import Callable
from typing import Any

import attrs

from mcframe.core.errors import InputError
from mcframe.core.results import Estimator
from mcframe.core.target import Distribution
from mcframe.core.types import Points
from mcframe.inputs.validation import function
from mcframe.samplers.independent.direct import as_drawable
from mcframe.samplers.loop.engine import Context, Engine
from mcframe.samplers.loop.pipeline import Pipeline
from mcframe.samplers.rare_event.engine import EventProbability, RareEngine
from mcframe.samplers.rare_event.score import ScoreFunction


def _as_level(level: Any) -> float:
    if not isinstance(level, numbers.Real) or not math.isfinite(level):
        raise InputError(f"RareEventSampler's level must be a finite number, not {level!r}.")
    return float(level)


@attrs.frozen(eq=False)
class RareEventSampler(Pipeline):
    """P(score(X) ≥ level), in `trace.estimates["probability"]`, with no proposal to design.

    It fits a Gaussian mixture to ever higher scores by the cross-entropy method, and then takes
    fresh, independent, weighted draws of it. If no mixture works, it takes independent replicates
    of subset simulation instead. Either way the estimate is unbiased, and the trace is a weighted
    sample of the whole distribution, with each draw's score in `stats["score"]`.

    A bare `run()` goes on to a relative error of 5%. `draws` counts the last stage's alone, and
    subset simulation rounds it up to whole sweeps; `trace.evaluations` counts every score.

    Args:
        distribution: Of X. It needs `from_uniform`, or a density on a continuous space.
        score: A function of a batch of points, `(n,)`, that rises toward the event.
        level: The score at which the event begins.
    """

    distribution: Distribution = attrs.field(converter=as_drawable)
    score: Callable[[Points], Any] = attrs.field(validator=function)
    level: float = attrs.field(converter=_as_level)

    @property
    def probability(self) -> Estimator:
        """The event's estimator, for `StandardError` or `running`. It reuses the trace's scores."""
        return EventProbability(self.level)

    def make_engine(self, context: Context) -> Engine[Any]:
        score = ScoreFunction(context.spread(self.score), context.tally)
        return RareEngine(self.distribution, score, self.level, context)
