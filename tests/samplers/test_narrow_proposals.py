"""Unbiased importance sampling, where only the weights show that a proposal is too narrow."""

import numpy as np
from scipy import stats

import mcframe as mc


def estimates(target, proposal, estimator):
    sampler = mc.ImportanceSampler(target, proposal)
    return [estimator.estimate(sampler.run(4000, rng=seed)) for seed in range(20)]


def test_a_probability_that_misses_the_tail_carries_a_warning():
    found = estimates(stats.cauchy(), stats.norm(), mc.Probability(lambda x: x > 1))
    silent = [each for each in found if not each.warnings and each.interval[1] < 0.25]
    assert len(silent) <= 3


def test_heavy_weights_do_not_matter_where_the_values_are_slight():
    found = estimates(stats.norm(), stats.norm(4), mc.Mean(lambda x: np.exp(-5 * (x - 5) ** 2)))
    assert not any(each.warnings for each in found)
