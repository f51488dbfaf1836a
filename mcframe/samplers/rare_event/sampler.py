"""The probability of a rare event."""

import numbers
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from mcframe.core.errors import InputError
from mcframe.core.results import Estimator
from mcframe.core.target import Distribution
from mcframe.core.types import Points
from mcframe.inputs.validation import flag, function
from mcframe.samplers.independent.direct import as_drawable
from mcframe.samplers.loop.engine import Context, Engine
from mcframe.samplers.loop.pipeline import Pipeline
from mcframe.samplers.rare_event.engine import RareEngine
from mcframe.samplers.rare_event.probability import EventProbability
from mcframe.samplers.rare_event.score import PlainScore


def _as_level(level: Any) -> float | tuple[float, ...]:
    levels = np.asarray(level)
    is_real = levels.dtype.kind in "biuf" or isinstance(level, numbers.Real)
    if not (
        is_real and levels.ndim < 2 and levels.size and np.isfinite(levels.astype(float)).all()
    ):
        raise InputError(
            f"RareEventSampler's level must be a finite number, or one for each way to fail, not "
            f"{level!r}."
        )
    return tuple(levels.astype(float).tolist()) if levels.size > 1 else float(levels.item())


@attrs.frozen(eq=False)
class RareEventSampler(Pipeline):
    """P(score(X) ≥ level), in `trace.estimates["probability"]`, with no proposal to design.

    It finds the design points, which are the likeliest inputs that fail, and checks with wide draws
    that it has missed none. That takes some hundreds of scores. Unless `max_evaluations` is small,
    it also climbs to the event by the cross-entropy method. It then takes fresh, independent,
    weighted draws about all that it found; or, if no proposal works, replicates of subset
    simulation. Either way the estimate is unbiased, and the trace is a weighted sample of the whole
    distribution, with each draw's score in `stats["score"]`.

    A bare `run()` goes on to a relative error of 5%, or to 10% if `max_evaluations` allows no more.
    `draws` counts the last stage's alone, and subset simulation rounds it up to whole sweeps;
    `trace.evaluations` counts every score. `trace.info` has the `design_points` and the
    `input_shares`.

    Args:
        distribution: Of X. It needs `from_uniform`, or a density on a continuous space.
        score: A function of a batch of points that rises toward the event. It gives `(n,)`, or
            `(n, k)` for k ways to fail, of which any one counts. Each may have its own units.
        level: The score at which the event begins, or one for each way.
        vectorized: False if the score takes one point.
    """

    distribution: Distribution = attrs.field(converter=as_drawable)
    score: Callable[[Points], Any] = attrs.field(validator=function)
    level: float | tuple[float, ...] = attrs.field(converter=_as_level)
    vectorized: bool = attrs.field(default=True, kw_only=True, validator=flag)

    @property
    def probability(self) -> Estimator:
        """The event's estimator, for `StandardError` or `running`. It reuses the trace's scores."""
        return EventProbability(self.level)

    def make_engine(self, context: Context) -> Engine[Any]:
        score = PlainScore(self.score, bool(self.vectorized))
        return RareEngine(self.distribution, score, EventProbability(self.level), context)
