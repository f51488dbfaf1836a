"""The evidence of a model, against exact answers."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from mcframe_numpyro import NumpyroModel
from numpyro import sample
from numpyro.contrib.control_flow import scan
from scipy import stats

import mcframe as mc

pytestmark = pytest.mark.filterwarnings("error::mcframe.ConvergenceWarning")
Y = np.array([2.1, 1.4, 3.0, 2.6])


def dependent_scale_and_missing_data():
    tau = sample("tau", dist.Exponential(1))
    mu = sample("mu", dist.Normal(0, jnp.sqrt(2 * tau)))  # so that mu has a Laplace prior
    with numpyro.plate("n", 2):
        sample("y", dist.Normal(mu), obs=Y[:2], obs_mask=np.array([True, False]))


def dependent_bounds_a_direction_and_a_factor():
    low = sample("low", dist.Uniform(0, 1))
    sample("y", dist.Normal(sample("x", dist.Uniform(low, low + 4)), 0.1), obs=2.5)
    numpyro.factor("pull", 3 * sample("way", dist.ProjectedNormal(np.zeros(3)))[0])


def walk():
    def step(previous, y):
        x = sample("x", dist.Normal(previous))
        sample("y", dist.Normal(x, 0.5), obs=y)
        return x, None

    scan(step, 0.0, jnp.asarray(Y))


STEPS = np.arange(1, 5)
EXACT = {
    dependent_scale_and_missing_data: np.log(stats.laplace.expect(stats.norm(Y[0]).pdf)),
    dependent_bounds_a_direction_and_a_factor: np.log(np.sinh(3) / 3 / 4),
    walk: stats.multivariate_normal.logpdf(Y, cov=np.minimum.outer(STEPS, STEPS) + np.eye(4) / 4),
}


@pytest.mark.parametrize("model", EXACT)
@pytest.mark.parametrize("sampler", [mc.NestedSampler, mc.SmcSampler])
def test_the_evidence_is_exact(sampler, model):
    evidence = sampler(NumpyroModel(model)).run(rng=1).estimates["log_evidence"]
    assert not evidence.warnings
    assert abs(evidence.value - EXACT[model]) < 4 * evidence.error < 0.15


def scaled():
    with numpyro.handlers.scale(scale=2.0):
        return sample("level", dist.Normal())


@pytest.mark.parametrize(
    ("level", "fault"),
    [
        (lambda: sample("level", dist.ImproperUniform(dist.constraints.real, (), ())), "no draws"),
        (lambda: sample("level", dist.Normal().mask(False)), "flat"),
        (scaled, "power"),
    ],
)
def test_an_improper_prior_is_refused_by_name(level, fault):
    target = NumpyroModel(lambda: sample("y", dist.Normal(level()), obs=Y))
    with pytest.raises(mc.InputError, match=f"proper prior .* 'level' .*{fault}"):
        mc.NestedSampler(target)
