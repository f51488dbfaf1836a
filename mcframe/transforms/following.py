"""The map that makes some coordinates follow another along a measured path."""

import attrs
import numpy as np

from mcframe.core.types import Array
from mcframe.transforms.transform import Image, Transform


@attrs.frozen(eq=False)
class Following(Transform):
    """x = z + m(h) in the k `followers`, where h is the coordinate `column`.

    Attributes:
        levels: Rising values of h. m is linear between them, and goes on so beyond the ends.
        means: m at each of them, `(levels, k)`.
    """

    column: int
    followers: Array
    levels: Array
    means: Array

    def forward(self, z: Array) -> Image:
        (shifts, slopes), x = self._path(z), z.copy()
        x[:, self.followers] += shifts

        def pull_back(gradient: Array) -> Array:
            result = gradient.copy()
            result[:, self.column] += np.vecdot(gradient[:, self.followers], slopes)
            return result

        return x, np.zeros(len(z)), pull_back

    def inverse(self, x: Array) -> Array:
        z = x.copy()
        z[:, self.followers] -= self._path(x)[0]
        return z

    def _path(self, x: Array) -> tuple[Array, Array]:
        h = x[:, self.column]
        piece = self.levels[1:-1].searchsorted(h)
        slopes = (np.diff(self.means, axis=0) / np.diff(self.levels)[:, None])[piece]
        return self.means[piece] + slopes * (h - self.levels[piece])[:, None], slopes
