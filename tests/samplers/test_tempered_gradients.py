"""Gradient kernels where only a posterior's likelihood is tempered."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import gammaln

import mcframe as mc
from mcframe.evaluation.mapped_view import unconstrained
from mcframe.evaluation.prior_gradient import gradient_as_prior
from mcframe.evaluation.views import as_view
from tests.chains import assert_near, batched

SPACE = mc.Named(a=mc.Positive(2), s=mc.Simplex(3), o=mc.Ordered(3), u=mc.Interval(0, 1e-3))


def log_prior(p):
    assert SPACE.contains(p).all()
    return (
        -p["a"] @ [1, 2] * p["s"][:, 0]
        + np.log(p["s"]) @ [1, 2, 3]
        - p["o"] ** 2 @ [1, 2, 3]
        + np.log(p["u"])
    )


def prior_gradient(p):
    by_share = np.outer(p["a"] @ [1, 2], [1, 0, 0])
    return {
        "a": -np.outer(p["s"][:, 0], [1, 2]),
        "s": [1, 2, 3] / p["s"] - by_share,
        "o": -p["o"] * [2, 4, 6],
        "u": 1 / p["u"],
    }


class Tilted(mc.Posterior):
    def gradient(self, p):
        gradient = prior_gradient(p)
        return {**gradient, "a": gradient["a"] - [3, 0]}


@pytest.mark.parametrize("gradient", [None, prior_gradient], ids=["differences", "its own"])
def test_the_gradient_is_that_of_the_tempered_density(gradient):
    prior = batched(log_prior, SPACE, gradient=gradient)
    posterior = Tilted(prior, lambda p: -3 * p["a"][:, 0], vectorized=True)
    view = unconstrained(as_view(posterior)).powered(np.array([0, 0.3, 1]))
    u = np.random.default_rng(0).normal(size=(3, SPACE.dimension))
    steps = 1e-5 * np.eye(SPACE.dimension)
    slopes = [(view.log_density(u + h) - view.log_density(u - h)) / 2e-5 for h in steps]
    np.testing.assert_allclose(view.gradient(u), np.transpose(slopes), rtol=1e-5, atol=1e-5)


def test_differences_work_beside_a_bound_and_pass_over_integers():
    prior = mc.Posterior({"r": stats.gamma([3, 5]), "k": stats.poisson(2)}, np.sum).prior
    rates = np.array([[1e-200, 1.0], [7.0, 1e-9]])
    gradient = gradient_as_prior(prior)({"r": rates, "k": np.array([0, 3])})
    np.testing.assert_allclose(gradient["r"], [2, 4] / rates - 1, rtol=1e-5)
    assert not gradient["k"].any()


class Counts(mc.Posterior):
    def gradient(self, rate):
        return 41 / rate - 9


COUNTS = Counts(stats.gamma(2), lambda rate: 40 * np.log(rate) - 8 * rate, vectorized=True)


@pytest.mark.parametrize("kernel", ["hamiltonian", "langevin"])
def test_smc_moves_by_gradients(kernel):
    trace = mc.SmcSampler(COUNTS, kernel).run(2000, rng=0)
    assert_near(trace.estimates["log_evidence"], gammaln(42) - 42 * np.log(9))
    assert_near(mc.Mean().estimate(trace), 42 / 9)


def test_parallel_tempering_moves_by_gradients():
    kernel = mc.ParallelTempering("langevin", rungs=3, hottest=30)
    trace = mc.Sampler(COUNTS, kernel, chains=16).burn_in(80).run(150, rng=0)
    assert_near(mc.Mean().estimate(trace), 42 / 9)


def test_a_posterior_with_no_gradient_is_told_how_to_get_one():
    plain = mc.Posterior(stats.norm(), np.negative, vectorized=True)
    with pytest.raises(mc.InputError, match=r"gradient\(x\)"):
        mc.SmcSampler(plain, "hamiltonian").run(100, rng=0)
