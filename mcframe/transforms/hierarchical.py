"""The map that takes a funnel out of a hierarchical model.

Given a scale parameter, its effects are nearly Gaussian, with precision a + bw and mean
(m₀ + w m₁) / (a + bw). Here w is a power of the scale, a and m₀ come from the likelihood, and b and
m₁ from the effects' prior. Standardising by those is the non-centred form where w is large, and
the centred one where it is small, for each effect as its own data ask (compare Kleppe 2019, and
Gorinova, Moore and Hoffman 2020).
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import attrs
import numpy as np
from scipy.special import expit

from mcframe.core.types import Array
from mcframe.statistics import covariance_factors as roots
from mcframe.transforms.transform import Image, Transform

_PLAIN_POWERS = np.array([0.5, 0, 1])


def _saturating(h: Array, centre: float, width: float) -> tuple[Array, Array]:
    value = np.tanh((h - centre) / width)
    return value, (1 - value**2) / width


# From a scale's coordinate h to its logarithm, and the derivative of that.
LINKS: dict[str, Callable[[Array, float, float], tuple[Array, Any]]] = {
    "log": lambda h, centre, width: (h, 1.0),
    "logit": lambda h, centre, width: (-np.logaddexp(0, -h), expit(-h)),
    "plain": lambda h, centre, width: (np.log(np.abs(h)), 1 / h),
    # Where no exact law is found, nothing is assumed of the scale beyond the draws.
    "saturating": _saturating,
}


@attrs.frozen(eq=False)
class Scale:
    """The weight w = (s / s₀)^exponent of a scale s, which is 1 where its coordinate is `centre`.

    Attributes:
        column: Its coordinate.
        link: A key of `LINKS`: how the coordinate stands for the scale.
        width: That of the saturating link.
    """

    column: int
    link: str
    exponent: float
    centre: float
    width: float

    @property
    def exact(self) -> bool:
        """Whether the precision was found to be linear in the weight, to within rounding."""
        return self.link != "saturating"

    def weight(self, h: Array) -> tuple[Array, Any]:
        """w, and d log w / dh."""
        value, slope = LINKS[self.link](h, self.centre, self.width)
        return np.exp(self.exponent * (value - self._origin)), self.exponent * slope

    @cached_property
    def _origin(self) -> float:
        return float(LINKS[self.link](np.array(self.centre), self.centre, self.width)[0])


@attrs.frozen(eq=False)
class Hierarchical(Transform):
    """Effects u = (m₀ + w m₁ + √w m₂) / (a + bw) + z / √(a + bw); the other coordinates stay.

    Attributes:
        effects: The k coordinates that change. They are u, or with a basis `centre + u @ basis`.
        parents: Those on which the means depend, such as a population mean.
        intercepts: `(2, k)`: m₀ and m₁ are `intercepts + parents @ slopes`.
        slopes: `(2, parents, k)`.
        bend: m₂, which is not 0 where the scale multiplies the effects in the likelihood.
    """

    scale: Scale
    effects: Array
    a: Array
    b: Array
    parents: Array
    intercepts: Array
    slopes: Array
    bend: Array | None = None
    basis: Array | None = None
    centre: Array | float = 0.0

    def forward(self, z: Array) -> Image:
        effects, basis = self._effects, self.basis
        weight, slope, given, variance, mean = self._conditional(z)
        sd, x = np.sqrt(variance), z.copy()
        u = mean + sd * z[:, effects]
        x[:, effects] = u if basis is None else self.centre + u @ basis

        def pull_back(gradient: Array) -> Array:
            by_u = gradient[:, effects] if basis is None else gradient[:, effects] @ basis.T
            by_total, result = by_u * variance, gradient.copy()
            result[:, effects] = by_u * sd
            by_given, count = by_total @ self._coefficients.T, len(self.parents)
            result[:, self._parents] += (
                by_given[:, :count] + weight * by_given[:, count : 2 * count]
            )
            by_precision = (by_total * (u + mean) + variance) @ self._half_b
            by_log_w = (by_given * given) @ self._powers - weight[:, 0] * by_precision
            result[:, self.scale.column] += slope * by_log_w
            return result

        return x, np.log(sd) @ self._ones + self._log_determinant, pull_back

    def inverse(self, x: Array) -> Array:
        *_, variance, mean = self._conditional(x)
        u, z = x[:, self.effects], x.copy()
        u = u if self.basis is None else (u - self.centre) @ self._inverse_basis
        z[:, self.effects] = (u - mean) / np.sqrt(variance)
        return z

    def _conditional(self, x: Array) -> tuple[Array, Any, Array, Array, Array]:
        """w, the slope of its log, the terms that the means are linear in, the variance, the mean.

        The terms are the parents, w times those, √w, 1 and w. Two products then do the work.
        """
        w, slope = self.scale.weight(x[:, self.scale.column])
        w, parents = w[:, None], x[:, self._parents]
        given = np.concatenate([parents, w * parents, w**_PLAIN_POWERS], axis=1)
        variance = 1 / (given[:, -2:] @ self._precisions)
        return w, slope, given, variance, (given @ self._coefficients) * variance

    @cached_property
    def _coefficients(self) -> Array:
        bend = np.zeros(len(self.a)) if self.bend is None else self.bend
        return np.vstack([*self.slopes, bend, self.intercepts])

    @cached_property
    def _powers(self) -> Array:
        """That of w in each term."""
        return np.append(np.repeat([0, 1], len(self.parents)), _PLAIN_POWERS)

    @cached_property
    def _precisions(self) -> Array:
        return np.array([self.a, self.b])

    @cached_property
    def _inverse_basis(self) -> Array:
        assert self.basis is not None
        return roots.invert(self.basis.T).T

    @cached_property
    def _effects(self) -> Array | slice:
        return _as_slice(self.effects)

    @cached_property
    def _parents(self) -> Array | slice:
        return _as_slice(self.parents)

    @cached_property
    def _half_b(self) -> Array:
        return self.b / 2

    @cached_property
    def _ones(self) -> Array:
        return np.ones(len(self.b))

    @cached_property
    def _log_determinant(self) -> float:
        return 0.0 if self.basis is None else roots.log_det(self.basis)


def _as_slice(columns: Array) -> Array | slice:
    """A slice where possible, which is several times quicker to index with."""
    consecutive = len(columns) and np.all(np.diff(columns) == 1)
    return slice(int(columns[0]), int(columns[-1]) + 1) if consecutive else columns
