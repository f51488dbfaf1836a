"""The problems of emcee's tutorials, written as "Coming from emcee" says, against exact answers."""

import functools
import multiprocessing

import numpy as np
import pytest
from scipy import optimize

import mcframe as mc
from tests.chains import assert_near

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

GOAL = mc.Ess(1000)


def line_data():
    """A line whose error bars leave out a scatter in proportion to its height."""
    rng = np.random.default_rng(1)
    x, noise = np.sort(rng.uniform(0, 10, 50)), rng.uniform(0.1, 0.6, 50)
    line = 4.3 - 0.96 * x
    return x, line + rng.normal(0, np.hypot(noise, 0.5 * line)), noise


def line_fit(theta, x, y, noise):
    slope, intercept, log_share = theta
    if not (-5 < slope < 0.5 and 0 < intercept < 10 and -10 < log_share < 1):
        return -np.inf
    line = slope * x + intercept
    variance = noise**2 + (line * np.exp(log_share)) ** 2
    return -0.5 * np.sum((y - line) ** 2 / variance + np.log(variance))


def test_the_line_fit_from_a_ball_about_the_best_point():
    x, y, noise = line_data()
    log_prob = functools.partial(line_fit, x=x, y=y, noise=noise)
    best = optimize.minimize(lambda t: -log_prob(t), [-1, 4, -1], method="Nelder-Mead").x
    ball = best + 1e-4 * np.random.default_rng(2).normal(size=(32, 3))
    trace = mc.Sampler(mc.Density(log_prob, mc.Real(3))).run(until=GOAL, init=ball, rng=1)

    axes = best[:, None] + np.outer([0.5, 2.2, 1.0], np.linspace(-1, 1, 31))
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3)
    weights = np.exp([log_prob(theta) - log_prob(best) for theta in grid])
    assert_near(mc.Mean().estimate(trace), np.average(grid, axis=0, weights=weights))


def with_blobs(theta):
    log_prior = -0.5 * np.sum(theta**2)
    if theta[0] < 0:
        return -np.inf, None, None
    return log_prior - 0.5 * np.sum((theta / 0.1) ** 2), log_prior, np.mean(theta)


def test_blobs():
    trace = mc.Sampler(mc.Density(with_blobs, mc.Real(3))).run(until=GOAL, rng=1)
    assert_near(mc.Mean("blob_0").estimate(trace), -1.5 / 101)
    assert_near(mc.Mean("blob_1").estimate(trace), np.sqrt(2 / np.pi / 101) / 3)


def test_a_pool_and_a_backend_change_no_draw(tmp_path):
    sampler = mc.Sampler(mc.Density(with_blobs, mc.Real(3)), mc.Stretch(), chains=8).burn_in(10)
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        sampler.run(20, rng=1, executor=pool, store=tmp_path / "run")
    sampler.run(40, rng=1, store=tmp_path / "run")
    saved, plain = mc.load(tmp_path / "run"), sampler.run(40, rng=1)
    for name in ("x", "blob_0", "blob_1"):
        assert np.array_equal(saved[name], plain[name])
