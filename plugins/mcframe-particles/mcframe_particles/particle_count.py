"""Choosing the number of particles.

The variance of the log estimate falls as 1 / particles. If it is the same everywhere, particle MCMC
costs least for each effective draw where it is about 1 (Pitt, Silva, Giordani and Kohn 2012;
Doucet, Pitt, Deligiannidis and Kohn 2015). But it is often several times larger in one tail, such
as that of precise observations, and the time for which chains stick there grows exponentially with
it. Too many particles cost only in proportion, so the aim is a smaller variance.

The number is chosen by pilot runs and then fixed, which keeps every later estimate unbiased.
"""

import functools
import math
from typing import Any

import numpy as np
from numpy.random import Generator

import mcframe as mc
from mcframe_particles.batches import Array, Batch, count, rows_of
from mcframe_particles.bootstrap import Bootstrap

_FEWEST, _MOST = 32, 2**14
_VARIANCE = 0.4  # of the log estimate, on average over the posterior
_FIRST = 128
_GROWTH = 4  # in one round, as a variance far above 1 does not yet follow the law
_NEAR = 2  # a factor within which the law is trusted
_CHAINS, _STEPS, _ROUNDS = 16, 50, 10  # of the pilot
_ESTIMATES = 96  # which give a variance to within about 15%
_LOST = 10  # in log likelihood below the median chain: such a chain has not arrived
_STEADY = 2  # a rise of the median log likelihood in a round, which chance can give


def for_posterior(rng: Generator, model: Bootstrap, prior: Any) -> tuple[int, float]:
    """The number that suits the posterior, and the variance to expect with it.

    Short chains climb from the prior. After each round the variance is measured where they are,
    until they have stopped climbing and it is near the aim.
    """
    particles, points, level = _FIRST, None, -np.inf
    for _ in range(_ROUNDS):
        estimate = functools.partial(model.log_likelihood, particles=particles)
        sampler = mc.Sampler(mc.NoisyPosterior(prior, estimate, vectorized=True), chains=_CHAINS)
        points = sampler.burn_in(_STEPS).run(1, rng=rng, init=points, progress=False).points()
        levels, variances = _measured(rng, model, points, particles)
        before, level = level, np.quantile(levels, 0.5, method="higher")
        variance = float(variances[levels >= level - _LOST].mean())
        tried, particles = particles, _next(particles, variance)
        if level < before + _STEADY and particles < _NEAR * tried:
            break
    return particles, variance * tried / particles


def for_point(rng: Generator, model: Bootstrap, point: Batch, particles: int) -> int:
    """The number that suits a batch of one point, and is no less than `particles`."""
    while particles < _MOST:
        variance = _measured(rng, model, point, particles, _ESTIMATES // 4)[1][0]
        tried, particles = particles, max(particles, _next(particles, variance))
        if particles < _NEAR * tried:
            break
    return particles


def _next(particles: int, variance: float) -> int:
    return int(np.clip(math.ceil(particles * min(variance / _VARIANCE, _GROWTH)), _FEWEST, _MOST))


def _measured(
    rng: Generator, model: Bootstrap, points: Batch, particles: int, estimates: int = _ESTIMATES
) -> tuple[Array, Array]:
    """Each point's highest log estimate, and their variance, which is infinite if all are 0."""
    n = count(points)
    repeated = rows_of(points, np.repeat(np.arange(n), estimates // n))
    with np.errstate(all="ignore"):
        values = np.ma.masked_invalid(model.log_likelihood(rng, repeated, particles).reshape(n, -1))
        # An estimate that is above 0 with chance p has its mean square raised by 1 / p.
        variances = values.var(axis=1, ddof=1) - np.log(values.count(axis=1) / values.shape[1])
    return values.max(axis=1).filled(-np.inf), variances.filled(np.inf)
