"""A change of single coordinates that takes the skew and the tails out of their marginals.

With v = (x - centre) / scale, z = centre + scale · sign(v) ((1 + |v|)^λ - 1) / λ: Yeo and
Johnson's (2000) transformation, with a power of its own on each side. A power of 1 changes nothing,
and one of ½ makes an exponential tail, such as that of the log of a scale, Gaussian.
"""

import attrs
import numpy as np

from mcframe.core.types import Array
from mcframe.transforms.inversion import QuickInverse
from mcframe.transforms.transform import Image

_POWERS = np.array([1.0, 0.01, 0.15, 0.3, 0.45, 0.6, 0.8, 1.25, 1.5, 2.0])
_FEW = 3  # coordinates
_EVIDENCE = 6.0  # the gain in log likelihood, over all effective draws, that a change must show
_WORTHWHILE = 0.003  # the least gain for each draw


@attrs.frozen(eq=False)
class Marginal(QuickInverse):
    """A centre, a scale and a pair of powers for each of the coordinates in `columns`."""

    columns: Array
    centre: Array
    scale: Array
    below: Array
    above: Array

    def forward(self, z: Array) -> Image:
        v = (z[:, self.columns] - self.centre) / self.scale
        power = np.where(v < 0, self.below, self.above)
        rise = power * np.abs(v)
        size, x = np.log1p(rise) / power, z.copy()
        x[:, self.columns] = self.centre + np.copysign(self.scale * np.expm1(size), v)
        log_slopes = (1 - power) * size

        def pull_back(gradient: Array) -> Array:
            own = (1 - power) / np.copysign(self.scale * (1 + rise), v)
            result = gradient.copy()
            result[:, self.columns] = gradient[:, self.columns] * np.exp(log_slopes) + own
            return result

        return x, np.add.reduce(log_slopes, axis=1), pull_back

    def inverse_and_jacobian(self, x: Array) -> tuple[Array, Array]:
        v = (x[:, self.columns] - self.centre) / self.scale
        power, size, z = np.where(v < 0, self.below, self.above), np.log1p(np.abs(v)), x.copy()
        z[:, self.columns] = self.centre + np.copysign(
            self.scale * np.expm1(power * size) / power, v
        )
        return z, np.vecdot(1 - power, size)


def fit_marginal(x: Array, effective: float, allowed: Array, few: int = _FEW) -> Marginal | None:
    """The likeliest map of the `allowed` coordinates of draws `(n, d)`, if any needs one."""
    columns = np.flatnonzero(allowed)
    low, centre, high = np.quantile(x[:, columns], [0.16, 0.5, 0.84], axis=0)
    scale = (high - low) / 2
    if not len(columns) or not np.all(scale > 0):
        return None
    v = (x[:, columns] - centre) / scale
    size = np.log1p(np.abs(v))
    sides = np.array([v < 0, v >= 0]) / len(x)
    first, second = np.empty((2, 2, len(_POWERS), len(columns)))
    for index, power in enumerate(_POWERS):
        z = np.expm1(power * size) / power
        first[:, index], second[:, index] = np.einsum("snd,knd->ksd", sides, np.array([z, z * z]))
    log_jacobian = (_POWERS[:, None] - 1) * np.einsum("snd,nd->sd", sides, size)[:, None]
    variance = second[0][:, None] + second[1] - (first[1] - first[0][:, None]) ** 2
    with np.errstate(all="ignore"):
        fit = log_jacobian[0][:, None] + log_jacobian[1] - np.log(variance) / 2
        fit = np.where(np.isnan(fit), -np.inf, fit).reshape(-1, len(columns))
        needed = fit.max(axis=0) - fit[0] > max(_WORTHWHILE, _EVIDENCE / effective)
    if not needed.any():
        return None
    # A power above 1 lightens a tail on the evidence of the bulk, and chains stick if it is wrong.
    # It is worth the risk only where the waste of tails that are too heavy would multiply: in
    # more than a `few` coordinates.
    if needed.sum() <= few:
        fit[(np.maximum.outer(_POWERS, _POWERS) > 1).ravel()] = -np.inf
    below, above = np.divmod(fit.argmax(axis=0)[needed], len(_POWERS))
    return Marginal(columns[needed], centre[needed], scale[needed], _POWERS[below], _POWERS[above])
