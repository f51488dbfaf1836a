import numpy as np
import pytest
from scipy import stats

import mcframe as mc
from mcframe.kernels.tempering import ladder
from mcframe.testing import check_kernel
from mcframe.testing.fixtures.exact import Gamma, Skewed
from tests.chains import assert_near, batched, normal
from tests.hard_targets import TwoModes

SKEWED = Skewed([[0.7, 0], [0.5, 0.6]], 2)


def two_humps(x):
    return np.logaddexp(np.log(0.3) - 0.5 * (x + 8) ** 2, np.log(0.7) - 0.5 * (x - 8) ** 2)


def walk(scale=None):
    return mc.MetropolisHastings(mc.RandomWalk(scale))


@pytest.fixture(scope="module")
def two_modes():
    return mc.Sampler(TwoModes(), mc.ParallelTempering()).run(2000, rng=0, init=np.full(5, -5.0))


def test_started_in_one_mode_it_weighs_both(two_modes):
    weight = mc.Probability(lambda x: x[:, 0] < 0).estimate(two_modes)
    assert_near(weight, 0.3)
    assert 4 * weight.error < 0.02


def test_the_ladder_is_tuned_and_reported(two_modes):
    temperatures, rates = two_modes.info["temperatures"], two_modes.stats["swapped"].mean((0, 1))
    assert temperatures[[0, -1]] == pytest.approx([1, 1000])
    assert np.all(np.diff(temperatures) > 0)
    assert len(rates) == len(two_modes.info["swap_rates"]) == len(temperatures) - 1
    assert 0.3 < rates.min() < rates.max() < 0.6
    trips = two_modes.stats["round_trips"]
    assert trips[:, 0].max() <= 1 < trips[:, -1].min()


@pytest.mark.parametrize(
    "kernel",
    [None, mc.Slice(), mc.MetropolisHastings("crank-nicolson"), mc.Langevin(), walk(1.0)],
    ids=["default", "slice", "a proposal for each rung", "a kernel for each rung", "untuned"],
)
def test_it_passes_the_kit(kernel):
    tempering = mc.ParallelTempering(kernel, rungs=3, hottest=6)
    report = check_kernel(tempering, SKEWED, rng=0, draws=40_000)
    assert report.passed, report


def test_the_jacobian_is_not_tempered():
    report = check_kernel(mc.ParallelTempering(), Gamma([1.5, 3]), rng=0, draws=60_000)
    assert report.passed, report


def test_the_kit_catches_swaps_by_the_wrong_rule(monkeypatch):
    right = ladder.swaps
    monkeypatch.setattr(ladder, "swaps", lambda rng, powers, *rest: right(rng, powers / 2, *rest))
    assert not check_kernel(mc.ParallelTempering(), SKEWED, rng=0, draws=40_000).passed


@pytest.mark.parametrize("kernel", [None, walk(1.0), mc.MetropolisHastings("crank-nicolson")])
def test_a_step_sends_all_temperatures_as_one_batch(kernel):
    def calls(draws):
        sizes = []
        target = batched(lambda x: sizes.append(len(x)) or normal(x))
        tempering = mc.ParallelTempering(kernel, rungs=5, hottest=10)
        mc.Sampler(target, tempering, chains=8).burn_in(60).run(draws, rng=0)
        return sizes

    short, long = calls(1), calls(11)
    assert long[len(short) :] == [5 * 8] * 10


def test_a_heavy_tail_does_not_run_away():
    largest = []

    def student(x):
        largest.append(np.abs(x).max())
        return -1.5 * np.log1p(x**2 / 2)

    trace = mc.Sampler(batched(student, mc.Real()), mc.ParallelTempering()).run(1000, rng=0)
    assert_near(mc.Probability(lambda x: np.abs(x) > 5).estimate(trace), 2 * stats.t(2).sf(5))
    assert max(largest) < 1e4
    assert trace.stats["round_trips"][:, -1].mean() > 5


