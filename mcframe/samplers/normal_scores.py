"""Running a sampler on a posterior whose prior has no density, only a map from the unit cube.

If z is standard normal, x = from_uniform(Φ(z)) is a draw of the prior. So the posterior of these
*normal scores* z, with the likelihood L(x(z)), has a prior with a density and the same evidence. A
sampler runs on that posterior, and its draws are mapped to x as they are handed over.
"""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator
from scipy.special import softmax

from mcframe.core import points
from mcframe.core.capabilities import Capabilities
from mcframe.core.errors import InputError
from mcframe.core.target import Distribution, Target
from mcframe.core.trace import Trace, sources_of
from mcframe.core.types import Array, Points
from mcframe.estimators.average import with_doubts
from mcframe.evaluation.calling import BOUNDS_ADVICE, call_on_batch
from mcframe.evaluation.capabilities import capabilities_of, fixed_by
from mcframe.evaluation.return_values import Derived, at_rows, values_and_derived
from mcframe.runtime.recorder import Draws
from mcframe.samplers.loop.engine import Engine
from mcframe.samplers.prior_coordinates import NormalScores, imprecision_warnings
from mcframe.spaces import Space
from mcframe.spaces.variables import cast
from mcframe.targets.conversion import as_distribution

SCORES = "normal_scores"  # the variable that the sampler moves, and its name among the stats
_TRIED = 200  # draws of the prior, which must all lie in its space


class PosteriorOfScores(Target):
    """The posterior of the normal scores of `posterior`'s prior."""

    def __init__(self, posterior: Target) -> None:
        from scipy.stats import norm

        self.posterior, self._offered = posterior, capabilities_of(posterior)
        self.scores = NormalScores(self._offered.prior)
        self._prior: Distribution = as_distribution({SCORES: norm(np.zeros(self.scores.dimension))})
        self.space: Space = self._prior.space

    def points(self, z: Array) -> Points:
        """The posterior's own points."""
        return cast(self.posterior.space, self.scores.points(z))

    def log_likelihood(self, z: Points) -> tuple[Array, Derived]:
        """It is NaN where the map gives that, and `-inf` at any other point outside the space."""
        x, likelihood = self.points(z[SCORES]), self._offered.log_likelihood
        assert likelihood is not None
        inside, derived = self.posterior.space.contains(x), Derived()
        values = np.where(points.differ(x, x), np.nan, -np.inf)
        if n := int(np.count_nonzero(inside)):
            result = call_on_batch(likelihood, points.take(x, inside), BOUNDS_ADVICE)
            values[inside], derived = values_and_derived(result, (n,), "the likelihood")
        return values, at_rows(derived, inside)

    def log_density(self, x: Points) -> Array:
        return np.asarray(self._prior.log_density(x) + self.log_likelihood(x)[0])

    def __mcframe_capabilities__(self) -> Capabilities:
        return Capabilities(
            prior=self._prior,
            log_likelihood=self.log_likelihood,
            independent_rows=self._offered.independent_rows,
            survives_fork=self._offered.survives_fork,
        )


class OnNormalScores(Engine[Any]):
    """The engine that `build` makes for the scores, with its draws in the posterior's own space."""

    def __init__(self, posterior: Target, build: Callable[[Target], Engine[Any]]) -> None:
        self._target = PosteriorOfScores(posterior)
        self._engine = engine = build(self._target)
        self.space, self.axis = posterior.space, engine.axis
        self.first_goal, self.most_draws = engine.first_goal, engine.most_draws
        self.most_evaluations = engine.most_evaluations
        self.extra_bytes = engine.extra_bytes + 8 * engine.space.dimension

    def begin(self, rng: Generator, init: Any) -> Any:
        # A generator of its own leaves the run's draws the same with and without this test.
        x = self._target.points(self._target.scores.draw(np.random.default_rng(0), _TRIED))
        if (outside := ~self.space.contains(x)).any():
            raise InputError(
                f"{outside.mean():.1%} of the prior's draws lie outside its space {self.space!r}, "
                f"as does {points.describe(x, int(outside.argmax()))}. Mend its map from the unit "
                "cube, or widen the space."
            )
        return self._engine.begin(rng, init)

    def advance(self, rng: Generator, carry: Any, goal: int) -> tuple[Any, Draws | None]:
        carry, block = self._engine.advance(rng, carry, goal)
        if block is None:
            return carry, None
        z = block.draws[SCORES]
        x = self._target.points(points.merge_chains(z))
        draws = points.map_points(lambda each: each.reshape(*z.shape[:2], *each.shape[1:]), x)
        # The density of the scores is not that of the points, which have none.
        stats = {name: each for name, each in block.stats.items() if name != "log_density"}
        return carry, attrs.evolve(block, draws=draws, stats=stats | {SCORES: z})

    def trace(self, carry: Any, recorded: Draws) -> Trace:
        trace = self._engine.trace(carry, recorded)
        doubts = self._doubts(trace)
        estimates = {name: with_doubts(each, doubts) for name, each in trace.estimates.items()}
        return attrs.evolve(trace, estimates=estimates, fixed=fixed_by(self._target.posterior))

    def warnings(self, carry: Any, trace: Trace) -> list[str]:
        doubts = self._doubts(trace)
        if SCORES in trace.stats:
            trace = attrs.evolve(trace, draws={SCORES: sources_of(trace).stats[SCORES]})
        return list(dict.fromkeys(self._engine.warnings(carry, trace) + doubts))

    def count(self, carry: Any) -> int:
        return self._engine.count(carry)

    def exhausted(self, carry: Any) -> bool:
        return self._engine.exhausted(carry)

    def status(self, carry: Any, goal: int) -> tuple[str, int, int]:
        return self._engine.status(carry, goal)

    def _doubts(self, trace: Trace) -> list[str]:
        if trace.log_weights is None or not np.any(trace.log_weights > -np.inf):
            return []
        imprecise = self._target.scores.imprecise(points.merge_chains(trace.stats[SCORES]))
        return imprecision_warnings(softmax(trace.log_weights.ravel()) @ imprecise)
