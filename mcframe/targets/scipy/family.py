"""A frozen SciPy distribution taken apart, to spare the checks that it repeats at every call."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from mcframe.core.types import Array

# d log p / dz in the standard form, for the families that are common as priors.
_SCORES: dict[str, Callable[..., Any]] = {
    "norm": lambda z: -z,
    "halfnorm": lambda z: -z,
    "truncnorm": lambda z, a, b: -z,
    "uniform": np.zeros_like,
    "expon": lambda z: np.full_like(z, -1),
    "laplace": lambda z: -np.sign(z),
    "cauchy": lambda z: -2 * z / (1 + z * z),
    "halfcauchy": lambda z: -2 * z / (1 + z * z),
    "t": lambda z, df: -(1 + 1 / df) * z / (1 + z * z / df),
    "gamma": lambda z, a: (a - 1) / z - 1,
    "invgamma": lambda z, a: (1 / z - a - 1) / z,
    "beta": lambda z, a, b: (a - 1) / z - (b - 1) / (1 - z),
    "lognorm": lambda z, s: -(1 + np.log(z) / s**2) / z,
    "loguniform": lambda z, a, b: -1 / z,
    "vonmises": lambda z, kappa: -kappa * np.sin(z),
}
# The generator's methods for the families that cost so little to draw that SciPy's checks show.
_QUICK_DRAWS = {"norm": "standard_normal", "uniform": "random", "expon": "standard_exponential"}


@attrs.frozen(eq=False)
class Family:
    """A continuous family with its parameters: x = loc + scale z, with z from `low` to `high`."""

    dist: Any
    shapes: tuple[Array, ...]
    loc: Array
    scale: Array
    low: Array
    high: Array

    @classmethod
    def of(cls, source: Any) -> "Family | None":
        """None unless `source.logpdf` is SciPy's own, which only shifts, scales and checks."""
        from scipy.stats import rv_continuous

        dist = getattr(source, "dist", None)
        if not isinstance(dist, rv_continuous) or not all(
            getattr(each.logpdf, "__module__", None) == rv_continuous.__module__
            for each in (source, dist)
        ):
            return None
        names = [*(dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
        given = {"loc": 0, "scale": 1} | dict(zip(names, source.args, strict=False)) | source.kwds
        *shapes, loc, scale = (np.asarray(given[name]) for name in names)
        return cls(dist, tuple(shapes), loc, scale, *dist.support(*shapes))

    @property
    def name(self) -> str | None:
        """SciPy's name for it; None for a user's subclass, whatever that is called."""
        return self.dist.name if type(self.dist).__module__.startswith("scipy.") else None

    def draws(self, rng: Any, size: tuple[int, ...]) -> Array | None:
        """`rvs(size)`, to the bit. None unless there is a quicker way."""
        if self.name not in _QUICK_DRAWS or not isinstance(rng, np.random.Generator):
            return None
        x: Array = getattr(rng, _QUICK_DRAWS[self.name])(size)
        if (self.scale != 1).any():
            x *= self.scale
        if self.loc.any():
            x += self.loc
        return x

    def log_terms(self, x: Array) -> Array | None:
        """`logpdf(x)`, to the bit. None unless all of `x` is strictly inside the support."""
        z = np.asarray((x - self.loc) / self.scale)
        if z.dtype != np.float64 or not z.size or not ((z > self.low) & (z < self.high)).all():
            return None
        shapes = (np.full(z.shape, each).ravel() for each in self.shapes)
        # This is the method that SciPy documents for a family to define, with its flat arguments.
        terms = self.dist._logpdf(z.ravel(), *shapes)  # noqa: SLF001
        if np.size(terms) != z.size:
            terms = np.full(z.size, terms)
        return np.asarray(np.reshape(terms, z.shape) - np.log(self.scale))

    def slopes(self, x: Array) -> Array | None:
        """The derivative of `log_terms`, where its formula is known here."""
        if (score := _SCORES.get(self.name or "")) is None:
            return None
        return np.asarray(score((x - self.loc) / self.scale, *self.shapes) / self.scale)
