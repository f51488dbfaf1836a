"""Chains whose properties are known exactly, and samplers that are cheap to run."""

import numpy as np
from scipy.signal import lfilter

import mcframe as mc


def autoregressive(rng, rho, shape):
    """Stationary chains X' = ρX + noise of unit variance. Their ESS is n(1 - ρ)/(1 + ρ)."""
    noise = np.random.default_rng(rng).standard_normal(shape)
    noise[:, 1:] *= np.sqrt(1 - rho**2)
    return lfilter([1], [1, -rho], noise, axis=1)


def batched(fn, space=None, **options):
    return mc.Density(fn, space or mc.Real(2), vectorized=True, **options)


def normal(x):
    return -0.5 * (x**2).sum(axis=1)


def walk(target=None, scale=None, chains=8):
    """A random-walk sampler, by default on the 2-D standard normal."""
    kernel = mc.MetropolisHastings(mc.RandomWalk(scale))
    return mc.Sampler(target or batched(normal), kernel, chains=chains)


def assert_near(estimate, truth):
    """Within four Monte Carlo errors, which the estimate itself gives no reason to doubt."""
    assert not estimate.warnings
    assert np.all(np.abs(estimate.value - np.asarray(truth)) < 4 * estimate.error), estimate
