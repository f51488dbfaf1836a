import itertools

import numpy as np
import pytest
from mcframe_tours import Permutations, Tours, TwoOpt

import mcframe as mc
from mcframe.testing import assert_detailed_balance, check_distribution, check_target

CITIES = 2 * np.random.default_rng(0).random((6, 2))


class Enumerated(mc.Distribution):
    """The tours of so few cities that they can be listed, and so drawn exactly."""

    space = Permutations(len(CITIES))

    def __init__(self):
        self.tours = Tours(CITIES)
        self.orders = np.array(list(itertools.permutations(range(len(CITIES)))))
        weights = np.exp(self.log_density(self.orders))
        self.chances = weights / weights.sum()

    def draw(self, rng, n):
        return rng.choice(self.orders, n, p=self.chances)

    def log_density(self, x):
        return self.tours.log_density(x)


def test_the_entry_point_registers_both():
    assert mc.plugins.get("target", "tours") is Tours
    assert mc.plugins.get("kernel", "two-opt") is TwoOpt


def test_the_target_and_its_space_conform():
    assert check_target(Tours(CITIES), rng=0)
    assert check_distribution(Enumerated(), rng=0, draws=100_000)
    assert Permutations(3).contains(np.array([[2, 0, 1], [0, 0, 1]])).tolist() == [True, False]


def test_two_opt_keeps_detailed_balance():
    assert_detailed_balance(TwoOpt(), on=Enumerated(), draws=200_000)


def test_annealing_finds_the_shortest_tour_of_a_grid():
    best = mc.Sampler("tours").anneal(mc.GeometricCooling(1, 0.1), 15_000).maximize(rng=1)
    assert -best.log_density == pytest.approx(36)
    assert sorted(best.point) == list(range(36))


def test_bad_input_is_refused():
    with pytest.raises(mc.InputError, match="3 or more cities"):
        Tours([1, 2, 3])
    with pytest.raises(mc.InputError, match="Use it on Permutations"):
        mc.Sampler(mc.Density(lambda x: -(x**2), mc.Real()), TwoOpt()).run(10, rng=1)
