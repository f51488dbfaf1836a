"""The checks of estimators, distributions, conditionals and targets."""

import attrs
import numpy as np
import pytest
from scipy import stats

import mcframe as mc
from mcframe.testing import (
    assert_unbiased,
    check_conditional,
    check_distribution,
    check_estimator,
    check_target,
)
from mcframe.testing.fixtures.battery import battery
from mcframe.testing.fixtures.exact import Table
from tests.testing import faults

FEW = {"rng": 0, "draws": 50_000}


def test_an_estimator_that_only_converges_is_not_called_unbiased():
    assert check_estimator(mc.Quantile(None, 0.9), rng=0, runs=50)
    with pytest.raises(AssertionError, match="biased"):
        assert_unbiased(mc.Quantile(None, 0.9), runs=100)


def test_only_a_given_truth_shows_convergence_to_the_wrong_thing():
    wrong = mc.Mean(lambda x: 1.01 * x)
    assert "No truth was given" in repr(check_estimator(wrong, rng=0, runs=50))
    assert check_estimator(wrong, truth=3, rng=0, runs=50).failed == "bias"


def test_a_rare_event_is_not_taken_for_bias():
    rare = mc.Probability(lambda x: x > 3.3)
    assert check_estimator(rare, stats.norm(), truth=stats.norm.sf(3.3), rng=0, runs=50)


def test_a_sampler_or_a_vector_will_do():
    sampler = mc.DirectSampler(stats.norm([1, 2]))
    assert check_estimator("mean", sampler, truth=[1, 2], unbiased=False, rng=0, runs=50)
    report = check_estimator("mean", sampler, truth=[1, 3], unbiased=False, rng=0, runs=50)
    assert "entry 1" in report.reason


@pytest.mark.parametrize(
    "distribution",
    [stats.gamma(0.2), stats.cauchy(), stats.uniform(), {"a": stats.norm(), "k": stats.poisson(2)}],
    ids=["sharp edge", "heavy tails", "flat", "mixed"],
)
def test_awkward_distributions_pass(distribution):
    report = check_distribution(distribution, **FEW)
    assert report.passed, report


@pytest.mark.parametrize("name", battery())
def test_the_battery_draws_exactly_at_any_temperature(name):
    target = battery()[name]

    class Hot(mc.Distribution):
        space = target.space

        def draw(self, rng, n):
            return target.draw_powered(rng, np.full(n, 0.3), n)

        def log_density(self, x):
            return 0.3 * target.log_density(x)

    for each in (target, Hot()):
        report = check_distribution(each, **FEW)
        assert report.passed, report


def test_wrong_frequencies_are_caught():
    class Loaded(Table):
        def draw(self, rng, n):
            return rng.choice(3, n, p=[0.48, 0.27, 0.25])

    assert "the frequency of x=" in check_distribution(Loaded([2, 1, 1]), **FEW).reason


class Labelled(mc.Target):
    """k is a fair coin, and the two entries of z, in order, are normal about k."""

    space = mc.Named(k=mc.Integer(0, 1), z=mc.Ordered(2))

    def log_density(self, p):
        return -0.5 * ((p["z"] - p["k"][:, None]) ** 2).sum(axis=1)


def draw_k(rng, p):
    return rng.logistic(size=len(p["k"])) < p["z"].sum(axis=1) - 1


def test_a_conditional_on_integers_or_on_a_constrained_slice():
    def upper(rng, p):
        tail = stats.norm.sf(p["z"][:, 0] - p["k"])
        return p["k"] + stats.norm.isf(tail * rng.random(len(tail)))

    assert check_conditional("k", draw_k, Labelled(), **FEW)
    assert check_conditional("z[1]", upper, Labelled(), **FEW)


@pytest.mark.parametrize(
    ("fn", "failed"),
    [
        (lambda rng, p: draw_k(rng, {**p, "z": p["z"] / 2}), "density"),
        (lambda rng, p: draw_k(rng, {**p, "z": p["z"][:1]}), None),
        (lambda rng, p: p["z"].sum(axis=1) > 1, "movement"),
        (lambda rng, p: rng.random(), "interface"),
    ],
    ids=["wrong odds", "first row for all", "the mode", "one number"],
)
def test_a_wrong_conditional_fails(fn, failed):
    report = check_conditional("k", fn, Labelled(), **FEW)
    assert not report.passed
    assert failed in (None, report.failed)


def test_the_jacobian_of_a_space_is_checked():
    @attrs.frozen
    class Cubes(mc.Space):
        power: int

        shape = ()

        def contains(self, x):
            return x > 0

        def initial(self, rng, n):
            return rng.exponential(size=n)

        def constrain(self, u):
            return np.exp(3 * u[:, 0]), np.log(3) + self.power * u[:, 0]

        def unconstrain(self, x):
            return np.log(x)[:, None] / 3

    right, wrong = (check_target(mc.Density(np.negative, Cubes(n)), rng=0) for n in (3, 2))
    assert right.passed, right
    assert "log Jacobian" in wrong.reason


def test_a_target_with_no_support_fails():
    assert check_target(mc.Density(lambda x: -np.inf, mc.Real()), rng=0).failed == "support"


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: check_estimator("mean", traces="chains"), "Did you mean 'chain'"),
        (lambda: check_estimator("mean", truth=np.nan), "truth must be"),
        (lambda: check_estimator("mean", runs=3), "50 or more"),
        (lambda: check_distribution(faults.Bowl()), "cannot be drawn from"),
        (lambda: check_conditional("j", draw_k, Labelled()), "Unknown variable"),
        (lambda: check_conditional("k", mc.Slice(), Labelled()), "use check_kernel"),
    ],
)
def test_bad_input_is_refused(call, words):
    with pytest.raises(mc.InputError, match=words):
        call()
