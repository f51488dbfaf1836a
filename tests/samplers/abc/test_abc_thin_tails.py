"""AbcSmc where the summaries stop telling large values of a parameter apart."""

import numpy as np
import pytest
from scipy import stats

import mcframe as mc

CEILING, OBSERVED, NOISE, TOLERANCE = 3.0, 1.8, 0.4, 0.15


def saturating(ceiling=CEILING):
    def simulate(rng, p):
        means = np.column_stack([np.minimum(p["far"], ceiling), p["near"]])
        return rng.normal(means, NOISE)

    prior = {"near": stats.uniform(-10, 20), "far": stats.uniform(0, 10)}
    return mc.AbcSmc(prior, simulate, [OBSERVED, 0], scale=1, tolerance=TOLERANCE)


def exact_mean():
    far = np.linspace(0, 10, 2001)
    # With "near" integrated out, each offset of the first summary counts by its chord of the disc.
    offsets = np.linspace(-TOLERANCE, TOLERANCE, 201)
    heights = stats.norm.pdf(OBSERVED + offsets, np.minimum(far, CEILING)[:, None], NOISE)
    return np.average(far, weights=heights @ np.sqrt(TOLERANCE**2 - offsets**2))


@pytest.fixture(scope="module")
def traces():
    return [saturating().run(1000, rng=seed) for seed in range(8)]


def test_the_tail_is_sampled_and_the_error_bars_hold(traces):
    estimates = [mc.Mean("far").estimate(trace) for trace in traces]
    z = np.array([(each.value - exact_mean()) / each.error for each in estimates])
    assert z @ z < stats.chi2(len(z)).isf(1e-3)
    assert np.median([np.count_nonzero(trace["far"] > 4) for trace in traces]) > 20


def test_too_few_draws_in_the_tail_put_a_warning_on_estimates():
    trace = saturating().run(100, rng=0)
    for estimator in mc.Mean("far"), mc.Quantile("far", 0.5):
        assert "'far' may have a long, thin tail" in " ".join(estimator.estimate(trace).warnings)


def test_the_warning_ends_with_enough_draws_and_needs_a_tail():
    precise = mc.StandardError(mc.Mean("far"), absolute=0.5)
    trace = saturating().run(100, until=precise, max_draws=20_000, rng=0)
    assert 100 < trace.shape[1] < 20_000
    assert not any("thin_tail" in saturating(10).run(100, rng=seed).info for seed in range(20))
