"""Filtered means, with error bars from independent filters."""

import attrs
import numpy as np
from numpy.random import Generator

import mcframe as mc
from mcframe_particles.batches import Array, Batch, rows_of
from mcframe_particles.bootstrap import Bootstrap, Step, pieces

FILTERS = 16  # independent ones, whose scatter gives an error to within about 20%


@attrs.frozen(eq=False)
class Filtered:
    """What `ParticleFilter.filter` found. For a batch, each array has a leading axis of points.

    Attributes:
        means: E[state at t | observations up to t], `(times, *state shape)`.
        errors: Their Monte Carlo standard errors.
        effective_particles: Kish's count for one filter's weights at each time, `(times,)`.
        log_likelihood: The log of an unbiased estimate of the likelihood.
        log_likelihood_error: Its standard error.
        particles: The number in each of the 16 filters that were pooled.
    """

    means: Array
    errors: Array
    effective_particles: Array
    log_likelihood: Array
    log_likelihood_error: Array
    particles: int = attrs.field(kw_only=True)


def filtered_at(rng: Generator, model: Bootstrap, point: Batch, particles: int) -> list[Array]:
    """The arrays of `Filtered`, in its order, for a batch of one point."""
    runs = []
    for rows in pieces(FILTERS, particles):
        n = rows.stop - rows.start
        steps = model.steps(rng, rows_of(point, np.zeros(n, int)), particles, n)
        runs.append([np.stack(each, axis=1) for each in zip(*map(_summary, steps), strict=True)])
    means, effective, log_gains = (np.concatenate(each) for each in zip(*runs, strict=True))
    _require_finite(log_gains, particles)
    totals = log_gains.sum(axis=1)
    ratios = np.exp(totals - totals.max())
    return [
        means.mean(axis=0),
        means.std(axis=0, ddof=1) / np.sqrt(FILTERS),
        effective.mean(axis=0),
        totals.max() + np.log(ratios.mean()),
        ratios.std(ddof=1) / ratios.mean() / np.sqrt(FILTERS),
    ]


def _summary(step: Step) -> tuple[Array, Array, Array]:
    shares = step.weights / step.weights.sum(axis=1, keepdims=True)
    means = np.einsum("np,np...->n...", shares, step.states)
    return means, 1 / (shares**2).sum(axis=1), step.log_gain


def _require_finite(log_gains: Array, particles: int) -> None:
    if len(times := np.flatnonzero(~np.isfinite(log_gains).all(axis=0))):
        t = times[0]
        if (log_gains[:, t] < np.inf).all():
            raise mc.SamplingError(
                f"None of a filter's {particles:,} particles could have given the observation at "
                f"t = {t}. Check the parameters and that observation, or raise particles."
            )
        raise mc.SamplingError(
            f"log_observation gave NaN or +inf at t = {t}. Check the parameters, and return -inf "
            "for a state that is impossible. An observation is skipped only if all of it is NaN."
        )
