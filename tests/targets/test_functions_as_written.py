"""Log densities as people really write them, under the default sampler."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, interpolate, optimize

import mcframe as mc
from tests.chains import assert_near, batched

Y = np.random.default_rng(0).normal(3, 0.5, 200)
GRID = interpolate.interp1d([0, 10], [0, 10])

pytestmark = pytest.mark.filterwarnings("error")


def ball(centre):
    return centre * (1 + 1e-3 * np.random.default_rng(1).normal(size=(32, len(centre))))


def run(target, **options):
    return mc.Sampler(target).run(until=mc.Ess(1000), max_draws=1000, rng=1, **options)


@pytest.mark.parametrize("unit", [1e-100, 1e-27, 2e30, 1e100])
@pytest.mark.parametrize("started", [True, False])
def test_a_parameters_unit_changes_neither_the_answer_nor_much_of_the_cost(unit, started):
    def log_density(x):
        a, b = (x[:, 0] / unit - 1) / 0.05, (x[:, 1] - 2) / 0.1
        inside = (x[:, 0] > 0) & (x[:, 0] < 10 * unit)
        return np.where(inside, -(a**2 - 1.6 * a * b + b**2) / 0.72, -np.inf)

    trace = run(batched(log_density), init=ball([1.1 * unit, 2]) if started else None)
    assert_near(mc.Mean(lambda x: x / [unit, 1]).estimate(trace), [1, 2])
    assert_near(mc.Mean(lambda x: (x[:, 0] / unit - 1) ** 2).estimate(trace), 0.05**2)
    assert trace.evaluations < 40_000


@settings(max_examples=8)
@given(
    powers=st.lists(st.integers(-100, 100), min_size=3, max_size=3),
    shift=st.sampled_from([0, -30, 1e6]),
    constant=st.sampled_from([0, -1e9, 1e6]),
)
def test_no_scale_is_absolute(powers, shift, constant):
    units = 10.0 ** np.array(powers)

    def log_density(x):
        a, b, c = (x / units - shift).T
        return constant - (a**2 + (b - a) ** 2 + c**2) / 2 + c - np.logaddexp(0, c)

    trace = run(batched(log_density, mc.Real(3)), init=units * (shift + 0.5))
    # The last is skewed, but like the first has a mean square of 1.
    assert_near(mc.Mean(lambda x: (x / units - shift) ** 2).estimate(trace), [1, 2, 1])
    assert mc.summary(trace)["x[0]"]["sd"] == pytest.approx(trace["x[0]"].std(), rel=1e-3, abs=0)
    assert trace.evaluations < 40_000


def test_a_masked_result_is_not_a_log_density_of_zero():
    data = np.ma.masked_invalid(np.where(np.arange(30) % 7, Y[:30], np.nan))

    def log_density(x):  # A negative variance masks every term.
        terms = (data - x[:, :1]) ** 2 / x[:, 1:] + np.log(x[:, 1:] + 0 * data)
        values = -0.5 * terms.sum(axis=1)
        values[(np.abs(x[:, 0] - 3) > 3) | (np.abs(x[:, 1] - 2) > 3)] = -np.inf
        return values

    with pytest.warns(mc.DensityWarning, match="NaN"):
        trace = run(batched(log_density))
    assert_near(mc.Mean("x[0]").estimate(trace), data.mean())


def through_a_root(x):
    mean = optimize.brentq(lambda m: m - x[0], 0, 10)
    return -200 * x[1] - 0.5 * np.sum((Y - mean) ** 2) / math.exp(2 * x[1])


@pytest.mark.parametrize(
    ("log_prob", "centre"),
    [
        (lambda x: -200 * math.log(x[1]) - 0.5 * np.sum((Y - x[0]) ** 2) / x[1] ** 2, [3, 0.5]),
        (lambda x: -200 * x[1] - np.sum((Y - GRID(x[0])) ** 2) / 2 / np.exp(2 * x[1]), [3, -0.7]),
        (through_a_root, [3, -0.7]),
    ],
)
def test_a_function_that_raises_only_far_from_the_mass(log_prob, centre):
    trace = run(mc.Density(log_prob, mc.Real(2)), init=ball(centre))
    assert_near(mc.Mean("x[0]").estimate(trace), Y.mean())


def test_a_solver_that_warns_only_far_from_the_mass_is_not_heard():
    times = np.linspace(0, 1, 5)

    def log_prob(rate):  # The solution blows up at the time 1 / rate.
        path = integrate.odeint(lambda y, t: rate * y**2, 1.0, times)[:, 0]
        return -0.5 * np.sum((1 / path - (1 - 0.2 * times)) ** 2) / 0.002**2

    trace = run(mc.Density(log_prob, mc.Real()), init=0.21)
    assert_near(mc.Mean().estimate(trace), 0.2)


def test_with_a_good_start_no_absurd_point_is_asked_for():
    """An ODE solver would take hours at a rate of 1e6."""
    asked = []

    def log_prob(log_rates):
        asked.append(np.exp(log_rates).max())
        return -0.5 * np.sum((log_rates - np.log([1.2, 0.3])) ** 2) / 0.05**2

    run(mc.Density(log_prob, mc.Real(2)), init=ball(np.log([1.2, 0.3])))
    assert max(asked) < 1e4


def test_a_function_that_changes_its_argument():
    def log_prob(x):
        x[1] = abs(x[1])
        return -0.5 * (x[0] - 1) ** 2 - 0.5 * x[1] ** 2

    assert_near(mc.Mean().estimate(run(mc.Density(log_prob, mc.Real(2)))), [1, 0])


@pytest.mark.parametrize("impossible", [-1e10, -1e100])
def test_a_huge_negative_number_for_impossible(impossible):
    def log_prob(x):
        inside = 50 < x[0] < 90 and 0 < x[1] < 1
        return -((x[0] - 70) ** 2) / 8 - (x[1] - 0.3) ** 2 / 0.0018 if inside else impossible

    trace = run(mc.Density(log_prob, mc.Real(2)), init=ball([60, 0.5]))
    assert_near(mc.Mean().estimate(trace), [70, 0.3])
