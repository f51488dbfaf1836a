"""Choosing where to cut each circle open.

An angle's map is one to one, so any cut gives the right answer. But a cut through a peak makes two
far-apart peaks of it, so whoever has points of the target asks `centred` for a better one, keeps
that space with the run, and gives it to `view_for`.
"""

import numpy as np

from mcframe.core import points
from mcframe.core.types import Array, Points
from mcframe.evaluation.views import View
from mcframe.spaces import Periodic, Space
from mcframe.spaces.periodic import Turned, wrapped
from mcframe.spaces.variables import angles_in, batch_of, with_variables

_CUTS = 32  # tried round the circle
_SCAN = 16  # values of each angle in a first guess
_POINTS = 512  # enough to judge them by
# A new cut costs a new tuning. It must halve the variance of the unconstrained coordinate, which
# is 1 for a uniform angle; and below this variance the old map is as good as linear anyway.
_GAIN, _LINEAR = 2.0, 0.01


def centred(space: Space, x: Points, weights: Array | None = None) -> Space:
    """The space whose angles are cut where the points `x` are least spread by the map.

    It is `space` itself if that has no angles, or if its own cuts will do.
    """
    if not (angles := angles_in(space)):
        return space
    n = points.count(x)
    shares = np.cumsum(np.ones(n) if weights is None else weights)
    size = min(n, _POINTS)
    rows = shares.searchsorted((np.arange(size) + 0.5) / size * shares[-1])
    turned, worthwhile = {}, False
    for name, part in angles.items():
        values = points.by_name(x)[name][rows]
        turned[name], least = _best_cut(part, values)
        now = part.unconstrain(values).var(axis=0)
        worthwhile |= bool(np.any(now > _GAIN * least + _LINEAR))
    return with_variables(space, turned) if worthwhile else space


def scanned(view: View, x: Points) -> Space:
    """A first guess, for when the points `x` are only starts. `view` is in its own coordinates.

    From the best start, each angle in turn goes round its circle, and is cut opposite its best
    value. That is cheap beside a search among the 2ᵏ pieces of a peak that k cuts pass through.
    """
    if not (angles := angles_in(view.space)):
        return view.space
    with view.probing():
        best = points.take(x, np.full(_SCAN, view.log_density(x).argmax()))
        arrays = dict(points.by_name(best))  # copies, which are written to
        for name, part in angles.items():
            values = points.rows(arrays[name])
            arrays[name] = values.reshape(_SCAN, *part.shape)
            ends = (np.broadcast_to(end, part.shape).flat for end in (part.low, part.high))
            for entry, (low, high) in enumerate(zip(*ends, strict=True)):
                turns = values[0, entry] + (high - low) * np.arange(_SCAN) / _SCAN
                values[:, entry] = wrapped(turns, low, high)
                heights = view.log_density(batch_of(view.space, arrays))
                values[:, entry] = values[heights.argmax(), entry]
    turned = {name: _about(part, arrays[name][0]) for name, part in angles.items()}
    return with_variables(view.space, turned)


def _about(part: Periodic, centre: Array) -> Turned:
    return Turned(part.low, part.high, part.shape, centre=np.array(centre))


def _best_cut(part: Periodic, x: Array) -> tuple[Turned, Array]:
    """The turned space, and the variance of each unconstrained coordinate in it."""
    period = np.broadcast_to(part.high - part.low, part.shape)
    centres = wrapped(
        x[0] + np.multiply.outer(np.arange(_CUTS) / _CUTS, period), part.low, part.high
    )
    variances = np.array([_about(part, centre).unconstrain(x).var(axis=0) for centre in centres])
    best = variances.argmin(axis=0).reshape(1, *part.shape)
    return _about(part, np.take_along_axis(centres, best, axis=0)[0]), variances.min(axis=0)
