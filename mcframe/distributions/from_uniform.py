"""Calling a distribution's map from uniform numbers, and extending it to normal numbers."""

import functools
import math
from abc import abstractmethod

import numpy as np
from scipy.special import ndtr, ndtri

from mcframe.core import points
from mcframe.core.errors import InputError
from mcframe.core.target import Distribution
from mcframe.core.types import Array, Points
from mcframe.distributions.box_muller import BoxMuller
from mcframe.distributions.inverse_cdf import InverseCdf
from mcframe.distributions.numerics.truncation import tail_functions
from mcframe.evaluation.batching import InBatches
from mcframe.evaluation.calling import call_on_batch
from mcframe.spaces.variables import as_batch, variables_of
from mcframe.targets.product import Product
from mcframe.targets.scipy.adapter import Circular, Normal, Stable, Univariate

_BELOW_ONE = 1 - 2.0**-53
_MOST_STEPS = 2**18  # in the table of a discrete distribution, over all its coordinates


class CorrelatedScores(Distribution):
    """A distribution that is `independent` but for a correlation between its normal scores.

    Attributes:
        root: The matrix by which independent normal numbers become those scores.
    """

    independent: Product
    root: Array

    @abstractmethod
    def laid_out(self, x: Points) -> Points:
        """Points of `independent` as points of this distribution."""


def map_uniforms(distribution: Distribution, u: Array) -> Points:
    """`from_uniform` of `(n, uniforms)` numbers, kept off 0 and 1, in the space's own layout."""
    return InBatches(functools.partial(_mapped, distribution))(u)


def _mapped(distribution: Distribution, u: Array) -> Points:
    n, parts = len(u), variables_of(distribution.space)
    x = call_on_batch(distribution.from_uniform, np.clip(u, 1e-300, _BELOW_ONE))
    shaped = {
        name: np.reshape(array, (n, *parts[name].shape))
        if name in parts and np.size(array) == n * math.prod(parts[name].shape)
        else array
        for name, array in points.by_name(x).items()
    }
    x = shaped if points.is_named(x) else shaped[points.UNNAMED]
    x = as_batch(distribution.space, x, n, f"{type(distribution).__name__}.from_uniform")
    return points.map_points(np.array, x)  # The function may fill the same buffer again.


def has_uniform_map(distribution: Distribution) -> bool:
    """Whether the distribution implements `from_uniform`."""
    try:
        distribution.from_uniform(np.full((2, distribution.uniforms), 0.5))
    except InputError:
        return False
    return True


def map_normals(distribution: Distribution, z: Array) -> Points:
    """The draws that standard normal numbers `(n, uniforms)` map to.

    The general way is `from_uniform(Φ(z))`, but Φ(z) rounds to 1 from z = 8.3. So a distribution
    that has a more precise way into its upper tail uses that.
    """
    if isinstance(distribution, Product):
        factors, shares = distribution.factors, _shares(distribution, z)
        return dict(zip(factors, map(map_normals, factors.values(), shares), strict=True))
    if isinstance(distribution, CorrelatedScores):
        return distribution.laid_out(map_normals(distribution.independent, z @ distribution.root.T))
    if isinstance(distribution, BoxMuller):
        return z[:, 0]
    if isinstance(distribution, Normal):
        directions, variances, _ = np.linalg.svd(distribution.source.cov, hermitian=True)
        return distribution.source.mean + (z * np.sqrt(variances)) @ directions.T
    if isinstance(distribution, Circular | Stable):
        return map_uniforms(distribution, ndtr(z))
    if isinstance(distribution, Univariate) and distribution.space.continuous:
        _, inverse_cdf, _, inverse_survival = tail_functions(distribution)
        z = z.reshape(len(z), *distribution.space.shape)
        if (family := distribution.family) and family.name == "norm":
            return family.loc + family.scale * z
        tail = np.maximum(ndtr(-np.abs(z)), 1e-300)
        return np.where(z > 0, inverse_survival(tail), inverse_cdf(tail))
    if isinstance(distribution, Univariate) and (table := _steps(distribution)):
        lowest, steps = table
        counts = np.column_stack(list(map(np.searchsorted, steps, z.T)))
        shape, dtype = distribution.space.shape, distribution.space.dtype
        return (lowest + counts.reshape(len(z), *shape)).astype(dtype)
    return map_uniforms(distribution, ndtr(z))


def _shares(product: Product, z: Array) -> list[Array]:
    """The columns that each factor takes."""
    return np.split(z, np.cumsum([f.uniforms for f in product.factors.values()])[:-1], axis=1)


def marginal_scores(distribution: Distribution, z: Array) -> Array:
    """The normal scores that `map_normals` turns into each entry: z, unless they are correlated."""
    if isinstance(distribution, Product):
        factors = distribution.factors.values()
        return np.hstack(list(map(marginal_scores, factors, _shares(distribution, z))))
    return z @ distribution.root.T if isinstance(distribution, CorrelatedScores) else z


@functools.lru_cache(maxsize=64)
def _steps(distribution: Univariate) -> tuple[Array, Array] | None:
    """The least values, and the normal numbers `(coordinates, k)` at which the draws step up.

    SciPy's discrete quantile functions are slow, and fail far into a tail. The result is None if
    the table would be too large.
    """
    cdf, _, survival, _ = tail_functions(distribution)
    lowest = np.broadcast_to(distribution.source.support()[0], distribution.space.shape)
    if not np.isfinite(lowest).all():
        return None
    # Where SciPy has no formula, it sums the masses afresh for each value.
    for size in (2, 32, 512, 4096):
        if size * lowest.size <= _MOST_STEPS and np.all(survival(lowest + size - 1) < 1e-300):
            values = np.add.outer(np.arange(size - 1), lowest)
            below, above = cdf(values), np.maximum(survival(values), 0)
            steps = np.where(below < 0.5, ndtri(below), -ndtri(above))
            return lowest, steps.reshape(size - 1, -1).T
    return None


def normal_reach(distribution: Distribution) -> tuple[Array, Array]:
    """For each of the `marginal_scores`, the range in which `map_normals` is precise."""
    if isinstance(distribution, CorrelatedScores):
        distribution = distribution.independent
    if isinstance(distribution, Product):
        low, high = zip(*map(normal_reach, distribution.factors.values()), strict=True)
        return np.concatenate(low), np.concatenate(high)
    reach = (-37.0, 7.7)
    if isinstance(distribution, BoxMuller | Normal):
        reach = (-np.inf, np.inf)
    elif isinstance(distribution, Univariate) and distribution.space.continuous:
        # Without a formula of its own, SciPy inverts the survival function through 1 - q.
        _, _, _, inverse_survival = tail_functions(distribution)
        near, far = inverse_survival(1e-18), inverse_survival(1e-19)
        bounded = np.isfinite(distribution.source.support()[1])
        if np.all(bounded | ((near < far) & np.isfinite(far))):
            reach = (-37.0, 37.0)
    elif isinstance(distribution, Univariate) and (table := _steps(distribution)):
        # A survival function that is found as 1 - CDF ends in rounding error, near z = 8.
        last = np.where(np.isfinite(table[1]), table[1], 0).max(axis=1)
        reach = (-37.0, 37.0 if np.all((last > 9) | (last < 7)) else 7.7)
    elif isinstance(distribution, InverseCdf) and distribution.quantile is None:
        reach = (-5.8, 5.8)
    return np.full(distribution.uniforms, reach[0]), np.full(distribution.uniforms, reach[1])
