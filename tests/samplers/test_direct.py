import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import mcframe as mc
from tests.chains import assert_near

POINTS = ["random", "antithetic", "latin", "sobol", "halton"]
UNIFORM = mc.InverseCdf(lambda u: u)


def estimate(distribution, estimator, n, rng=0, **options):
    return estimator.estimate(mc.DirectSampler(distribution, **options).run(n, rng=rng))


def test_pi_from_the_disc():
    quarter = mc.Mean(lambda x: 4.0 * (((x - 0.5) ** 2).sum(axis=1) < 0.25))
    found = estimate(stats.uniform(np.zeros(2)), quarter, 100_000)
    assert_near(found, np.pi)
    assert found.error * 100_000**0.5 == pytest.approx(1.642, rel=0.01)


def test_the_fourth_moment():
    found = estimate(stats.norm(), mc.Mean(lambda x: (x * x) ** 2), 10**6)
    assert_near(found, 3)
    # The variance of X⁸ is 15!! - 105², which is that of the estimated variance, near enough.
    assert abs(found.error**2 * 10**6 - 96) < 4 * np.sqrt(2_016_000 / 10**6)


def test_the_variance_that_a_control_and_antithetic_pairs_leave():
    n = 200_000
    plain = estimate(UNIFORM, mc.Mean(np.exp), n)
    controlled = estimate(UNIFORM, mc.ControlVariates(np.exp, "x", 0.5), n)
    paired = estimate(UNIFORM, mc.Mean(np.exp), n, points="antithetic")
    for found, left in ((controlled, 0.01628), (paired, 0.03233)):
        assert_near(found, np.e - 1)
        assert (found.error / plain.error) ** 2 == pytest.approx(left, rel=0.02)


def test_sobol_points_cut_the_error_twenty_fold():
    cube, mean = stats.uniform(np.zeros(5)), mc.Mean(lambda x: np.exp(x.sum(axis=1)))
    even = estimate(cube, mean, 2**16, points="sobol")
    assert_near(even, (np.e - 1) ** 5)
    assert even.error < estimate(cube, mean, 2**16).error / 20


@pytest.mark.parametrize("points", POINTS)
@settings(max_examples=2)
@given(power=st.floats(1.5, 4))
def test_means_are_unbiased_and_intervals_cover(points, power):
    runs, truth, mean = 100, 1 / (1 + power), mc.Mean(lambda x: x**power)
    rng = np.random.default_rng(0)
    found = [estimate(UNIFORM, mean, 256, rng, points=points, replicates=8) for _ in range(runs)]
    assert stats.ttest_1samp([each.value for each in found], truth).pvalue > 1e-4
    covered = sum(each.interval[0] < truth < each.interval[1] for each in found)
    assert stats.binomtest(covered, runs, 0.95).pvalue > 1e-4


@pytest.mark.parametrize(
    ("points", "shape"),
    [("random", (1, 1001)), ("antithetic", (501, 2)), ("latin", (16, 63)), ("sobol", (16, 64))],
)
def test_the_trace_shows_a_count_that_was_rounded_up(points, shape):
    law = {"a": stats.norm(np.zeros(2)), "b": stats.poisson(3), "c": mc.BoxMuller()}
    trace = mc.DirectSampler(law, points=points).run(1001, rng=0)
    assert trace["a"].shape == (*shape, 2)
    assert_near(mc.Mean(lambda p: p["b"] + p["c"] ** 2).estimate(trace), 4)


@pytest.mark.parametrize("points", POINTS)
def test_a_run_stops_at_the_error_asked_for(points):
    mean = mc.Mean(np.exp)
    sampler = mc.DirectSampler(stats.norm(), points=points).estimate(mean=mean)
    first = sampler.run(1024, rng=0).estimates["mean"].error
    rule = mc.StandardError(mean, absolute=first / 3)
    found = sampler.run(1024, until=[rule], max_draws=10**5, rng=0).estimates["mean"]
    assert found.error <= first / 3
    assert_near(found, np.exp(0.5))


def test_a_run_of_zeros_does_not_stop_a_run():
    event = mc.Probability(lambda x: x > 1 - 2e-5)
    rule = mc.StandardError(event, absolute=0.01)
    trace = mc.DirectSampler(UNIFORM).run(100, until=rule, max_draws=10**6, rng=0)
    assert event.estimate(trace).value > 0


def test_replicates_that_agree_by_stratification_still_have_an_error():
    event = mc.Probability(lambda x: x < 0.500001)
    found = estimate(UNIFORM, event, 1024, points="sobol")
    assert found.interval[0] < 0.500001 < found.interval[1]


def test_pairs_that_cancel_are_exact():
    rule = mc.StandardError(mc.Mean(), absolute=1e-6)
    trace = mc.DirectSampler(UNIFORM, points="antithetic").run(until=rule, max_draws=10**4, rng=0)
    assert trace.findings[0].ok


@pytest.mark.parametrize("points", ["random", "antithetic"])
def test_a_longer_run_begins_with_a_shorter_one(points):
    short, long = (mc.DirectSampler(mc.BoxMuller(), points=points).run(n, rng=0) for n in (90, 999))
    np.testing.assert_array_equal(short.points(), long.points()[:90])


def test_bad_input_is_refused():
    class Flat(mc.Distribution):
        space = mc.Real(2)

        def draw(self, rng, n):
            return rng.random(n)

    with pytest.raises(mc.InputError, match="Did you mean 'sobol'"):
        mc.DirectSampler(UNIFORM, points="Sobel")
    with pytest.raises(mc.InputError, match=r"Flat\.draw gave shape"):
        mc.DirectSampler(Flat()).run(10)
    with pytest.raises(mc.InputError, match="from_uniform"):
        mc.DirectSampler(Flat(), points="sobol").run(10)


def test_sobol_rows_lengthen_and_their_error_falls_fast(tmp_path):
    sampler = mc.DirectSampler(stats.uniform(np.zeros(3)), points="sobol")
    mean = mc.Mean(lambda x: np.exp(x.sum(axis=1)))
    short = sampler.run(4096, rng=1, store=tmp_path)
    # Further rows would need 10,000 times the draws for a hundredth of the error.
    rule = mc.StandardError(mean, absolute=mean.estimate(short).error / 100)
    long = sampler.run(until=rule, rng=1, store=tmp_path)
    assert long.shape[0] == 16
    assert long.shape[1].bit_count() == 1
    assert long.shape[1] <= 256 * 256
    np.testing.assert_array_equal(long["x"], sampler.run(16 * long.shape[1], rng=1)["x"])
    assert_near(mean.estimate(long), (np.e - 1) ** 3)
