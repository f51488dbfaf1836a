"""Whole runs on spaces with fixed variables, ordered vectors and matrices."""

import numpy as np
import pytest
from scipy import stats

import mcframe as mc


def assert_near(estimate, truth):
    assert not estimate.warnings
    assert np.all(np.abs(estimate.value - truth) <= 4.5 * estimate.error)


def lkj(size, eta):
    return mc.Density(
        lambda x: (eta - 1) * np.linalg.slogdet(x)[1],
        mc.Correlation(size),
        gradient=lambda x: (eta - 1) * np.linalg.inv(x),
        vectorized=True,
    )


@pytest.mark.parametrize("kernel", [None, mc.Hamiltonian()], ids=["default", "hmc"])
def test_lkj_has_its_variance_and_its_diagonal_raises_no_alarm(kernel):
    trace = mc.Sampler(lkj(4, 2.0), kernel).run(rng=1)
    assert_near(mc.Mean().estimate(trace), np.eye(4))
    below = np.tril_indices(4, -1)
    assert_near(mc.Mean(lambda x: x[:, *below] ** 2).estimate(trace), 1 / (2 * 2.0 + 4 - 1))
    assert_near(mc.Quantile("x", [0.5]).estimate(trace), np.eye(4))
    assert_near(mc.Mean("x[1,1]").estimate(trace), 1)
    assert not mc.summary(trace).warnings
    for diagnostic in (mc.Ess(kind="tail"), mc.RHat(), mc.Geweke(), mc.Agreement()):
        assert diagnostic.evaluate(trace).ok
    assert mc.StandardError(mc.Mean(), absolute=0.1).evaluate(trace).ok


@pytest.mark.parametrize("kernel", [None, mc.Hamiltonian()], ids=["default", "hmc"])
def test_a_wishart_has_its_mean(kernel):
    sd = np.array([1e-3, 1, 50])
    scale = np.outer(sd, sd) * [[1, 0.6, -0.3], [0.6, 1, 0.1], [-0.3, 0.1, 1]]
    precision, freedom = np.linalg.inv(scale), 7
    target = mc.Density(
        lambda x: ((freedom - 4) * np.linalg.slogdet(x)[1] - (precision * x).sum(axis=(1, 2))) / 2,
        mc.Covariance(3),
        gradient=lambda x: ((freedom - 4) * np.linalg.inv(x) - precision) / 2,
        vectorized=True,
    )
    assert_near(mc.Mean().estimate(mc.Sampler(target, kernel).run(rng=2)), freedom * scale)


def test_ordered_exponentials_have_the_means_of_order_statistics():
    target = mc.Density(lambda x: -x.sum(axis=1), mc.Ordered(3, low=5), vectorized=True)
    trace = mc.Sampler(target).run(rng=3)
    assert_near(mc.Mean().estimate(trace), 5 + np.cumsum([1 / 3, 1 / 2, 1]))


# One observation of 1 with sd 2, three times over: mu is N(3/7, 4/7).
PRIOR = {"sigma": 2.0, "mu": stats.norm(), "count": 3}


def log_likelihood(p):
    return -0.5 * p["count"] * ((1 - p["mu"]) / p["sigma"]) ** 2


def slope(p):
    return {"mu": p["count"] * (1 - p["mu"]) / p["sigma"] ** 2}


POSTERIOR = mc.Posterior(PRIOR, log_likelihood, vectorized=True)
SMOOTH = mc.Posterior(PRIOR, log_likelihood, vectorized=True, gradient=slope)


def simulate(rng, p):
    return rng.normal(p["mu"], p["sigma"] / np.sqrt(p["count"]))


def draw_mu(rng, p):
    return rng.normal(3 / 7, np.sqrt(4 / 7), len(p["mu"]))


def in_jax():
    pytest.importorskip("jax")
    space = mc.Named(sigma=mc.Fixed(2.0), mu=mc.Real(), count=mc.Fixed(3))
    target = mc.JaxDensity(lambda p: log_likelihood(p) - p["mu"] ** 2 / 2, space)
    return mc.Sampler(target, mc.Langevin()).burn_in(100)


