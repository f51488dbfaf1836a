"""Shifting or rescaling a variable changes nothing but its units."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

import mcframe as mc

PLACES = [(0, 1e-100), (0, 1e100), (3e-98, 1e-100), (3e100, 1e95), (2e30, 1e26), (1.6e-19, 1e-26)]


def normal(loc, scale):
    return lambda x: -0.5 * ((x - loc) / scale) ** 2


MAKERS = {
    "density": lambda *place: mc.InverseCdf(log_density=normal(*place)),
    "cdf": lambda loc, scale: mc.InverseCdf(cdf=lambda x: ndtr((x - loc) / scale)),
    "bounded": lambda loc, scale: mc.InverseCdf(
        log_density=normal(loc, scale), support=(loc - 8 * scale, np.inf)
    ),
    "hull": lambda *place: mc.AdaptiveRejection(
        mc.Density(normal(*place), mc.Real(), vectorized=True)
    ),
}


@pytest.mark.parametrize(("loc", "scale"), PLACES)
@pytest.mark.parametrize("maker", MAKERS)
def test_a_normal_is_found_and_drawn_in_any_units(maker, loc, scale):
    x = MAKERS[maker](loc, scale).draw(np.random.default_rng(0), 2000)
    assert stats.kstest((x - loc) / scale, "norm").pvalue > 1e-5


@pytest.mark.parametrize("unit", [1e-100, 1e-30, 1, 1e100])
def test_two_narrow_modes_are_both_found_in_any_units(unit):
    def log_density(x):
        return np.logaddexp(normal(2, 0.01)(x / unit), normal(7, 0.01)(x / unit))

    x = mc.InverseCdf(log_density=log_density).from_uniform(np.array([[0.25], [0.75]]))
    assert x / unit == pytest.approx([2, 7])
