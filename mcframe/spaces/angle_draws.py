"""The draws of an angle, laid out on the line so that any statistic of reals applies to them.

A trace names its angles in `info["periodic"]`, as `{name: (low, high)}`, so a store keeps them.
"""

from typing import Any, NamedTuple

import attrs
import numpy as np

from mcframe.core.errors import InputError
from mcframe.core.points import by_name, labels
from mcframe.core.trace import Trace, sources_of
from mcframe.core.types import Array, Quantity
from mcframe.spaces import Space
from mcframe.spaces.periodic import shortest, wrapped
from mcframe.spaces.variables import angles_in

PERIODIC = "periodic"


def with_angles(trace: Trace, space: Space) -> Trace:
    """A copy of `trace` whose `info` records the variables that are periodic in `space`."""
    ends = {name: (part.low, part.high) for name, part in angles_in(space).items()}
    return attrs.evolve(trace, info={**trace.info, PERIODIC: ends}) if ends else trace


def ends_of(trace: Trace, f: Quantity) -> tuple[Any, Any] | None:
    """The `(low, high)` of the angle, or the coordinate of one, that `f` names; otherwise None."""
    angles = trace.info.get(PERIODIC, {})
    name = trace.names[0] if f is None else f
    if not angles or not isinstance(name, str):
        return None
    if name in trace:
        return angles.get(name)  # type: ignore[no-any-return]
    variable = name.rpartition("[")[0]
    if variable not in angles:
        return None
    shape = by_name(sources_of(trace).draws)[variable].shape[2:]
    known = [label.replace(" ", "") for label in labels(variable, shape)]
    entry = known.index(name.replace(" ", ""))
    low, high = (np.broadcast_to(end, shape).flat[entry] for end in angles[variable])
    return low, high


def refuse_angle(trace: Trace, f: Quantity, user: str) -> None:
    """Raise an `InputError` if `f` names an angle, whose plain moments depend on its cut."""
    if ends_of(trace, f) is not None:
        raise InputError(
            f"{user} cannot take the angle {f or trace.names[0]!r}, as the result would depend on "
            "where its circle is cut. Pass functions that give its sine and cosine."
        )


class Circle(NamedTuple):
    """An angle's draws, seen from their circular mean.

    Attributes:
        centre: The circular mean: the direction of the mean of the unit vectors.
        offsets: Each draw's distance from it the short way round, `(chains, draws, ...)`.
        influence: Each draw's influence on it, sin(offset) / E cos(offset). Its mean is 0, and
            the error of that mean is the centre's.
        period: In the variable's units, as the others are.
    """

    centre: Array
    offsets: Array
    influence: Array
    period: Any


def circle_of(trace: Trace, f: Quantity, values: Array) -> Circle | None:
    """The circular mean of the `values` of `f` and their offsets, or None if it is no angle."""
    ends = ends_of(trace, f)
    if ends is None or not values.size:
        return None
    (low, high), log_weights = ends, trace.log_weights
    period, radius = high - low, (high - low) / (2 * np.pi)
    with np.errstate(all="ignore"):
        weights = (
            np.ones(trace.shape) if log_weights is None else np.exp(log_weights - log_weights.max())
        )
        # Measured from one of the draws, a narrow peak keeps its precision.
        origin = values[np.unravel_index(weights.argmax(), trace.shape)]
        radians = shortest(values - origin, period) / radius
        sin, cos = (np.tensordot(weights, each(radians), 2) for each in (np.sin, np.cos))
        centre = wrapped(origin + radius * np.arctan2(sin, cos), low, high)
        offsets = shortest(values - centre, period)
        length = np.hypot(sin, cos) / weights.sum()
        return Circle(centre, offsets, radius * np.sin(offsets / radius) / length, period)


def unwrapped(trace: Trace, f: Quantity) -> Array:
    """The values of `f`, with an angle's moved to within half a period of its circular mean."""
    values = trace.evaluate(f)
    circle = circle_of(trace, f, values)
    return values if circle is None else circle.centre + circle.offsets


def as_reals(trace: Trace) -> Trace:
    """The trace with each angle unwrapped and no longer periodic, so its parts share one cut."""
    if PERIODIC not in trace.info:
        return trace
    draws = {name: unwrapped(trace, name) for name in trace.names}
    return attrs.evolve(trace, draws=draws, info={**trace.info, PERIODIC: {}})
