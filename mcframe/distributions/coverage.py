"""Whether a distribution can stand in for a target, as a proposal or an envelope."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.special import logsumexp

from mcframe.core import points
from mcframe.core.errors import InputError
from mcframe.core.target import Distribution, Target
from mcframe.core.types import Points
from mcframe.evaluation.capabilities import capabilities_of
from mcframe.evaluation.evaluator import Evaluator
from mcframe.spaces import Space
from mcframe.spaces.bounds import bounds_of
from mcframe.spaces.variables import as_batch, batch_of, variables_of

_NEGLIGIBLE = 1e-3  # the share of a target that may lie where no draw can fall
_PROBES = 256


def checked_draws(rng: Generator, distribution: Distribution, n: int) -> Points:
    """`n` draws, laid out as the distribution's space says."""
    name = f"{type(distribution).__name__}.draw"
    return as_batch(distribution.space, distribution.draw(rng, n), n, name)


def require_same_points(target: Target, other: Distribution, role: str) -> None:
    """Refuse a target and a distribution whose densities cannot be divided one by the other."""
    for each, name in ((target, "target"), (other, role)):
        if not capabilities_of(each).has_density:
            raise InputError(
                f"The {name}, {type(each).__name__}, has no density. Define log_density(x)."
            )
    if _layout(target.space) != _layout(other.space):
        raise InputError(
            f"The target is on {target.space!r}, and the {role} on {other.space!r}. They need the "
            "same names and shapes, and each variable continuous in both or discrete in both."
        )


def _layout(space: Space) -> Any:
    """What two spaces must share for their densities to be taken with respect to one measure."""
    parts = variables_of(space).items()
    return batch_of(space, {name: (tuple(p.shape), p.continuous, p.dimension) for name, p in parts})


def _mirrored(x: Points, target: Space, other: Space) -> Iterator[Points]:
    """Copies of `x` reflected in each bound of `other` that lies inside the space `target`.

    Each point is reflected in one of its entries.
    """
    rows = np.arange(points.count(x))
    for name, part in variables_of(other).items():
        sides = zip((-1, 1), bounds_of(part), bounds_of(variables_of(target)[name]), strict=True)
        for sign, edge, own in sides:
            if len(cutting := np.flatnonzero(sign * edge < sign * own)):
                flat = points.rows(np.array(points.by_name(x)[name]))
                columns = cutting[rows % len(cutting)]
                gap = 0 if part.continuous else sign
                flat[rows, columns] = 2 * edge.ravel()[columns] + gap - flat[rows, columns]
                yield batch_of(other, {**points.by_name(x), name: flat.reshape(-1, *part.shape)})


def uncovered(evaluator: Evaluator, other: Distribution) -> Points | None:
    """Points with target mass where `other` is never drawn, likeliest first; or None.

    Draws mirrored in a bound of `other` are an importance sample of what lies just beyond it.
    """
    # A generator of its own leaves the draws of a run the same with and without this test.
    x = checked_draws(np.random.default_rng(0), other, _PROBES)
    images = list(_mirrored(x, evaluator.space, other.space))
    if not images:
        return None
    log_q = Evaluator(other).log_density(x)
    log_q[log_q == -np.inf] = np.inf
    with evaluator.tally.probing():
        inside, *outside = (evaluator.log_density(each) - log_q for each in (x, *images))
    beyond = np.concatenate(outside)
    if beyond.max() == -np.inf or logsumexp(beyond) < logsumexp(inside) + np.log(_NEGLIGIBLE):
        return None
    order = np.argsort(-beyond)
    return points.take(points.concatenate(images), order[beyond[order] > -np.inf][:64])
