"""The prior in flat real coordinates, where one kind of proposal serves every space."""

import numpy as np
from numpy.random import Generator

from mcframe.core import points
from mcframe.core.errors import InputError
from mcframe.core.target import Distribution
from mcframe.core.types import Array, Points
from mcframe.evaluation.capabilities import capabilities_of
from mcframe.evaluation.evaluator import Evaluator
from mcframe.samplers.abc.distance import robust_scale
from mcframe.samplers.from_prior import draw_from
from mcframe.samplers.prior_coordinates import Coordinates
from mcframe.spaces import Interval, Real, Space
from mcframe.spaces.dequantized import rounded, spread
from mcframe.spaces.variables import batch_of, variables_of


class FlatPrior(Coordinates):
    """A continuous variable is unconstrained; an integer k is spread evenly over k ± 1/2.

    So integers can be correlated with the rest, and the density of a proposal is still exact.
    A variable whose prior is spread between two bounds is left as it is: unconstrained, a posterior
    that reaches a bound would have a long tail, and the weights a heavy one.
    """

    def __init__(self, prior: Distribution) -> None:
        if not capabilities_of(prior).has_density:
            raise InputError(
                f"AbcSmc needs the prior's density for its weights, and {type(prior).__name__} "
                "has none. Define log_density(x), or use AbcRejection."
            )
        self.prior, self.normalized, self.dimension = prior, prior.normalized, prior.space.dimension
        self.parts = dict(variables_of(prior.space))
        for name, part in self.parts.items():
            if not part.continuous and np.dtype(part.dtype).kind not in "biu":
                raise InputError(
                    f"AbcSmc cannot move {name!r}, as {part!r} is neither continuous nor made of "
                    "integers. Use AbcRejection."
                )
        self._evaluator = Evaluator(prior)
        # A generator of its own gives a resumed run the same coordinates.
        rng = np.random.default_rng(0)
        sample = draw_from(rng, prior, 1000)
        for name, part in variables_of(prior.space).items():
            if _fills_a_box(part, points.by_name(sample)[name]):
                self.parts[name] = Real(part.shape)
        with np.errstate(all="ignore"):
            self.widths = robust_scale(self.coordinates_of(rng, sample))

    def draw(self, rng: Generator, n: int) -> Array:
        return self.coordinates_of(rng, draw_from(rng, self.prior, n))

    def coordinates_of(self, rng: Generator, x: Points) -> Array:
        """Coordinates for `x`, which for an integer are random."""
        return spread(rng, self.parts, points.by_name(x), {})

    def log_density(self, z: Array) -> Array:
        x, log_jacobian = self._rounded(z)
        return np.asarray(np.fmax(self._evaluator.log_density(x) + log_jacobian, -np.inf))

    def points(self, z: Array) -> Points:
        return self._rounded(z)[0]

    def _rounded(self, u: Array) -> tuple[Points, Array]:
        """The points at `u`, and the log Jacobian: `-inf` where an integer's type overflows."""
        arrays, log_jacobian = rounded(self.parts, u, {})
        for name, part in self.parts.items():
            if not part.continuous:
                whole, arrays[name] = arrays[name], arrays[name].astype(part.dtype)
                log_jacobian[points.differ(whole, arrays[name])] = -np.inf
        return batch_of(self.prior.space, arrays), log_jacobian


def _fills_a_box(space: Space, draws: Array) -> bool:
    """Whether there are two bounds, and the draws do not pile up at one as log-uniform ones do."""
    if not isinstance(space, Interval) or not np.isfinite(space.high - space.low).all():
        return False
    from_middle = np.abs((draws - space.low) / (space.high - space.low) - 0.5)
    return bool(np.all((from_middle > 0.49).mean(axis=0) < 0.08))
