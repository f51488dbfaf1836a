"""A built-in distribution takes a seed wherever it takes a generator."""

import numpy as np
import pytest
from scipy import stats

import mcframe as mc
from mcframe import variational


@pytest.mark.parametrize(
    "build",
    [
        mc.BoxMuller,
        lambda: mc.Empirical([1, 2, 3]),
        lambda: mc.InverseCdf(np.sqrt),
        lambda: mc.UniformOn(lambda x: x > 0.5, 0, 1),
        lambda: mc.Truncated(stats.norm(), 1, 2),
        lambda: mc.Rejection(stats.norm(), stats.cauchy(), 1),
        lambda: mc.AdaptiveRejection(stats.norm()),
        lambda: variational.fit(stats.norm(), rng=0),
    ],
)
def test_a_seed_gives_the_draws_of_its_generator(build):
    distribution = build()
    assert np.array_equal(distribution.draw(3, 5), distribution.draw(np.random.default_rng(3), 5))
    with pytest.raises(mc.InputError, match="rng"):
        distribution.draw("seed", 5)
