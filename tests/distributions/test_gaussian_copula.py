"""Given marginals, joined by a correlation of their normal scores."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mcframe as mc
from tests.chains import assert_near

MATRIX = np.array([[1, 0.6, -0.3], [0.6, 1, 0.1], [-0.3, 0.1, 1]])
MARGINALS = {"a": stats.gamma(2), "b": stats.lognorm(0.5), "c": stats.beta(2, 5)}


def lognormals(rho=0.6):
    return mc.GaussianCopula({"a": stats.lognorm(1), "b": stats.lognorm(0.5)}, rho)


def test_the_marginals_hold_and_the_scores_have_the_correlation():
    n = 20_000
    x = mc.GaussianCopula(MARGINALS, MATRIX).draw(np.random.default_rng(0), n)
    uniforms = np.array([each.cdf(x[name]) for name, each in MARGINALS.items()])
    assert all(stats.kstest(each, "uniform").pvalue > 1e-4 for each in uniforms)
    assert np.abs(np.corrcoef(stats.norm.ppf(uniforms)) - MATRIX).max() < 4 / np.sqrt(n)


@pytest.mark.parametrize("wrap", [lambda each: each, lambda each: mc.Truncated(each, -99, 99)])
def test_normal_marginals_give_the_multivariate_normal(wrap):
    means, sds = np.array([1, -2, 0.0]), np.array([2, 0.1, 1])
    copula = mc.GaussianCopula(
        [wrap(stats.norm(*each)) for each in zip(means, sds, strict=True)], MATRIX
    )
    x = means + sds * np.array([[0, 0, 0], [1, -2, 0.5], [5, 4, -5]])
    exact = stats.multivariate_normal(means, MATRIX * np.outer(sds, sds)).logpdf(x)
    np.testing.assert_allclose(copula.log_density(x), exact, rtol=1e-7)


def test_every_layout_gives_the_same_draws():
    def draws(marginals, correlation):
        return mc.GaussianCopula(marginals, correlation).draw(np.random.default_rng(0), 5)

    names = list(MARGINALS)
    shuffled = pd.DataFrame(MATRIX, names, names).loc[["c", "a", "b"], ["b", "c", "a"]]
    listed, labelled = (
        draws(list(MARGINALS.values()), MATRIX),
        draws({"k": 3, **MARGINALS}, shuffled),
    )
    np.testing.assert_array_equal(listed, np.column_stack([labelled[name] for name in names]))
    np.testing.assert_allclose(
        draws(stats.expon([0, 1]), 0.5), draws([stats.expon(0), stats.expon(1)], 0.5)
    )


@pytest.mark.parametrize(
    "build",
    [
        mc.DirectSampler,
        lambda each: mc.DirectSampler(each, points="sobol"),
        mc.Sampler,
        lambda each: mc.ImportanceSampler(each, lognormals(0.4)),
    ],
)
def test_samplers_take_it(build):
    trace = build(lognormals()).run(rng=1)
    assert_near(mc.Mean(lambda p: np.log(p["a"]) * np.log(p["b"])).estimate(trace), 0.3)


@pytest.mark.parametrize("sampler", [mc.NestedSampler, mc.SmcSampler])
def test_it_serves_as_a_prior(sampler):
    def log_likelihood(p):
        return stats.norm.logpdf(1, np.log(p["a"] * p["b"]), 0.5)

    trace = sampler(mc.Posterior(lognormals(), log_likelihood, vectorized=True)).run(rng=1)
    assert_near(trace.estimates["log_evidence"], stats.norm.logpdf(1, 0, np.sqrt(1.85 + 0.25)))


def test_it_is_followed_far_into_the_tail_and_among_other_inputs():
    inputs = {"pair": mc.GaussianCopula([stats.lognorm(1)] * 2, 0.5), "z": stats.norm()}
    sampler = mc.RareEventSampler(inputs, lambda p: np.log(p["pair"]).sum(axis=1) + p["z"], 22)
    trace = sampler.run(max_evaluations=5000, rng=1)
    assert_near(trace.estimates["probability"], stats.norm.sf(11))


def test_discrete_marginals_can_be_drawn_and_have_no_density():
    copula = mc.GaussianCopula({"n": stats.poisson(3), "size": mc.Empirical([5.0, 1, 9])}, 0.9)
    trace = mc.DirectSampler(copula).run(rng=1)
    assert_near(mc.Mean("n").estimate(trace), 3)
    assert np.corrcoef(trace["n"][0], trace["size"][0])[0, 1] > 0.7
    with pytest.raises(mc.InputError, match="no density"):
        copula.log_density(trace.points())


@pytest.mark.parametrize(
    ("marginals", "correlation", "words"),
    [
        (MARGINALS, np.eye(2), "3 by 3"),
        (MARGINALS, "strong", "3 by 3"),
        (MARGINALS, 4 * MATRIX, "covariance"),
        (MARGINALS, -0.6, "positive definite"),
        (MARGINALS, pd.DataFrame(MATRIX, list("abd"), list("abd")), "Missing: 'c'"),
        ([stats.norm(), stats.poisson(2)], 0, "dict"),
        ({"w": stats.dirichlet([1, 1])}, 0, "quantile function"),
    ],
)
def test_bad_input_is_refused(marginals, correlation, words):
    with pytest.raises(mc.InputError, match=words):
        mc.GaussianCopula(marginals, correlation)
