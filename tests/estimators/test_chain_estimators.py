import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr, ndtri

import mcframe as mc
from tests.chains import assert_near, autoregressive, batched, walk

ESTIMATORS = {
    "mean": (mc.Mean(), 0),
    "skewed-mean": (mc.Mean(np.exp), np.exp(0.5)),
    "median": (mc.Quantile("x", 0.5), 0),
    "upper-quantile": (mc.Quantile(np.exp, 0.9), np.exp(ndtri(0.9))),
    "probability": (mc.Probability(lambda x: x > 1), ndtr(-1)),
}


def coverage(estimator, truth, traces):
    intervals = [estimator.estimate(trace).interval for trace in traces]
    return np.mean([low <= truth <= high for low, high in intervals])


@pytest.fixture(scope="module")
def chains():
    return [autoregressive(seed, 0.8, (4, 500)) for seed in range(200)]


@pytest.mark.parametrize(("estimator", "truth"), ESTIMATORS.values(), ids=ESTIMATORS)
def test_intervals_cover_over_200_seeds(chains, estimator, truth):
    assert 0.90 <= coverage(estimator, truth, map(mc.Trace, chains)) <= 0.99


def test_they_would_not_if_autocorrelation_were_ignored(chains):
    traces = (mc.Trace(x, dependence="independent") for x in chains)
    assert coverage(mc.Mean(), 0, traces) < 0.7


def test_intervals_cover_on_400_metropolis_runs_of_a_skewed_target():
    exponential = batched(np.negative, mc.Positive())
    draws = walk(exponential, 2.5, 1600).burn_in(100).run(500, rng=0)["x"]
    traces = [mc.Trace(x) for x in np.split(draws, 400)]
    low, high = np.array(stats.binom(400, 0.95).interval(1 - 1e-4)) / 400
    assert low <= coverage(mc.Mean(), 1, traces) <= high
    assert low <= coverage(mc.Quantile("x", 0.25), -np.log(0.75), traces) <= high


def test_an_interval_allows_for_the_noise_of_its_own_error():
    estimates = [mc.Mean().estimate(mc.Trace(autoregressive(s, 0.6, (4, 200)))) for s in range(400)]
    variances = np.array([each.error for each in estimates]) ** 2
    freedom = 2 * variances.mean() ** 2 / variances.var()
    reach = np.median([(each.interval[1] - each.value) / each.error for each in estimates])
    assert stats.t(2 * freedom).ppf(0.975) < reach < stats.t(freedom / 2).ppf(0.975)


def test_an_array_gets_an_estimate_for_each_entry():
    means = np.arange(6.0).reshape(2, 3)
    trace = mc.Trace({"w": autoregressive(0, 0.5, (4, 500, 2, 3)) + means})
    assert_near(mc.Mean("w").estimate(trace), means)
    assert_near(mc.Mean("w[1, 2]").estimate(trace), 5)
    assert_near(mc.Quantile("w", [0.5, 0.8]).estimate(trace), [means, means + ndtri(0.8)])


def test_chains_that_disagree_carry_a_warning():
    trace = mc.Trace(autoregressive(0, 0.5, (4, 500)) + np.array([[0], [0], [0], [3]]))
    for estimator, _ in ESTIMATORS.values():
        assert any("disagree" in each for each in estimator.estimate(trace).warnings)


@pytest.mark.parametrize("x", [np.ones((4, 100)), np.full((4, 100), np.nan), np.eye(3)])
def test_constant_nan_or_short_chains_carry_a_warning(x):
    for estimator, _ in ESTIMATORS.values():
        assert estimator.estimate(mc.Trace(x)).warnings


def test_an_event_never_seen_gets_a_bound():
    trace = mc.Trace(autoregressive(0, 0.5, (4, 500)))
    estimate = mc.Probability(lambda x: x > 10).estimate(trace)
    assert estimate.value == estimate.interval[0] == 0
    assert 3 / 2000 < estimate.interval[1] < 0.02
    assert any("never seen" in each for each in estimate.warnings)


@pytest.mark.parametrize(
    "make",
    [
        lambda: mc.Mean(3),
        lambda: mc.Quantile("x", 95),
        lambda: mc.Quantile("x", 0.0),
        lambda: mc.Probability(np.exp).estimate(mc.Trace(np.eye(5))),
        lambda: mc.Mean().estimate(mc.Trace(np.empty((2, 0)))),
    ],
)
def test_bad_input_is_refused(make):
    with pytest.raises(mc.InputError):
        make()