SAMPLERS = {
    "default": lambda: mc.Sampler(POSTERIOR),
    "hmc": lambda: mc.Sampler(SMOOTH, mc.Hamiltonian()),
    "jax": in_jax,
    "gibbs": lambda: mc.Sampler(POSTERIOR, mc.Gibbs({"mu": mc.Slice()})).burn_in(50),
    "conditional": lambda: mc.Sampler(POSTERIOR.space, mc.Gibbs({"mu": draw_mu})),
    "integers": lambda: mc.Sampler(
        mc.Posterior(PRIOR | {"k": stats.binom(3, 0.5)}, log_likelihood, vectorized=True)
    ).burn_in(30),
    "tempering": lambda: mc.Sampler(POSTERIOR, mc.ParallelTempering()).burn_in(200),
    "smc": lambda: mc.SmcSampler(POSTERIOR),
    "nested": lambda: mc.NestedSampler(POSTERIOR),
    "importance": lambda: mc.ImportanceSampler(POSTERIOR),
    "variational": lambda: mc.ImportanceSampler(POSTERIOR, mc.variational.fit(POSTERIOR, rng=0)),
    "quasi-random": lambda: mc.DirectSampler(
        PRIOR | {"mu": stats.norm(3 / 7, np.sqrt(4 / 7))}, points="sobol"
    ),
    "abc": lambda: mc.AbcSmc(PRIOR, simulate, 1.0, tolerance=0.1, vectorized=True),
}


@pytest.mark.parametrize("make", SAMPLERS.values(), ids=SAMPLERS)
def test_a_fixed_variable_is_handed_over_and_never_sampled_or_diagnosed(make):
    trace = make().run(until=[mc.Ess(1000)], rng=4)
    assert_near(mc.Mean("mu").estimate(trace), 3 / 7)
    assert np.all(trace["sigma"] == 2)
    assert trace["count"].dtype.kind == "i"
    assert not any("sigma" in each or "count" in each for each in mc.summary(trace).warnings)
    assert mc.summary(trace)["sigma"]["mean"] == 2


@pytest.mark.parametrize("init", [{"mu": 0.5}, {"mu": stats.norm()}, {"mu": 0.5, "sigma": 2}])
def test_init_may_leave_out_what_is_fixed_and_a_store_keeps_it(init, tmp_path):
    pytest.importorskip("zarr")
    sampler = mc.Sampler(POSTERIOR, mc.Slice(), chains=2).burn_in(10)
    sampler.run(5, init=init, rng=0, store=tmp_path)
    resumed = sampler.run(10, init=init, rng=0, store=tmp_path)
    np.testing.assert_array_equal(resumed["mu"], sampler.run(10, init=init, rng=0)["mu"])
    assert mc.load(tmp_path).fixed == {"sigma", "count"}


@pytest.mark.parametrize("free", [stats.binom(3, 0.5), stats.poisson(1.5)])
def test_integers_are_sampled_beside_nothing_but_fixed_variables(free):
    trace = mc.Sampler({"k": free, "c": 2.0}).burn_in(50).run(100, rng=5)
    assert_near(mc.Mean("k").estimate(trace), 1.5)


def test_init_may_not_move_what_is_fixed():
    with pytest.raises(mc.InputError, match="sigma=3"):
        mc.Sampler(POSTERIOR).run(init={"mu": 0, "sigma": 3})


def test_gibbs_still_needs_a_block_for_a_correlation():
    target = mc.Density(lambda p: -(p["a"] ** 2), mc.Named(a=mc.Real(), r=mc.Correlation(2)))
    with pytest.raises(mc.InputError, match="no block for 'r'"):
        mc.Sampler(target, mc.Gibbs({"a": mc.Slice()})).run(10)


def test_a_model_with_nothing_free_is_refused():
    with pytest.raises(mc.InputError, match="nothing to sample"):
        mc.Sampler(mc.Posterior({"a": 1.0}, lambda p: 0.0)).run(10)
