import numpy as np
import pytest
from mcframe_particles import ParticleFilter
from mcframe_particles.bootstrap import resampled
from scipy import stats

import mcframe as mc

# A position and its velocity, of which the position is observed with noise.
MOVE = np.array([[0.9, 0.5], [0.0, 0.7]])
DATA = np.random.default_rng(0).normal(np.sin(np.arange(20) / 2), 0.8)
DATA[[0, 7, 8]] = np.nan


def initial(rng, p, size):
    return rng.standard_normal((*size, 2))


def transition(rng, p, x, t):
    return x @ MOVE.T + p["q"][..., None] * rng.standard_normal(x.shape)


def log_observation(p, x, y, t):
    return -0.5 * (y - x[..., 0]) ** 2 / 0.64 - 0.5 * np.log(2 * np.pi * 0.64)


def tracking(data=DATA, **options):
    functions = {"initial": initial, "transition": transition, "log_observation": log_observation}
    return ParticleFilter(data=data, **functions | options)


def kalman(q):
    """The exact log likelihood and filtered means."""
    mean, covariance, total, means = np.zeros(2), np.eye(2), 0.0, []
    for y in DATA:
        if not np.isnan(y):
            spread = covariance[0, 0] + 0.64
            total -= 0.5 * ((y - mean[0]) ** 2 / spread + np.log(2 * np.pi * spread))
            gain = covariance[0] / spread
            mean, covariance = (
                mean + gain * (y - mean[0]),
                covariance - np.outer(gain, covariance[0]),
            )
        means.append(mean)
        mean, covariance = MOVE @ mean, MOVE @ covariance @ MOVE.T + q**2 * np.eye(2)
    return total, np.array(means)


def test_the_estimate_is_unbiased_at_each_point_even_with_few_particles():
    q = np.array([0.2, 0.7])
    found = tracking(particles=20).log_likelihood(np.random.default_rng(1), {"q": np.tile(q, 3000)})
    ratios = np.exp(found.reshape(-1, 2) - [kalman(each)[0] for each in q])
    assert np.all(np.abs(ratios.mean(axis=0) - 1) < 4 * stats.sem(ratios))


def test_filtered_means_and_their_errors_agree_with_the_kalman_filter():
    found = tracking().filter({"q": [0.2, 0.7]}, vectorized=True, rng=1)
    totals, means = map(np.array, zip(kalman(0.2), kalman(0.7), strict=True))
    z = (found.means - means) / found.errors
    assert np.abs(z).max() < stats.t(15).isf(1e-3 / z.size)
    assert z.std() > 0.5
    assert np.all(np.abs(found.log_likelihood - totals) < 4 * found.log_likelihood_error)
    assert tracking().filter({"q": 0.2}, rng=1).means.shape == (20, 2)


def test_particle_mcmc_agrees_with_the_exact_posterior():
    prior = {"q": stats.lognorm(0.7, scale=0.4)}
    trace = mc.Sampler(tracking().posterior(prior)).run(until=mc.Ess(1000), rng=1)
    grid = np.linspace(0.01, 2, 200)
    weights = prior["q"].pdf(grid) * np.exp([kalman(q)[0] for q in grid])
    found = mc.Mean("q").estimate(trace)
    assert abs(found.value - np.average(grid, weights=weights)) < 4 * found.error
    assert not mc.summary(trace).warnings


def test_the_number_of_particles_is_chosen_for_the_noise():
    """With independent states the variance of the log estimate is known: about 130 / particles."""
    model = ParticleFilter(
        lambda rng, p, size: rng.standard_normal(size),
        lambda rng, p, x, t: rng.standard_normal(x.shape),
        lambda p, x, y, t: -0.5 * (x / 0.1) ** 2,
        np.zeros(20),
    )
    variance = 20 * (101 / np.sqrt(201) - 1) / model.tuned(stats.norm()).particles
    assert variance == pytest.approx(0.4, rel=4 * np.sqrt(2 / 80))


def test_resampling_copies_each_particle_by_its_share_and_never_an_impossible_one():
    weights = np.tile([0.0, 0.1, 2.0, 0.0, 0.9], (4000, 1))
    chosen = resampled(np.random.default_rng(1), np.tile(np.arange(5), (4000, 1)), weights)
    copies, shares = (chosen[:, :, None] == np.arange(5)).sum(axis=1), 5 * weights[0] / 3
    assert np.all(np.abs(copies - shares) < 1)
    assert np.all(np.abs(copies.mean(axis=0) - shares) <= 4 * stats.sem(copies))


def test_a_filter_that_loses_every_particle_does_not_disturb_the_others():
    def bounded(p, x, y, t):
        return np.where(p["q"] > 1, -np.inf, log_observation(p, x, y, t))

    model = tracking(log_observation=bounded, particles=50)
    found = model.log_likelihood(np.random.default_rng(1), {"q": np.array([0.5, 2.0])})
    assert np.isfinite(found[0])
    assert found[1] == -np.inf
    with pytest.raises(mc.SamplingError, match="observation at t = 1"):
        model.filter({"q": 2.0}, rng=1)


def test_a_model_may_have_no_parameters():
    model = tracking(transition=lambda rng, p, x, t: transition(rng, {"q": np.array(0.7)}, x, t))
    found = model.filter(rng=1)
    assert abs(found.log_likelihood - kalman(0.7)[0]) < 4 * found.log_likelihood_error


def test_an_outlier_is_named():
    with pytest.warns(mc.ConvergenceWarning, match="With 16,384 particles"):
        tracking([30.0]).tuned({"q": stats.expon()})
    with pytest.warns(mc.ConvergenceWarning, match="At t = 2 the weight rests on"):
        tracking([0, 0, 30.0], particles=500).filter({"q": 0.2}, rng=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": []}, "a row for each time"),
        ({"data": ["a"]}, "array of numbers"),
        ({"data": [[1.0], [1.0, 2.0]]}, "array of numbers"),
        ({"particles": 0}, "particles must be an integer"),
        ({"transition": lambda x: x}, r"function of \(rng, p, x, t\)"),
        ({"initial": lambda rng, p, size: 0.0}, "initial returned shape"),
        ({"transition": lambda rng, p, x, t: x[..., 0]}, "transition returned shape"),
        ({"log_observation": lambda p, x, y, t: x}, "log_observation returned shape"),
        ({"log_observation": lambda p, x, y, t: None}, "real numbers"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(mc.InputError, match=message):
        tracking(**options).filter({"q": 0.2}, rng=1)


def test_an_estimate_needs_a_number_of_particles_and_a_batch():
    with pytest.raises(mc.InputError, match="has not been chosen"):
        tracking().log_likelihood(np.random.default_rng(1), {"q": np.ones(2)})
    with pytest.raises(mc.InputError, match="vectorized=True"):
        tracking(particles=9).log_likelihood(np.random.default_rng(1), {"q": 0.2})
