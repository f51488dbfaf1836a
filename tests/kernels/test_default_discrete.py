import numpy as np
import pytest
from scipy import stats
from scipy.special import gammaln

import mcframe as mc
from mcframe.kernels.default.dequantized import Rounded
from mcframe.kernels.default.discrete import discrete_kernel
from mcframe.kernels.default.integer_sweep import IntegerSweep
from mcframe.testing import check_kernel
from mcframe.testing.fixtures.exact import Table
from tests.chains import assert_near, batched


def run(density, space, draws=150):
    return mc.Sampler(batched(density, space)).run(draws, rng=0)


@pytest.mark.parametrize(
    "target",
    [
        Table([[[6, 1], [2, 3]], [[1, 2], [1, 5]]]),
        Table(1 + np.arange(40) % 7),
        Table(1 + np.arange(60).reshape(3, 20) % 7),
        {"k": stats.binom(3, 0.3), "n": stats.nbinom(2, 0.1), "s": stats.gamma(2)},
    ],
    ids=["bits", "wide", "small and wide", "mixed"],
)
def test_it_passes_the_kit(target):
    kernel = discrete_kernel(mc.Sampler(target).target.space)
    report = check_kernel(kernel, target, rng=0, draws=40_000)
    assert report.passed, report


@pytest.mark.parametrize(
    "kernel", [IntegerSweep(), Rounded(mc.MetropolisHastings(mc.RandomWalk(0.7)))]
)
def test_each_part_keeps_detailed_balance_by_itself(kernel):
    # Together, either part would hide a small fault of the other.
    report = check_kernel(kernel, stats.geom(0.1), rng=0, draws=200_000, reversible=True)
    assert report.passed, report


def test_it_finds_counts_far_from_the_start():
    trace = run(lambda k: k * np.log(1e6) - gammaln(k + 1), mc.Integer(0, np.inf))
    assert_near(mc.Mean().estimate(trace), 1e6)
    assert_near(mc.Mean(lambda k: (k - 1e6) ** 2).estimate(trace), 1e6)


def test_it_tells_neighbours_apart_beyond_the_precision_of_a_float():
    centre = 10**17 + 1
    trace = run(lambda k: -np.abs(k - centre) * np.log(2), mc.Integer(0, 10**18))
    assert_near(mc.Probability(lambda k: k == centre).estimate(trace), 1 / 3)


def test_it_weighs_separate_modes_of_a_range():
    def density(k):
        return np.logaddexp(np.log(0.3) - (k - 20) ** 2 / 8, np.log(0.7) - (k - 80) ** 2 / 8)

    assert_near(mc.Probability(lambda k: k < 50).estimate(run(density, mc.Integer(0, 100))), 0.3)


def test_it_moves_under_a_fixed_sum():
    def multinomial(k):
        return np.where(k.sum(axis=1) == 6, k @ np.log([1, 2, 3]) - gammaln(k + 1).sum(1), -np.inf)

    assert_near(mc.Mean().estimate(run(multinomial, mc.Integer(0, 6, 3), 300)), [1, 2, 3])


def test_a_count_and_a_real_that_are_tied_move_together():
    def density(p):
        return -0.5 * (p["n"] / 500) ** 2 - 0.5 * (p["x"] - p["n"] / 10) ** 2

    trace = run(density, mc.Named(n=mc.Integer(-np.inf, np.inf), x=mc.Real()), 100)
    assert_near(mc.Mean(lambda p: p["x"] ** 2).estimate(trace), 50**2 + 1)
    assert mc.Ess(1000).evaluate(trace).ok


def test_a_flat_target_on_bits_is_not_periodic():
    trace = run(lambda k: np.zeros(len(k)), mc.Integer(0, 1, 2))
    assert_near(mc.Probability(lambda k: k[:, 0] == k[:, 1]).estimate(trace), 0.5)


@pytest.mark.parametrize(
    "target",
    [
        batched(np.zeros_like, mc.Integer(0, np.inf)),
        batched(lambda p: -p["k"], mc.Named(k=mc.Integer(0, 5), x=mc.Real())),
    ],
    ids=["integer", "mixed"],
)
def test_an_improper_target_ends_in_a_warning(target):
    with pytest.warns(mc.ConvergenceWarning) as caught:
        mc.Sampler(target).run(max_draws=200, rng=0)
    assert "max_draws" in str(caught[0].message)
    assert "the target is improper" in str(caught[1].message)


def test_a_space_of_the_users_own_has_no_default():
    class Colours(mc.Space):
        shape, dtype = (), np.int64
        contains = staticmethod(lambda x: x >= 0)
        initial = staticmethod(lambda rng, n: np.zeros(n, int))

    with pytest.raises(mc.InputError, match="no default kernel"):
        run(np.negative, Colours())


def test_a_label_and_a_real_that_hold_each_other_in_place_cross_together():
    def log_density(p):
        return np.log([0.2, 0.8])[p["k"]] - (p["x"] - np.array([0, 20])[p["k"]]) ** 2 / 2

    trace = run(log_density, mc.Named(k=mc.Integer(0, 1), x=mc.Real()))
    assert mc.RHat(1.05).evaluate(trace).ok
    assert_near(mc.Mean("k").estimate(trace), 0.8)


def test_integers_too_large_for_a_float_keep_their_last_digits():
    centre = 2**55
    target = batched(lambda k: -(((k - centre) / 30) ** 2) / 2, mc.Integer(0, np.inf))
    trace = mc.Sampler(target).burn_in(60).run(100, rng=0, init=centre)
    assert_near(mc.Probability(lambda k: k % 8 == 0).estimate(trace), 1 / 8)


def test_a_variable_that_is_all_but_certain_ends_the_run_early():
    with pytest.warns(mc.ConvergenceWarning, match=r"(?s)gave up.*it is 0 in every draw"):
        trace = mc.Sampler(batched(lambda k: -100 * k, mc.Integer(0, 1)), chains=4).run(rng=0)
    assert trace.shape[1] < 10_000
