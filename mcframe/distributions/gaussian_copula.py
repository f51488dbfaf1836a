"""Dependent variables with given marginals."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator
from scipy.linalg import solve_triangular
from scipy.special import ndtri

from mcframe.core import points
from mcframe.core.capabilities import Capabilities
from mcframe.core.errors import InputError
from mcframe.core.target import Distribution
from mcframe.core.types import Array, Points
from mcframe.distributions.from_uniform import CorrelatedScores, has_uniform_map, map_normals
from mcframe.distributions.numerics.truncation import tail_functions
from mcframe.distributions.uniforms import SMALLEST, as_uniforms
from mcframe.evaluation.capabilities import capabilities_of
from mcframe.inputs.labels import is_frame, is_series, positions_of
from mcframe.inputs.validation import as_count, as_generator
from mcframe.spaces import Integer, Interval, Named, Real, Space
from mcframe.spaces.bounds import bounds_of
from mcframe.targets.conversion import as_distribution
from mcframe.targets.product import Product
from mcframe.targets.scipy.adapter import Circular, Multivariate, Stable, Univariate

_ROUNDING = 1e-8  # in a correlation matrix
_FARTHEST, _HALVINGS = 37.0, 56  # normal scores, and the steps of a search for one


@attrs.frozen(eq=False)
class GaussianCopula(CorrelatedScores):
    """Variables with these marginals, whose normal scores Φ⁻¹(F(x)) are jointly normal.

    It has a density if all the marginals are continuous and have one. In reliability this is known
    as the Nataf model.

    Args:
        marginals: A dict of distributions by name, as for a prior. Or, for points that are arrays,
            a list of them, or one distribution with array parameters.
        correlation: That of the normal scores, and not of the variables. A matrix with a row for
            each coordinate that is not fixed; a DataFrame, which is matched by its labels; or one
            number for every pair. A rank correlation r corresponds to 2 sin(π r / 6).
    """

    marginals: Any
    correlation: Any

    def __attrs_post_init__(self) -> None:
        _ = self.space, self.root

    @cached_property
    def independent(self) -> Product:  # type: ignore[override]
        given = self.marginals
        if is_series(given):
            given = dict(given.items())
        elif isinstance(given, list | tuple):
            given = {f"x[{index}]": each for index, each in enumerate(given)}
        product = as_distribution(given if isinstance(given, Mapping) else {points.UNNAMED: given})
        assert isinstance(product, Product)
        for name, each in product.factors.items():
            _require_marginal(name, each)
        return product

    @cached_property
    def space(self) -> Space:  # type: ignore[override]
        parts = [each.space for each in self.independent.factors.values()]
        if isinstance(self.marginals, Mapping) or is_series(self.marginals):
            return self.independent.space
        if not isinstance(self.marginals, list | tuple):
            return parts[0]
        kinds = {(each.shape, each.continuous, each.dimension) for each in parts}
        if kinds not in ({((), True, 1)}, {((), False, 1)}):
            raise InputError(
                "A list of marginals makes one array, so each must be of one number, and all "
                "continuous or all discrete. Pass a dict of them by name."
            )
        low, high = np.transpose([bounds_of(each) for each in parts])
        if parts[0].continuous and np.isinf([low, high]).all():
            return Real(len(parts))
        return (Interval if parts[0].continuous else Integer)(low, high, len(parts))

    @cached_property
    def root(self) -> Array:  # type: ignore[override]
        labels = [
            label
            for name, each in self.independent.factors.items()
            for label in points.labels(name, each.space.shape)[: each.uniforms]
        ]
        matrix = _as_correlation(self.correlation, labels)
        if (least := np.linalg.eigvalsh(matrix)[0]) < _ROUNDING:
            raise InputError(
                f"GaussianCopula's correlation must be positive definite, and has the eigenvalue "
                f"{least:.3g}: the pairs contradict each other, or make one variable a function of "
                "the rest. Weaken them, or leave that variable out and compute it."
            )
        return np.linalg.cholesky(matrix)

    @property
    def normalized(self) -> bool:  # type: ignore[override]
        return self.independent.normalized

    @property
    def uniforms(self) -> int:
        return len(self.root)

    def draw(self, rng: Generator, n: int) -> Points:
        return map_normals(
            self, as_generator(rng).standard_normal((as_count(n, "n"), self.uniforms))
        )

    def from_uniform(self, u: Array) -> Points:
        u = as_uniforms(u, self.uniforms, "GaussianCopula")
        return map_normals(self, ndtri(np.clip(u, 1e-300, 1 - 2 * SMALLEST)))

    def laid_out(self, x: Points) -> Points:
        if isinstance(self.space, Named):
            return x
        parts = list(x.values())
        return np.column_stack(parts) if isinstance(self.marginals, list | tuple) else parts[0]

    def log_density(self, x: Points) -> Array:
        if not self._has_density:
            return super().log_density(x)
        factors = self.independent.factors
        if not isinstance(self.space, Named):
            is_list = isinstance(self.marginals, list | tuple)
            x = dict(zip(factors, np.transpose(x) if is_list else [x], strict=True))
        scores = np.concatenate(
            [_normal_scores(each, x[name]) for name, each in factors.items() if each.uniforms],
            axis=1,
        )
        white = solve_triangular(self.root, scores.T, lower=True, check_finite=False).T
        copula = (np.vecdot(scores, scores) - np.vecdot(white, white)) / 2
        return np.asarray(
            self.independent.log_density(x) + copula - np.log(self.root.diagonal()).sum()
        )

    def __mcframe_capabilities__(self) -> Capabilities:
        return Capabilities(has_density=self._has_density)

    @cached_property
    def _has_density(self) -> bool:
        free = [each for each in self.independent.factors.values() if each.uniforms]
        return all(each.space.continuous and capabilities_of(each).has_density for each in free)


def _require_marginal(name: str, marginal: Distribution) -> None:
    is_joint = isinstance(marginal, Multivariate | CorrelatedScores) or isinstance(
        marginal.space, Named
    )
    entries = 0 if is_joint else math.prod(marginal.space.shape)
    if is_joint or marginal.uniforms not in (0, entries) or not _has_quantiles(marginal):
        raise InputError(
            f"The marginal of {name} must have a quantile function for each of its entries, and "
            f"{marginal!r:.80} has none. Use a univariate SciPy distribution, or define "
            "from_uniform(u) so that each entry rises with its own u."
        )


def _has_quantiles(marginal: Distribution) -> bool:
    if not has_uniform_map(marginal):
        return False
    x = map_normals(marginal, np.repeat(np.linspace(-3, 3, 33)[:, None], marginal.uniforms, axis=1))
    return bool(np.all(x[1:] >= x[:-1]))


def _as_correlation(given: Any, labels: list[str]) -> Array:
    size = len(labels)
    if is_frame(given):
        for axis, own in enumerate(given.axes):
            given = given.take(positions_of(labels, own, "GaussianCopula's correlation"), axis=axis)
    try:
        matrix = np.array(given, dtype=float)
    except (TypeError, ValueError):
        matrix = np.array(np.nan)
    if not matrix.ndim:
        matrix = np.where(np.eye(size), 1.0, matrix)
    if not size or matrix.shape != (size, size) or not np.isfinite(matrix).all():
        raise InputError(
            f"GaussianCopula's correlation must be a number, or a {size} by {size} matrix of them "
            f"with a row for each coordinate that is not fixed, not {given!r:.80}."
        )
    if max(np.abs(matrix - matrix.T).max(), np.abs(np.diag(matrix) - 1).max()) > _ROUNDING:
        raise InputError(
            "GaussianCopula's correlation must be symmetric, with ones on its diagonal. If it is a "
            "covariance, divide each entry by the two standard deviations."
        )
    return np.asarray((matrix + matrix.T) / 2)


def _normal_scores(marginal: Distribution, x: Array) -> Array:
    """Φ⁻¹(F(x)), `(n, entries)`: by SciPy's tails, or else by inverting the quantile function."""
    if isinstance(marginal, Univariate) and not isinstance(marginal, Circular | Stable):
        cdf, _, survival, _ = tail_functions(marginal)
        below, above = cdf(x), survival(x)
        scores = np.where(below < above, ndtri(below), -ndtri(above))
        return points.rows(np.clip(scores, -_FARTHEST, _FARTHEST))
    scores, step = np.zeros((len(x), marginal.uniforms)), _FARTHEST
    for _ in range(_HALVINGS):
        step /= 2
        scores += np.where(points.rows(map_normals(marginal, scores) < x), step, -step)
    return scores
