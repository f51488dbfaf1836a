"""The public filter: a state-space model with its data."""

import inspect
import numbers
import warnings
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

import mcframe as mc
from mcframe_particles import particle_count
from mcframe_particles.batches import Array, Batch, count, for_each_array, rows_of
from mcframe_particles.bootstrap import Bootstrap
from mcframe_particles.filtered import Filtered, filtered_at

_FOR_MEANS = 1024  # particles, with which a mean's bias of order 1 / N is well within its error
_FEWEST_EFFECTIVE = 10  # particles, with fewer than which it is not
_TOO_NOISY = 4  # a variance of the log estimate
_POOR_FIT = (
    "A bootstrap filter needs very many particles if an observation is an outlier, is very "
    "precise, or has many dimensions. Check the data and log_observation, or raise particles."
)


def _takes(*names: str) -> Callable[[Any, Any, Any], None]:
    def validate(owner: Any, field: Any, value: Any) -> None:
        try:
            inspect.signature(value).bind(*names)
        except ValueError:  # Some compiled functions do not show their signature.
            pass
        except TypeError:
            raise mc.InputError(
                f"ParticleFilter's {field.name} must be a function of ({', '.join(names)}), not "
                f"{inspect.signature(value) if callable(value) else repr(value)}."
            ) from None

    return validate


def _as_data(data: Any) -> Array:
    try:
        array = np.array(data)
    except ValueError:  # Its rows differ in length.
        array = np.empty(0)
    if array.dtype.kind not in "biuf" or not (array.ndim and array.size):
        raise mc.InputError(
            "ParticleFilter's data must be an array of numbers with a row for each time, and NaN "
            f"where one is missing, not {data!r:.80}."
        )
    if np.ma.is_masked(data):
        array = np.where(data.mask, np.nan, array)
    array.setflags(write=False)
    return array


def _is_count(owner: Any, field: Any, value: Any) -> None:
    is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not (value is None or (is_whole and int(value) >= 1)):
        raise mc.InputError(f"particles must be an integer of 1 or more, or None, not {value!r}.")


@attrs.frozen(eq=False)
class ParticleFilter:
    """A bootstrap particle filter, which runs for a batch of n parameter points at once.

    The states `x` have the shape `(n, particles, *state shape)`. The parameters `p` are laid out as
    the prior's points are, each with the shape `(n, 1, *its shape)`, so that they broadcast.

    Args:
        initial: `initial(rng, p, size)` draws the states at t = 0. `size` is `(n, particles)`.
        transition: `transition(rng, p, x, t)` draws the states at t, given those at t - 1.
        log_observation: `log_observation(p, x, y, t)` is the log density `(n, particles)` of the
            observation `y = data[t]`, given the states at t.
        data: A row for each time. A row that is all NaN is missing, and is skipped.
        particles: In each filter. By default `posterior` and `filter` choose the number.
    """

    initial: Callable[..., Any] = attrs.field(validator=_takes("rng", "p", "size"))
    transition: Callable[..., Any] = attrs.field(validator=_takes("rng", "p", "x", "t"))
    log_observation: Callable[..., Any] = attrs.field(validator=_takes("p", "x", "y", "t"))
    data: Array = attrs.field(converter=_as_data, repr=False)
    particles: int | None = attrs.field(default=None, kw_only=True, validator=_is_count)

    def posterior(self, prior: Any) -> mc.NoisyPosterior:
        """The posterior of the parameters, on which `mc.Sampler` runs particle MCMC.

        That is the particle marginal Metropolis-Hastings of Andrieu, Doucet and Holenstein (2010).
        If `particles` was not given, it is chosen by `tuned`.
        """
        chosen = self if self.particles else self.tuned(prior)
        return mc.NoisyPosterior(prior, chosen.log_likelihood, vectorized=True)

    def tuned(self, prior: Any, *, rng: Any = 0) -> "ParticleFilter":
        """A copy whose `particles` give the log estimate an sd of about 0.6 in the posterior.

        Short pilot chains find it. Their seed is fixed by default, so that a program which is run
        again chooses the same number, and can resume its store.
        """
        generator = np.random.default_rng(rng)
        particles, variance = particle_count.for_posterior(generator, self._model, prior)
        if variance > _TOO_NOISY:
            warnings.warn(
                f"With {particles:,} particles the log likelihood still has an sd of "
                f"{np.sqrt(variance):.2g}, so chains will be slow and may stick. {_POOR_FIT}",
                mc.ConvergenceWarning,
                stacklevel=2,
            )
        return attrs.evolve(self, particles=particles)

    def log_likelihood(self, rng: Generator, p: Batch) -> Array:
        """The log of an unbiased estimate of the likelihood at each point of a batch, `(n,)`."""
        if self.particles is None:
            raise mc.InputError(
                "The number of particles has not been chosen. Use the filter's posterior(prior) or "
                "tuned(prior), which choose it, or pass particles= to ParticleFilter."
            )
        return self._model.log_likelihood(rng, _checked(p), self.particles)

    def filter(self, p: Any = None, *, vectorized: bool = False, rng: Any = None) -> Filtered:
        """The filtered means and the likelihood at the parameters `p`, with their errors.

        Args:
            p: One point: a dict of values by name, or an array. None if there are no parameters.
            vectorized: Whether `p` is a batch of points instead.
            rng: A seed or a generator.
        """
        generator, model = np.random.default_rng(rng), self._model
        p = 0.0 if p is None else p
        batch = _checked(p if vectorized else for_each_array(lambda array: array[None], p))
        points = [rows_of(batch, [row]) for row in range(count(batch))]
        particles = self.particles or _FOR_MEANS
        for point in () if self.particles else points:
            particles = particle_count.for_point(generator, model, point, particles)
        found = zip(*(filtered_at(generator, model, x, particles) for x in points), strict=True)
        arrays = [np.stack(each) if vectorized else each[0] for each in found]
        result = Filtered(*arrays, particles=particles)
        effective = np.atleast_2d(result.effective_particles).min(axis=0)
        if effective.min() < _FEWEST_EFFECTIVE:
            warnings.warn(
                f"At t = {effective.argmin()} the weight rests on {effective.min():.2g} of the "
                f"{particles:,} particles, so the results may be off by more than their errors. "
                f"{_POOR_FIT}",
                mc.ConvergenceWarning,
                stacklevel=2,
            )
        return result

    @property
    def _model(self) -> Bootstrap:
        return Bootstrap(self.initial, self.transition, self.log_observation, self.data)


def _checked(batch: Batch) -> Batch:
    lengths = set()

    def as_numbers(array: Array) -> Array:
        lengths.add(len(array) if array.ndim and array.dtype.kind in "biuf" else 0)
        return array

    arrays = for_each_array(as_numbers, batch)
    if len(lengths) != 1 or 0 in lengths:
        raise mc.InputError(
            f"The parameters must be numbers, and in a batch each must have a row for every point, "
            f"not {batch!r:.120}. Give NoisyPosterior vectorized=True."
        )
    return arrays
