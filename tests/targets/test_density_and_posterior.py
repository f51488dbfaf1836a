import numpy as np
import pytest
from scipy import stats

import mcframe as mc
from tests.chains import assert_near, walk

SPACE = mc.Named(rate=mc.Positive(), z=mc.Real(2))


def log_density(p):
    return -p["rate"] - 0.5 * (p["z"] ** 2).sum(axis=-1)


def gradient(p):
    return {"rate": -np.ones_like(p["rate"]), "z": -p["z"]}


def test_a_function_of_one_point_gives_the_same_draws_as_one_of_a_batch():
    one, batch = (
        walk(mc.Density(log_density, SPACE, gradient=gradient, vectorized=flag), 1.0)
        .burn_in(5)
        .run(20, rng=0)
        for flag in (False, True)
    )
    np.testing.assert_array_equal(one["z"], batch["z"])


def test_a_function_of_one_point_must_give_one_number():
    with pytest.raises(mc.InputError, match="vectorized=True"):
        walk(mc.Density(np.negative, mc.Real(2))).run(5, rng=0)


@pytest.mark.parametrize(
    "make",
    [
        lambda: mc.Density(3, mc.Real()),
        lambda: mc.Density(log_density, 3),
        lambda: mc.Density(log_density, SPACE, gradient=3),
        lambda: mc.Posterior(stats.norm(), 3),
        lambda: mc.Posterior(3, log_density),
    ],
)
def test_a_bad_argument_is_refused_with_its_value(make):
    with pytest.raises(mc.InputError, match="not 3"):
        make()


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_conjugate_posterior(vectorized):
    def seven_of_ten(p):
        return 7 * np.log(p["share"]) + 3 * np.log1p(-p["share"])

    posterior = mc.Posterior({"share": stats.beta(2, 2)}, seven_of_ten, vectorized=vectorized)
    assert_near(mc.Mean().estimate(walk(posterior, 1.5, 32).burn_in(50).run(300, rng=1)), 9 / 14)


def test_the_likelihood_is_not_called_where_the_prior_is_zero():
    seen = []
    prior = mc.Density(lambda x: 0.0 if x > 0 else -np.inf, mc.Real())
    posterior = mc.Posterior(prior, lambda x: seen.append(x) or -x)
    assert posterior.log_density(np.array([-1.0, 2.0])).tolist() == [-np.inf, -2]
    assert seen == [2]


def test_a_batched_likelihood_that_sums_over_the_batch_is_refused():
    posterior = mc.Posterior(stats.norm(), lambda x: -np.sum(x**2), vectorized=True)
    with pytest.raises(mc.InputError, match="the likelihood returned shape"):
        walk(posterior).run(5, rng=0)


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_posterior_adds_the_priors_gradient_to_the_likelihoods(vectorized):
    prior = {"rate": stats.gamma(3), "z": stats.norm(np.ones(2), 1e-3)}
    posterior = mc.Posterior(prior, log_density, gradient=gradient, vectorized=vectorized)
    x = {"rate": np.array([0.5, 4.0]), "z": 1 + 1e-3 * np.array([[1.0, -2.0], [0.5, 3.0]])}
    found = posterior.gradient(x)
    np.testing.assert_allclose(found["rate"], 2 / x["rate"] - 2, rtol=1e-6)
    np.testing.assert_allclose(found["z"], (1 - x["z"]) / 1e-6 - x["z"], rtol=1e-6)


def test_a_posteriors_gradient_is_checked_and_serves_hmc():
    def run(slope):
        prior = {"rate": stats.gamma(3), "z": stats.norm(np.ones(2))}
        posterior = mc.Posterior(prior, log_density, gradient=slope, vectorized=True)
        return mc.Sampler(posterior, mc.Hamiltonian(), chains=16).burn_in(100).run(150, rng=1)

    assert_near(mc.Mean("rate").estimate(run(gradient)), 1.5)
    with pytest.raises(mc.InputError, match="disagrees"):
        run(lambda p: {**gradient(p), "z": 1 - 2 * p["z"]})


def test_the_likelihoods_gradient_is_not_asked_beyond_a_wall_of_the_prior():
    def gradient(x):
        assert x > 0
        return 1 / x

    prior = mc.Density(lambda x: -x if x > 0 else -np.inf, mc.Real())
    posterior = mc.Posterior(prior, np.log, gradient=gradient)
    assert posterior.gradient(np.array([-1.0, 0.5])) == pytest.approx([0, 1])
    assert posterior.gradient(np.array([-1.0])) == [0]
