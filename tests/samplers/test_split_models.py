"""Models that give their prior and their likelihood on demand, and priors that lack a constant."""

import attrs
import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import mcframe as mc
from mcframe.statistics.bridge import log_integral

SAMPLERS = pytest.mark.parametrize("sampler", [mc.NestedSampler, mc.SmcSampler])
SPACE = mc.Named(k=mc.Integer(0, np.inf), x=mc.Real())


@attrs.frozen
class Prior(mc.Distribution):
    """x is normal about a Poisson count. The density is e³ times too large."""

    drawn_sd: float = 0.5
    space = SPACE

    def draw(self, rng, n):
        k = rng.poisson(3, n)
        return {"k": k, "x": rng.normal(k, self.drawn_sd)}

    def log_density(self, x):
        return 3 + stats.poisson.logpmf(x["k"], 3) + stats.norm.logpdf(x["x"], x["k"], 0.5)


def log_likelihood(x):
    return stats.norm.logpdf(5.2, x["x"], 1.2)


@attrs.frozen
class Model(mc.Target):
    prior: Prior = Prior()
    space = SPACE

    def log_density(self, x):
        return self.prior.log_density(x) + log_likelihood(x)

    def __mcframe_split__(self):
        return self.prior, mc.Density(log_likelihood, SPACE, vectorized=True)


@SAMPLERS
def test_the_evidence_is_that_of_the_normalised_prior(sampler):
    k = np.arange(40)
    exact = logsumexp(stats.poisson.logpmf(k, 3) + stats.norm.logpdf(5.2, k, 1.3))
    evidence = sampler(Model()).run(2000, rng=1).estimates["log_evidence"]
    assert abs(evidence.value - exact) < 4 * evidence.error < 0.15


@SAMPLERS
def test_draws_that_do_not_follow_the_density_are_refused(sampler):
    with pytest.raises(mc.InputError, match=r"draws of '[kx]' do not follow its density"):
        sampler(Model(Prior(drawn_sd=0.9))).run(rng=1)


def test_a_subclass_with_another_density_is_not_split():
    class Tilted(Model):
        def log_density(self, x):
            return super().log_density(x) + x["x"]

    with pytest.raises(mc.InputError, match="log_density unchanged"):
        mc.SmcSampler(Tilted())


def test_the_bridge_has_a_sound_error_where_importance_sampling_has_none():
    rng, heavy, light = np.random.default_rng(0), stats.cauchy(), stats.norm()

    def score():
        samples = heavy.rvs(300, random_state=rng), light.rvs(3000, random_state=rng)
        value, error = log_integral(*(heavy.logpdf(x) + 70 - light.logpdf(x) for x in samples))
        return (value - 70) / error

    scores = [score() for _ in range(200)]
    assert abs(np.mean(scores)) < 4 / np.sqrt(200)
    assert abs(np.std(scores) - 1) < 4 / np.sqrt(2 * 200)
