"""The CDF of a density of one variable, by adaptive quadrature."""

import math

import attrs
import numpy as np

from mcframe.core.errors import InputError
from mcframe.core.types import Array
from mcframe.distributions.numerics.mass_search import OnLine, scan

_ABSCISSAE, _WEIGHTS = np.polynomial.legendre.leggauss(7)
_TOLERANCE = 1e-13  # of the whole mass, in one cell
_ROUNDS, _MOST_CELLS = 64, 100_000


def _integrals(log_density: OnLine, shift: float, left: Array, right: Array) -> Array:
    half = (right - left) / 2
    x = (left + half)[:, None] + half[:, None] * _ABSCISSAE
    result: Array = np.exp(log_density(x.ravel()) - shift).reshape(x.shape) @ _WEIGHTS * half
    return result


@attrs.frozen(eq=False)
class Integrated:
    """A log density, with the share of its mass below each of some nodes."""

    log_density: OnLine
    log_normalizer: float
    nodes: Array
    below: Array

    def pdf(self, x: Array) -> Array:
        """The normalised density."""
        result: Array = np.exp(self.log_density(x) - self.log_normalizer)
        return result

    def cdf(self, x: Array) -> Array:
        """The share of the mass below `x`."""
        x = np.clip(x, self.nodes[0], self.nodes[-1])
        cell = np.minimum(np.searchsorted(self.nodes, x, side="right"), len(self.nodes) - 1) - 1
        part = _integrals(self.log_density, self.log_normalizer, self.nodes[cell], x)
        result: Array = np.minimum(self.below[cell] + part, self.below[cell + 1])
        return result


def _noise(log_density: OnLine, left: float, right: float) -> float:
    """A bound on the rounding error of the log density, from its roughness between two points."""
    h = log_density(left + (right - left) * np.linspace(0.4, 0.45, 64))
    roughness = np.quantile(np.abs(np.diff(h, 5)), 0.8) + 16 * np.spacing(1 + np.abs(h).max())
    return float(roughness) if roughness < 1e-3 else 1e-14


def _too_rough(near: float) -> InputError:
    return InputError(
        f"The density cannot be integrated near {near:.6g}: it is too narrow for a float, noisy, "
        "or oscillates without end. Rescale the variable, or use Rejection."
    )


def integrate(log_density: OnLine, low: float, high: float) -> Integrated:
    """Gauss-Legendre quadrature, halving each cell until its halves agree with it."""
    x, h = scan(log_density, low, high, 100)
    log_masses = h[:-1] + np.log(np.diff(x))
    if not np.any(log_masses > -np.inf):
        raise _too_rough(x[-1])
    heaviest = int(np.argmax(log_masses))
    shift, noise = float(log_masses[heaviest]), _noise(log_density, *x[heaviest : heaviest + 2])
    left, right = x[:-1], x[1:]
    whole = _integrals(log_density, shift, left, right)
    starts, masses, settled = [], [], 0.0
    for _ in range(_ROUNDS):
        middle = left + (right - left) / 2
        lower = _integrals(log_density, shift, left, middle)
        upper = _integrals(log_density, shift, middle, right)
        both = lower + upper
        rough = np.abs(both - whole) > _TOLERANCE * (settled + both.sum()) + noise * both
        rough &= right - left > 64 * np.spacing(np.abs(middle))
        starts.append(left[~rough])
        masses.append(both[~rough])
        settled += masses[-1].sum()
        left = np.concatenate([left[rough], middle[rough]])
        right = np.concatenate([middle[rough], right[rough]])
        whole = np.concatenate([lower[rough], upper[rough]])
        if not 0 < len(left) <= _MOST_CELLS:
            break
    if len(left) > _MOST_CELLS or not 0 < settled < math.inf:
        raise _too_rough(left[np.argmax(whole)] if len(left) else x[heaviest])
    nodes = np.concatenate([*starts, left])
    order = np.argsort(nodes)
    below = np.concatenate([[0], np.cumsum(np.concatenate([*masses, whole])[order])])
    return Integrated(
        log_density, shift + math.log(below[-1]), np.append(nodes[order], x[-1]), below / below[-1]
    )
