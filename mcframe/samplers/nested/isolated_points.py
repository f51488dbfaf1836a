"""Points that stand far from any higher one, and so may each lie on a peak of its own.

This is nearest-better clustering (Preuss 2010), and it costs no evaluation.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from mcframe.core.types import Array
from mcframe.samplers.nested.model import Cloud

_KEPT = 64
_BLOCK = 256  # points whose distances are held at once


class IsolatedPoint(NamedTuple):
    """A point, and its distance from the nearest higher one as a multiple of the usual distance."""

    remoteness: float
    z: Array


def isolated_points(
    cloud: Cloud, compared: int, most: int, earlier: tuple[IsolatedPoint, ...] = ()
) -> tuple[IsolatedPoint, ...]:
    """The `earlier` isolated points and up to `most` new ones, the remotest first.

    The new ones are chosen among the `compared` points of highest likelihood.
    """
    rows = np.argsort(-cloud.likelihood)[:compared]
    z = cloud.z[rows[cloud.likelihood[rows] > -np.inf]]
    if len(z) <= most:
        return earlier
    scaled = (z - z.mean(axis=0)) / (z.std(axis=0) + np.finfo(float).eps)
    gaps = np.zeros(len(z))
    for start in range(1, len(z), _BLOCK):
        distances = cdist(scaled[start : start + _BLOCK], scaled[: start + _BLOCK])
        higher = np.tri(len(distances), distances.shape[1], start - 1, dtype=bool)
        gaps[start : start + _BLOCK] = distances.min(axis=1, where=higher, initial=np.inf)
    gaps[0] = gaps.max()
    gaps /= np.median(gaps) + np.finfo(float).eps
    new = [IsolatedPoint(float(gaps[row]), z[row].copy()) for row in np.argsort(-gaps)[:most]]
    distinct = {each.z.tobytes(): each for each in (*new, *earlier)}.values()
    return tuple(sorted(distinct, key=lambda each: -each.remoteness)[:_KEPT])
