"""Rare events of discrete distributions."""

import pytest
from scipy import stats

import mcframe as mc


@pytest.mark.parametrize(
    ("distribution", "score", "level", "exact"),
    [
        (stats.poisson(2), lambda x: x, 40, stats.poisson(2).sf(39)),
        (stats.poisson([1, 2, 3], loc=1), lambda x: x.sum(axis=1), 33, stats.poisson(6).sf(29)),
        (stats.binom(1000, 0.5), lambda x: -x, -400, stats.binom(1000, 0.5).cdf(400)),
    ],
)
def test_counts_are_followed_past_the_rounding_of_a_uniform(distribution, score, level, exact):
    found = mc.RareEventSampler(distribution, score, level).run(rng=0).estimates["probability"]
    assert abs(found.value - exact) < 4 * found.error < 0.2 * exact
    assert not found.warnings