def test_of_a_posterior_only_the_likelihood_is_tempered():
    largest = []

    def likelihood(x):
        largest.append(np.abs(x).max())
        return -0.5 * ((x**2 - 4) / 0.01) ** 2

    class Prior(mc.Target):
        space = mc.Real()

        def log_density(self, x):
            return -0.5 * (x - 0.25) ** 2

    posterior = mc.Posterior(Prior(), likelihood, vectorized=True)
    trace = mc.Sampler(posterior, mc.ParallelTempering()).run(500, rng=0, init=2.0)
    assert_near(mc.Probability(lambda x: x > 0).estimate(trace), 1 / (1 + np.exp(-1)))
    # A tempered prior would send the hottest replicas to ±4, and their proposals further.
    assert np.median(largest) < 9


def test_it_weighs_modes_of_integers():
    target = batched(lambda k: two_humps(k[:, 0]) - (k[:, 0] - k[:, 1]) ** 2, mc.Integer(-9, 6, 2))
    sampler = mc.Sampler(target, mc.ParallelTempering(hottest=100), chains=16).burn_in(150)
    grid = np.stack(np.meshgrid(*[np.arange(-9, 7)] * 2), axis=-1).reshape(-1, 2)
    truth = np.average(grid[:, 0] < 0, weights=np.exp(target.log_density(grid)))
    trace = sampler.run(400, rng=0, init=[6, 6])
    assert_near(mc.Probability(lambda k: k[:, 0] < 0).estimate(trace), truth)


def test_the_replicas_survive_in_a_cycle_and_through_annealing():
    kernel = mc.Cycle([mc.ParallelTempering(hottest=100), walk()])
    sampler = mc.Sampler(batched(two_humps, mc.Real()), kernel).anneal(mc.LinearCooling(2, 1), 30)
    trace = sampler.burn_in(300).run(500, rng=0, init=8.0)
    assert_near(mc.Probability(lambda x: x < 0).estimate(trace), 0.3)
    assert_near(mc.Mean(np.square).estimate(trace), 65)


def test_a_ladder_that_carries_nothing_gets_a_warning():
    sampler = mc.Sampler(batched(normal), mc.ParallelTempering(rungs=2, hottest=1e8)).burn_in(200)
    with pytest.warns(mc.ConvergenceWarning, match="round trips.*more rungs="):
        sampler.run(until=mc.Ess(100), max_draws=400, rng=0)


def test_equal_swap_rates_leave_the_ladder_and_a_bottleneck_narrows():
    powers = np.geomspace(1, 1e-3, 6)
    assert ladder.respaced(powers, np.full(5, 0.44), resize=True) == pytest.approx(powers)
    tuned = ladder.respaced(powers, np.array([0.05, 0.8, 0.8, 0.8, 0.8]), resize=False)
    assert tuned[1] > powers[1]
    for _ in range(10):
        powers = ladder.respaced(powers, np.zeros(len(powers) - 1), resize=True)
    assert len(powers) <= ladder.MOST_RUNGS
    assert powers[[0, -1]] == pytest.approx([1, 1e-3])


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: mc.ParallelTempering(rungs=1), "rungs must be a whole number of 2"),
        (lambda: mc.ParallelTempering(hottest=1), "above 1"),
        (lambda: mc.ParallelTempering(hottest=np.inf), "finite"),
        (lambda: mc.ParallelTempering(mc.ParallelTempering()), "outermost"),
        (lambda: mc.Gibbs({"x": mc.ParallelTempering()}), "outermost"),
        (lambda: mc.Gibbs({"x": mc.Cycle([mc.ParallelTempering()])}), "outermost"),
    ],
)
def test_bad_input_is_refused(make, words):
    with pytest.raises(mc.InputError, match=words):
        mc.Sampler(batched(normal), make()).run(1, rng=0)
