"""Rejection ABC."""

import math
from typing import Any

import attrs
from numpy.random import Generator

from mcframe.core.errors import InputError
from mcframe.samplers.abc.engine import AbcEngine
from mcframe.samplers.abc.options import AbcSampler, is_number
from mcframe.samplers.abc.stage import Progress, ToleranceStage
from mcframe.samplers.loop.engine import Context

_DEFAULT_QUANTILE = 0.01


def _as_quantile(value: Any) -> float | None:
    if value is not None and not (is_number(value) and 0 < value <= 1):
        raise InputError(
            f"quantile is the share of simulations kept, above 0 and at most 1, not {value!r}."
        )
    return None if value is None else float(value)


@attrs.frozen(eq=False)
class AbcRejection(AbcSampler):
    """Draw from the prior, simulate, and keep the points whose data come near the observed.

    The draws are independent, from p(θ | distance ≤ tolerance) (Pritchard and others 1999).
    `run(draws)` counts those kept. `trace.info` holds the `"tolerance"` reached, the number of
    `"simulations"`, and two estimates of how far the tolerance has moved the result: the
    `"tolerance_bias"` of each mean, and the `"tolerance_effect"` in posterior standard deviations.

    Data and summaries may be arrays, pandas objects or dicts of those, which are matched by label.

    Args:
        prior: A distribution, a SciPy distribution, or a dict of those by name.
        simulate: `simulate(rng, p)` gives a data set for each point of a batch: `(n, ...)`. A
            simulation that holds NaN is rejected and counted.
        observed: One raw data set, with no batch axis.
        summary: Takes a batch of data sets to `(n,)` or `(n, k)`. By default, the data themselves.
        distance: `distance(simulated, observed)` takes a batch of summaries and the observed ones,
            unscaled, to `(n,)`. By default, the Euclidean distance between scaled summaries.
        tolerance: The largest distance kept. 0 asks for an exact match.
        quantile: The share of simulations to keep, in place of a tolerance. With neither, 0.01.
        scale: What each summary is divided by, in order or by label. By default its median
            absolute deviation under the prior, times 1.4826; a lone summary is left as it is.
        vectorized: False if `simulate` takes one point and gives one data set.
        summary_vectorized: Whether `summary` takes a batch. By default it is as `vectorized`, but
            a summary that fails on one data set and works on a batch is given batches.
        adjust: Whether to apply the local-linear regression adjustment, which weights the draws.
        max_simulations: Where to give up, and return the nearest draws with a warning. By default
            10⁷ (10⁶ unless `vectorized`), or more if the draws asked for plainly need it.
    """

    quantile: float | None = attrs.field(default=None, kw_only=True, converter=_as_quantile)

    @quantile.validator
    def _not_both(self, field: Any, quantile: float | None) -> None:
        if quantile is not None and self.tolerance is not None:
            raise InputError(
                f"Give tolerance or quantile, not both ({self.tolerance} and {quantile})."
            )

    def make_engine(self, context: Context) -> AbcEngine:
        return _RejectionEngine(self, context)


class _RejectionEngine(AbcEngine):
    """By tolerance there is one endless stage; by quantile, one for each goal."""

    def __init__(self, sampler: AbcRejection, context: Context) -> None:
        super().__init__(sampler, context)
        self.quantile = sampler.quantile or _DEFAULT_QUANTILE

    def first_stage(self) -> ToleranceStage:
        if self.sampler.tolerance is None:
            return ToleranceStage(-math.inf, self.scale, limit=0)
        return ToleranceStage(self.sampler.tolerance, self.scale)

    def plan(self, rng: Generator, carry: Progress, goal: int) -> Progress:
        if carry.stage.simulations < carry.stage.limit:
            return carry
        limit = round((goal - carry.count) / self.quantile)
        return attrs.evolve(carry, stage=ToleranceStage(-math.inf, carry.stage.scale, limit=limit))

    def default_budget(self, goal: int) -> int:
        return max(super().default_budget(goal), 2 * math.ceil(goal / self.quantile))
