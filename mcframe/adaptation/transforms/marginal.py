"""A change of each coordinate that takes the skew and the tails out of its marginal.

With v = (x - centre) / scale, it is centre + scale · sign(v) ((1 + |v|)^λ - 1) / λ: Yeo and
Johnson's (2000) transformation, with a power of its own on each side. A power of 1 changes nothing,
and one of ½ makes an exponential tail, such as that of the log of a scale, Gaussian.
"""

import attrs
import numpy as np

from mcframe.core.types import Array

_POWERS = np.array([1.0, 0.01, 0.15, 0.3, 0.45, 0.6, 0.8, 1.25, 1.5, 2.0])
_FEW = 3  # warped coordinates
_EVIDENCE = 6.0  # the gain in log likelihood, over all effective draws, that a warp must show
_WORTHWHILE = 0.003  # the same for each draw


@attrs.frozen(eq=False)
class Warp:
    """One centre, scale and pair of powers for each coordinate."""

    centre: Array
    scale: Array
    below: Array
    above: Array

    def forward(self, x: Array) -> tuple[Array, Array]:
        """The warped points, and the log Jacobian."""
        v = (x - self.centre) / self.scale
        power, size = np.where(v < 0, self.below, self.above), np.log1p(np.abs(v))
        z = self.centre + np.copysign(self.scale * np.expm1(power * size) / power, v)
        return z, np.vecdot(power - 1, size)

    def backward(self, z: Array) -> tuple[Array, Array]:
        """The points that warp to `z`, and `forward`'s log Jacobian there."""
        v = (z - self.centre) / self.scale
        power = np.where(v < 0, self.below, self.above)
        size = np.log1p(power * np.abs(v)) / power
        return self.centre + np.copysign(self.scale * np.expm1(size), v), np.vecdot(power - 1, size)


def fit_warp(x: Array, effective: float, allowed: Array) -> Warp | None:
    """The likeliest warp of the `allowed` coordinates of draws `(n, d)`, if any needs one."""
    low, centre, high = np.quantile(x, [0.16, 0.5, 0.84], axis=0)
    scale = (high - low) / 2
    if not np.all(scale > 0):
        return None
    v = (x - centre) / scale
    size = np.log1p(np.abs(v))
    sides = np.array([v < 0, v >= 0]) / len(x)
    first, second = np.empty((2, 2, len(_POWERS), x.shape[1]))
    for index, power in enumerate(_POWERS):
        z = np.expm1(power * size) / power
        first[:, index], second[:, index] = np.einsum("snd,knd->ksd", sides, np.array([z, z * z]))
    log_jacobian = (_POWERS[:, None] - 1) * np.einsum("snd,nd->sd", sides, size)[:, None]
    variance = second[0][:, None] + second[1] - (first[1] - first[0][:, None]) ** 2
    with np.errstate(all="ignore"):
        fit = (log_jacobian[0][:, None] + log_jacobian[1] - np.log(variance) / 2).reshape(
            -1, x.shape[1]
        )
        fit = np.where(np.isnan(fit), -np.inf, fit)
        needed = allowed & (fit.max(axis=0) - fit[0] > max(_WORTHWHILE, _EVIDENCE / effective))
    if not needed.any():
        return None
    # A power above 1 lightens a tail on the evidence of the bulk, and chains stick if it is wrong.
    # It is worth the risk only where the waste of tails that are too heavy would multiply.
    if needed.sum() <= _FEW:
        fit[(np.maximum.outer(_POWERS, _POWERS) > 1).ravel()] = -np.inf
    below, above = np.divmod(np.where(needed, fit.argmax(axis=0), 0), len(_POWERS))
    return Warp(centre, scale, _POWERS[below], _POWERS[above])
