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

from mcframe.adaptation.transforms.transform import Image, Transform
from mcframe.core.types import Array
from mcframe.statistics import covariance_factors as roots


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
        effects: The k coordinates that change. They are `centre + u * unit`, or with a matrix for
            `unit`, `centre + u @ unit`.
        parents: Those on which the means depend, such as a population mean.
        means: `(1 + parents, 2k)`: m₀ and m₁ are `[1, parents - origin] @ means`.
        bend: m₂, which is not 0 where the scale multiplies the effects in the likelihood.
    """

    scale: Scale
    effects: Array
    centre: Array
    unit: Array
    a: Array
    b: Array
    parents: Array
    origin: Array
    means: Array
    bend: Array | None = None

    def forward(self, z: Array) -> Image:
        effects, column, unit = self._effects, self.scale.column, self.unit
        w, slope, variance, m1, bent, mean = self._conditional(z)
        sd = np.sqrt(variance)
        noise, x = sd * z[:, effects], z.copy()
        u = mean + noise
        x[:, effects] = self.centre + (u * unit if unit.ndim == 1 else u @ unit)

        def pull_back(gradient: Array) -> Array:
            by_u = gradient[:, effects] * unit if unit.ndim == 1 else gradient[:, effects] @ unit.T
            by_m0, result = by_u * variance, gradient.copy()
            by_m1 = by_m0 * w
            result[:, effects] = by_u * sd
            if len(self.parents):
                result[:, self.parents] += np.concatenate([by_m0, by_m1], 1) @ self.means[1:].T
            by_w = np.vecdot(by_m1, m1 - self.b * (u - noise / 2)) - variance @ self.b * w[:, 0] / 2
            if bent is not None:
                by_w += np.vecdot(by_m0, bent) / 2
            result[:, column] += slope * by_w
            return result

        return Image(x, np.add.reduce(np.log(sd), axis=1) + self._log_determinant, pull_back)

    def inverse(self, x: Array) -> Array:
        _, _, variance, _, _, mean = self._conditional(x)
        offsets, z = x[:, self.effects] - self.centre, x.copy()
        u = offsets / self.unit if self.unit.ndim == 1 else offsets @ self._inverse_unit
        z[:, self.effects] = (u - mean) / np.sqrt(variance)
        return z

    def _conditional(self, x: Array) -> tuple[Array, Any, Array, Array, Array | None, Array]:
        """w, the slope of its log, the effects' variance, m₁, √w m₂, and their mean."""
        w, slope = self.scale.weight(x[:, self.scale.column])
        w, k = w[:, None], len(self.a)
        variance = 1 / (self.a + self.b * w)
        m = self.means[0] + (x[:, self.parents] - self.origin) @ self.means[1:]
        total, bent = m[:, :k] + w * m[:, k:], None
        if self.bend is not None:
            total += (bent := np.sqrt(w) * self.bend)
        return w, slope, variance, m[:, k:], bent, total * variance

    @cached_property
    def _effects(self) -> Array | slice:
        """A slice where possible, which is several times quicker."""
        first, last = int(self.effects[0]), int(self.effects[-1])
        return slice(first, last + 1) if np.all(np.diff(self.effects) == 1) else self.effects

    @cached_property
    def _inverse_unit(self) -> Array:
        return roots.invert(self.unit.T).T

    @cached_property
    def _log_determinant(self) -> float:
        return roots.log_det(self.unit)
