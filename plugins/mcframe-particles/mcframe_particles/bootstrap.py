"""The bootstrap filter (Gordon, Salmond and Smith 1993), for many parameters at once."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import attrs
import numpy as np
from numpy.random import Generator

import mcframe as mc
from mcframe_particles.batches import Array, Batch, count, rows_of

_AT_ONCE = 2**15  # particles, which stay in the processor's cache


class Step(NamedTuple):
    """The filters after one observation. The leading axes are `(n, particles)`.

    Attributes:
        states: The particles.
        weights: Theirs, with any sum.
        log_gain: The log of each filter's estimate of p(y_t | earlier observations), `(n,)`.
    """

    states: Array
    weights: Array
    log_gain: Array


@attrs.frozen(eq=False)
class Bootstrap:
    """A model with its data. `ParticleFilter` describes the fields."""

    initial: Callable[..., Any]
    transition: Callable[..., Any]
    log_observation: Callable[..., Any]
    data: Array

    def log_likelihood(self, rng: Generator, batch: Batch, particles: int) -> Array:
        """The log of an unbiased estimate (Del Moral 2004) at each point, `(n,)`."""
        total = np.zeros(count(batch))
        for rows in pieces(len(total), particles):
            for step in self.steps(rng, rows_of(batch, rows), particles, len(total[rows])):
                # A filter that has lost every particle stays at 0, whatever follows.
                np.add(total[rows], step.log_gain, out=total[rows], where=total[rows] > -np.inf)
        return total

    def steps(self, rng: Generator, batch: Batch, particles: int, n: int) -> Iterator[Step]:
        """Move, weigh and resample the particles of `n` filters, one observation at a time."""
        size, p = (n, particles), rows_of(batch, np.s_[:, None])
        is_missing = np.isnan(self.data.reshape(len(self.data), -1)).min(axis=1)
        x = _numbers(self.initial(rng, p, size), "initial")
        _require_shape(x, size + x.shape[2:], "initial")
        shape = x.shape
        for t, y in enumerate(self.data):
            if t:
                x = _numbers(self.transition(rng, p, x, t), "transition")
                _require_shape(x, shape, "transition")
            if is_missing[t]:
                yield Step(x, np.ones(size), np.zeros(n))
                continue
            log_weights = _numbers(self.log_observation(p, x, y, t), "log_observation")
            _require_shape(log_weights, size, "log_observation")
            weights, log_gain = _weights(log_weights)
            yield Step(x, weights, log_gain)
            x = resampled(rng, x, weights)


def pieces(n: int, particles: int) -> list[slice]:
    """The rows of `n` filters, cut so that the memory in use does not grow with `n`."""
    most = max(1, _AT_ONCE // particles)
    return [slice(start, min(n, start + most)) for start in range(0, n, most)]


def resampled(rng: Generator, states: Array, weights: Array) -> Array:
    """Each filter's particles by systematic resampling (Kitagawa 1996), with no search.

    Evenly spaced levels are laid on the cumulative weights, and each particle is copied once for
    each level that falls in its share.
    """
    n, particles = weights.shape
    ends = np.cumsum(weights, axis=1)
    ends /= ends[:, -1:]
    passed = np.zeros((n, particles + 1), np.intp)
    passed[:, 1:] = np.minimum(particles * ends + rng.random((n, 1)), particles)
    copies = (passed[:, 1:] - passed[:, :-1]).ravel()
    return states.reshape(-1, *states.shape[2:]).repeat(copies, axis=0).reshape(states.shape)


def _weights(log_weights: Array) -> tuple[Array, Array]:
    """The weights relative to each filter's largest, and the log of their true mean.

    Where that is not finite it is passed on, and the weights are made equal.
    """
    top = log_weights.max(axis=1).astype(float)
    if (sound := np.isfinite(top)).all():
        weights = np.exp(log_weights - top[:, None])
    else:
        weights = np.ones(log_weights.shape)
        weights[sound] = np.exp(log_weights[sound] - top[sound, None])
    return weights, top + np.log(weights.sum(axis=1) / weights.shape[1])


def _numbers(result: Any, name: str) -> Array:
    if (array := np.asarray(result)).dtype.kind not in "iuf" + "b" * (name != "log_observation"):
        raise mc.InputError(f"{name} must return an array of real numbers, not {result!r:.80}.")
    return array


def _require_shape(array: Array, shape: tuple[int, ...], name: str) -> None:
    if array.shape != shape:
        raise mc.InputError(
            f"{name} returned shape {array.shape}, and must return {shape}, whose first two axes "
            "are the parameter points and the particles. A parameter has the shape (points, 1, "
            "...), and a state that is a vector lies along the last axis."
        )
