"""The evidence of a model, against exact answers."""

import pickle

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from mcframe_pymc import PymcModel
from scipy import integrate, stats
from scipy.special import betaln

import mcframe as mc

pytestmark = pytest.mark.filterwarnings("error::mcframe.ConvergenceWarning")
Y = np.array([2.1, 1.4, 3.0, 2.6, 1.9, 0.7])


def dependent_scale():
    variance = pm.InverseGamma("variance", 3, 2)
    sd = pm.Deterministic("sd", pt.sqrt(variance))
    pm.Normal("y", pm.Normal("mu", 0, 2 * sd), sd, observed=pm.Data("data", Y))
    return stats.multivariate_t.logpdf(Y, np.zeros(6), 2 / 3 * (np.eye(6) + 4), df=6)


def dependent_bounds_and_a_potential():
    low = pm.Beta("low", 2, 3)
    pm.Normal("y", pm.Uniform("x", low, low + 4), 0.1, observed=2.5)
    pm.Potential("trials", 7 * pt.log(low) + 5 * pt.log1p(-low))
    return betaln(9, 8) - betaln(2, 3) - np.log(4)


def simplex():
    counts, alpha = [7, 2, 11, 4], [1, 2, 3, 0.5]
    pm.Multinomial("y", 24, pm.Dirichlet("p", alpha), observed=counts)
    return stats.dirichlet_multinomial.logpmf(counts, alpha, 24)


def ordered():
    """PyMC's density integrates to 1/2 here, and its draws are not in order."""
    in_order = pm.distributions.transforms.ordered
    mu = pm.Normal("mu", shape=2, transform=in_order, initval=[-1, 1])
    pm.Normal("y", mu, 1, observed=Y[:2])
    share = stats.norm.cdf((Y[1] - Y[0]) / 2)
    return stats.norm.logpdf(Y[:2], 0, np.sqrt(2)).sum() + np.log(2 * share)


def target_of(define):
    with pm.Model() as model:
        exact = define()
    return PymcModel(model), exact


def assert_evidence(trace, exact):
    evidence = trace.estimates["log_evidence"]
    assert not evidence.warnings
    assert abs(evidence.value - exact) < 4 * evidence.error < 0.15


@pytest.mark.parametrize(
    ("sampler", "define"),
    [
        (mc.NestedSampler, dependent_scale),
        (mc.NestedSampler, ordered),
        (mc.SmcSampler, dependent_bounds_and_a_potential),
        (mc.SmcSampler, simplex),
    ],
)
def test_the_evidence_is_exact(sampler, define):
    target, exact = target_of(define)
    assert_evidence(sampler(target).run(rng=1), exact)


def test_a_prior_may_depend_on_data_which_are_copied_and_pickled():
    with pm.Model() as model:
        centre = pm.Data("centre", 1.0)
        seen = pm.Normal("seen", pm.Normal("a", centre), observed=3.0)
        pm.Normal("b", seen, 0.1)
    target = PymcModel(model)
    pm.set_data({"centre": 50.0}, model=model)
    priors = [each.__mcframe_split__()[0] for each in (target, pickle.loads(pickle.dumps(target)))]
    x, again = (prior.draw(np.random.default_rng(0), 400) for prior in priors)
    assert np.array_equal(x["b"], again["b"])
    assert abs(x["a"].mean() - 1) < 4 / 20
    assert abs(x["b"].mean() - 3) < 4 * 0.1 / 20


def test_the_trace_knows_its_model():
    with pm.Model(coords={"side": ["left", "right"]}) as model:
        mu = pm.HalfNormal("mu", dims="side")
        pm.Deterministic("gap", mu[1] - mu[0])
        pm.Normal("y", mu, observed=Y[:2], dims="side")
    trace = mc.SmcSampler(PymcModel(model), mc.Langevin()).run(2000, rng=1)

    def marginal(y):
        return integrate.quad(lambda m: stats.halfnorm.pdf(m) * stats.norm.pdf(y, m), 0, 20)[0]

    assert_evidence(trace, np.log(marginal(Y[0]) * marginal(Y[1])))
    assert list(mc.summary(trace).to_pandas().index) == ["mu[left]", "mu[right]", "gap"]
    data = mc.to_arviz(trace, rng=1)
    assert np.allclose(data.log_likelihood["y"], stats.norm.logpdf(Y[:2], data.posterior["mu"]))


@pytest.mark.parametrize("sampler", [mc.NestedSampler, mc.SmcSampler])
@pytest.mark.parametrize("flat", [pm.Flat, pm.HalfFlat])
def test_a_flat_prior_is_refused_by_name(sampler, flat):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", pm.Normal("a") + flat("level")), observed=Y)
    with pytest.raises(mc.InputError, match=r"proper prior .* 'level' is not"):
        sampler(PymcModel(model))


def test_a_transform_that_leaves_almost_no_draws_is_refused():
    with pm.Model() as model:
        pm.Normal(
            "cuts", shape=9, transform=pm.distributions.transforms.ordered, initval=np.arange(9.0)
        )
    with pytest.raises(mc.InputError, match="transform of 'cuts' allows only"):
        mc.NestedSampler(PymcModel(model)).run(rng=1)
