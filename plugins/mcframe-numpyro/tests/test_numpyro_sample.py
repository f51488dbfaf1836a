"""`sample` in place of NumPyro's `MCMC`."""

import jax
import mcframe_numpyro
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import mcframe as mc

pytestmark = pytest.mark.filterwarnings("error::mcframe.ConvergenceWarning")
Y = np.array([2.1, 1.4, 3.0])


def model(y, dims=0.0):
    """Its parameter `dims` has the name of an option."""
    mu = numpyro.sample("mu", dist.Normal(dims))
    numpyro.sample("above", dist.Uniform(mu, mu + 1))
    with numpyro.plate("day", 3):
        numpyro.sample("y", dist.Normal(mu), obs=y)


def test_options_are_told_from_the_arguments_of_the_model():
    options = {"num_samples": 3000, "thinning": 2, "num_warmup": 300, "rng_key": jax.random.key(1)}
    with pytest.warns(UserWarning, match="ignores target_accept_prob"):
        data = mcframe_numpyro.sample(
            model, Y, dims=5.0, coords={"day": list("abc")}, target_accept_prob=0.9, **options
        )
    assert set(data.posterior.data_vars) == {"mu", "above"}
    assert data.log_likelihood["y"].sel(day="b").shape == (4, 1500)
    mu = mc.Mean().estimate(mc.Trace(data.posterior["mu"].values))
    assert abs(mu.value - (5 + Y.sum()) / 4) < 4 * mu.error


def test_a_short_run_warns():
    def count():
        numpyro.sample("k", dist.Bernoulli(0.3))

    with pytest.warns(mc.ConvergenceWarning, match="Leave out num_samples"):
        data = mcframe_numpyro.sample(count, num_samples=10, rng_key=jax.random.PRNGKey(0))
    assert not data.sample_stats["diverging"].any()


def test_a_misspelt_option_is_refused():
    with pytest.raises(mc.InputError, match="num_sample"):
        mcframe_numpyro.sample(model, Y, num_sample=10)
