"""`Compiled` gives the original's answers in every sampler, or says why it cannot."""

import pickle

import numpy as np
import pytest
from scipy import integrate, stats

import mcframe as mc

pytest.importorskip("jax")

LIMIT = 4.5  # standard errors
Y = np.array([1.2, 0.4, 2.1, 1.6])


def likelihood(p):
    return stats.norm.logpdf(Y, p["mu"], 1).sum(), {"gap": Y - p["mu"]}


POSTERIOR = mc.Posterior({"mu": stats.norm(0, 2), "spare": stats.gamma(3)}, likelihood)
MEAN = Y.sum() / (len(Y) + 1 / 4)
EVIDENCE = stats.multivariate_normal(np.zeros(4), np.eye(4) + 4).logpdf(Y)


def is_near(estimate, truth):
    return np.all(np.abs(estimate.value - truth) < LIMIT * estimate.error)


@pytest.mark.parametrize("sampler", [mc.Sampler, mc.NestedSampler, mc.SmcSampler])
def test_a_compiled_posterior_serves_each_sampler(sampler):
    trace = sampler(mc.Compiled(POSTERIOR)).run(until=mc.Ess(1000), rng=0)
    assert is_near(mc.Mean("mu").estimate(trace), MEAN)
    assert is_near(mc.Mean("gap").estimate(trace), Y - MEAN)
    if sampler is not mc.Sampler:
        assert is_near(mc.LogNormalizer().estimate(trace), EVIDENCE)


@pytest.mark.parametrize(
    "prior",
    [
        {"a": stats.beta(2, 3), "b": stats.halfcauchy(), "c": stats.lognorm([0.5, 1]), "d": 2.0},
        {"a": stats.uniform(1, 2), "b": stats.poisson(3), "c": stats.Normal(mu=1, sigma=2)},
        {"a": stats.dirichlet([1, 2, 3]), "b": stats.invwishart(5, np.eye(2))},
        stats.multivariate_normal([0, 1], [[2, 1], [1, 2]]),
    ],
)
def test_scipys_priors_are_recorded(prior):
    target = mc.Posterior(prior, lambda p: 0.0)
    x = target.initial(np.random.default_rng(1), 20)
    np.testing.assert_allclose(mc.Compiled(target).log_density(x), target.log_density(x), 1e-9)


class Batched(mc.Target):
    space = mc.Named(scale=mc.Positive(), x=mc.Real(2))

    def log_density(self, p):
        return -0.5 * ((p["x"] / p["scale"][:, None]) ** 2).sum(axis=1) - p["scale"]


def test_a_batched_subclass_gets_a_gradient_and_can_be_pickled():
    compiled = pickle.loads(pickle.dumps(mc.Compiled(Batched())))
    p = Batched().initial(np.random.default_rng(0), 5)
    np.testing.assert_allclose(compiled.gradient(p)["x"], -p["x"] / p["scale"][:, None] ** 2)


def huber(theta):
    total = 0.0
    for each in theta:
        if abs(each) < 1:
            total -= each**2 / 2
        else:
            total -= abs(each) - 0.5
    return total


def test_points_off_the_recorded_paths_go_to_the_original():
    target, x = mc.Density(huber, mc.Real(6)), np.random.default_rng(0).normal(size=(200, 6))
    compiled = mc.Compiled(target)
    np.testing.assert_allclose(compiled.log_density(x), target.log_density(x), 1e-12)
    np.testing.assert_allclose(compiled.gradient(x), -np.clip(x, -1, 1), atol=1e-5)
    moments = [integrate.quad(lambda t, k=k: t**k * np.exp(huber([t])), 0, 50)[0] for k in (0, 2)]
    trace = mc.Sampler(compiled).run(until=mc.Ess(1000), rng=0)
    assert is_near(mc.Mean(lambda x: x**2).estimate(trace), moments[1] / moments[0])


def test_a_function_with_a_few_paths_soon_leaves_the_original_alone():
    calls = []

    def two_piece(x):
        calls.append(1)
        return -(x**2) / 2 if x < 0 else -(x**2) / 8

    trace = mc.Sampler(mc.Compiled(mc.Density(two_piece, mc.Real()))).run(rng=0)
    assert is_near(mc.Probability(lambda x: x < 0).estimate(trace), 1 / 3)
    assert len(calls) < trace.evaluations / 10


def test_a_function_that_is_impossible_at_the_usual_starts_is_recorded_later():
    target = mc.Density(lambda x: -((x[0] - 100) ** 2) if 90 < x[0] < 110 else -np.inf, mc.Real(1))
    trace = mc.Sampler(mc.Compiled(target)).run(until=mc.Ess(400), init=[100.0], rng=0)
    assert is_near(mc.Mean().estimate(trace), 100)


def test_what_cannot_be_recorded_is_refused_with_its_line():
    def function(theta):
        return -integrate.odeint(lambda y, t: theta[0] ** 2, 0, [0, 1])[1, 0]

    with pytest.raises(mc.InputError, match=r"line \d+ of .*test_compiled.py \(`return -integrate"):
        mc.Compiled(mc.Density(function, mc.Real(1)))


def test_a_random_function_is_refused():
    rng = np.random.default_rng(0)
    with pytest.raises(mc.InputError, match="may be random"):
        mc.Compiled(mc.Density(lambda x: rng.normal() - x**2, mc.Real()))


def test_a_function_that_changes_during_the_run_is_caught_on_the_draws():
    calls = []

    def drifting(x):
        calls.append(1)
        return -((x - (len(calls) > 100)) ** 2)

    with pytest.warns(mc.ConvergenceWarning, match="without mc.Compiled"):
        trace = mc.Sampler(mc.Compiled(mc.Density(drifting, mc.Real()))).run(50, rng=0)
    assert not mc.diagnose(trace).ok


def test_each_run_reads_the_data_afresh():
    data = np.zeros(1)
    compiled = mc.Compiled(mc.Density(lambda x: -np.sum((x - data) ** 2), mc.Real()))
    data += 5
    assert is_near(mc.Mean().estimate(mc.Sampler(compiled).run(until=mc.Ess(400), rng=0)), 5)
