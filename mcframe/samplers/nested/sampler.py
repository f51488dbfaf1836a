"""The nested sampler."""

from typing import Any

import attrs

from mcframe.core.target import Target
from mcframe.inputs.validation import as_count
from mcframe.samplers.from_prior import as_posterior, engine_for
from mcframe.samplers.loop.engine import Context, Engine
from mcframe.samplers.loop.pipeline import Pipeline
from mcframe.samplers.nested.engine import NestedEngine
from mcframe.samplers.nested.model import PosteriorInCoordinates

_FEWEST_LIVE = 100


def _as_posterior(given: Any) -> Target:
    return as_posterior(given, "NestedSampler")


def _as_live(count: int | None) -> int | None:
    return None if count is None else as_count(count, "live_points", _FEWEST_LIVE)


@attrs.frozen(eq=False)
class NestedSampler(Pipeline):
    """Importance nested sampling: weighted draws of a posterior, and its evidence Z.

    From the prior inward, a Student-t mixture is fitted to the *live* points, those of highest
    likelihood, and drawn from (after Skilling 2006 and Lange 2023). Where mixtures fail, Markov
    steps go on in their place. A proposal is then fitted to the posterior weights of all the points
    and to the modes that a search finds, tested by Markov steps, and frozen. Only draws made after
    that are kept, so they are independent and their mean weight is unbiased for Z.

    `trace.estimates["log_evidence"]` is log Z, for the prior scaled to integrate to 1.

    Args:
        posterior: A `Posterior`, a PyMC or NumPyro model, or any other target that offers a prior
            which can be drawn from.
        live_points: More are slower, and less likely to miss a small mode. It is also the size of
            a batch. By default 500, or 50 for each dimension if that is more; and fewer
            where `max_evaluations` calls for it.
    """

    posterior: Target = attrs.field(converter=_as_posterior)
    live_points: int | None = attrs.field(default=None, kw_only=True, converter=_as_live)

    def make_engine(self, context: Context) -> Engine[Any]:
        def build(posterior: Target) -> NestedEngine:
            model = PosteriorInCoordinates(context.evaluator(posterior))
            return NestedEngine(model, self.live_points, has_rule=context.has_rule)

        return engine_for(self.posterior, build)
