import numpy as np
import pytest

import mcframe as mc
from tests.chains import assert_near, batched, walk


class Constant(mc.Schedule):
    def __init__(self, value):
        self.value = value

    def temperature(self, step, steps):
        return self.value


def test_the_schedules_follow_their_formulas():
    assert mc.GeometricCooling(100, 1).temperature(5, 10) == pytest.approx(10)
    assert mc.LinearCooling(100, 2).temperature(5, 10) == pytest.approx(51)
    assert mc.LogarithmicCooling(3).temperature(0, 10) == pytest.approx(3)
    assert mc.LogarithmicCooling(3).temperature(5, 10) == pytest.approx(3 / np.log(np.e + 5))


@pytest.mark.parametrize(
    "make",
    [
        lambda: mc.GeometricCooling(1, 0),
        lambda: mc.LinearCooling(-1, 1),
        lambda: mc.LogarithmicCooling(np.nan),
        lambda: walk().anneal(Constant(0), 5).run(1, rng=0),
    ],
)
def test_a_temperature_must_be_above_zero(make):
    with pytest.raises(mc.InputError, match="above 0"):
        make()


def test_annealing_tempers_the_density_alone_and_draws_are_kept_at_one():
    sampler = walk(batched(np.negative, mc.Positive()), 2.0, 2000).anneal(Constant(4), 150)
    # One cold step moves the mean little from 4. A tempered Jacobian would make it 1.
    assert sampler.burn_in(0).run(1, rng=0)["x"].mean() > 2
    cold = sampler.burn_in(100).run(1, rng=0)["x"]
    assert_near(mc.Mean().estimate(mc.Trace(cold, dependence="independent")), 1)


def test_maximize_finds_the_global_mode_in_the_spaces_own_coordinates():
    def rugged(p):
        return 2 * np.cos(5 * (p["x"] - 3)) - 0.5 * (p["x"] - 3) ** 2 + np.log(p["s"]) - p["s"]

    target = batched(rugged, mc.Named(x=mc.Real(), s=mc.Positive()))
    best = walk(target, chains=32).anneal(mc.GeometricCooling(10, 1e-5), 1000).maximize(rng=1)
    assert best.point == pytest.approx({"x": 3, "s": 1}, abs=0.01)
    assert best.log_density == pytest.approx(rugged(best.point))
    history = best.info["annealing"]
    assert np.all(np.diff(history["temperature"]) < 0)
    assert np.all(np.diff(history["best"]) >= 0)


def test_chains_that_run_off_down_a_hot_heavy_tail_are_brought_back():
    student = batched(lambda x: -1.5 * np.log1p(x**2 / 2), mc.Real())
    sampler = walk(student, chains=32).anneal(mc.GeometricCooling(10, 1), 500)
    trace = sampler.run(1000, rng=1)
    assert trace.info["burn_in"] < 5000
    assert_near(mc.Probability(lambda x: np.abs(x) < 1).estimate(trace), 3**-0.5)


def test_a_tuned_walk_keeps_hopping_between_basins_as_it_cools():
    target = batched(lambda x: (10 * np.cos(2 * np.pi * x) - 10 - x**2).sum(axis=1), mc.Real(3))
    sampler = walk(target, chains=32).anneal(mc.GeometricCooling(20, 0.01), 600)
    assert all(sampler.maximize(rng=seed).log_density > -0.1 for seed in range(5))
