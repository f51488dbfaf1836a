import attrs
import numpy as np
import pytest
from scipy import special, stats

import mcframe as mc
from mcframe.samplers.importance_proposals import DefensiveMixture
from mcframe.samplers.prior_coordinates import NormalScores
from mcframe.samplers.rare_event import cross_entropy
from mcframe.samplers.rare_event.gaussians import gaussians
from mcframe.samplers.rare_event.histograms import Histograms
from tests.chains import assert_near

NORMAL, NORMALS = stats.norm(), stats.multivariate_normal(np.zeros(20))


def itself(x):
    return x


@attrs.frozen
class Bell(mc.Distribution):
    """A normal with no map from uniform numbers."""

    normalized: bool
    space = mc.Real()

    def draw(self, rng, n):
        return rng.standard_normal(n)

    def log_density(self, x):
        return -0.5 * x * x - (0.5 * np.log(2 * np.pi) if self.normalized else 7)


CASES = {
    "X > 8": (NORMAL, itself, 8, 6.22096e-16),
    "two sides": (NORMAL, abs, 6, 2 * NORMAL.sf(6)),
    "flat score": (NORMAL, lambda x: x > 5, 1, NORMAL.sf(5)),
    "not rare": (NORMAL, itself, 0, 0.5),
    "density alone": (Bell(normalized=True), itself, 8, 6.22096e-16),
    "beyond from_uniform": (mc.Truncated(NORMAL, 0, np.inf), itself, 9, 2 * NORMAL.sf(9)),
    "named": (
        {"a": stats.expon(), "b": stats.expon()},
        lambda p: p["a"] + p["b"],
        30,
        31 / np.e**30,
    ),
    "sum of 20": (NORMALS, lambda x: x.sum(axis=1), 20**0.5 * NORMAL.isf(1e-9), 1e-9),
    "40 regions": (NORMALS, lambda x: abs(x).max(axis=1), NORMAL.isf(1e-9 / 40), 1e-9),
    "corner": (NORMALS, lambda x: x.min(axis=1), NORMAL.isf(1e-9**0.05), 1e-9),
}


@pytest.mark.parametrize("name", CASES)
def test_ten_percent_within_half_a_million_scores(name):
    distribution, score, level, truth = CASES[name]
    calls = []

    def counted(x):
        calls.append(len(values := score(x)))
        return values

    trace = mc.RareEventSampler(distribution, counted, level).run(rng=0)
    assert_near(trace.estimates["probability"], truth)
    assert trace.estimates["probability"].error < 0.1 * truth
    assert trace.evaluations == sum(calls) <= 500_000


@pytest.mark.parametrize(
    ("distribution", "level", "method"),
    [(NORMAL, 4, "cross-entropy"), (Bell(normalized=False), 2.5, "subset simulation")],
)
def test_estimates_are_unbiased_and_their_errors_honest(distribution, level, method):
    sampler, rng = mc.RareEventSampler(distribution, itself, level), np.random.default_rng(0)
    assert sampler.run(2000, rng=rng).info["method"] == method
    found = [sampler.run(2000, rng=rng).estimates["probability"] for _ in range(25)]
    z = np.array([(each.value - NORMAL.sf(level)) / each.error for each in found])
    assert stats.ttest_1samp(z, 0).pvalue > 1e-4
    assert 1e-4 < stats.chi2(len(z)).cdf(z @ z) < 1 - 1e-4


def test_subset_simulation_takes_over_from_a_failed_ascent(monkeypatch):
    monkeypatch.setattr(cross_entropy, "_MOST_STAGES", 1)
    normals = stats.multivariate_normal(np.zeros(5))
    trace = mc.RareEventSampler(normals, lambda x: -np.vecdot(x, x), -0.1).run(1000, rng=0)
    assert trace.info["method"] == "subset simulation"
    assert_near(trace.estimates["probability"], stats.chi2(5).cdf(0.1))
    assert_near(mc.Probability(lambda x: x[:, 0] > 1).estimate(trace), NORMAL.sf(1))


def test_a_review_sends_back_a_proposal_that_misses_a_region():
    frame, rng = NormalScores(mc.BoxMuller()), np.random.default_rng(0)
    right = gaussians(np.ones(1), np.array([[6.0, 0]]), np.ones((1, 2)))
    proposal = DefensiveMixture((right,), np.array([0.95, 0.05]))
    found = cross_entropy.CrossEntropySearch(proposal, 6.0, np.log(2e-9), outcome="found")
    witnesses = np.array([[6.1, 0.0]] * 9 + [[-6.1, 0.0]])
    assert cross_entropy.reviewed(rng, found, frame, witnesses[:9]).outcome == "confirmed"
    repaired = cross_entropy.reviewed(rng, found, frame, witnesses)
    assert repaired.outcome == "searching"
    assert cross_entropy.reviewed(rng, repaired, frame, witnesses).outcome == "confirmed"


def test_the_histograms_draw_from_their_own_density():
    rng = np.random.default_rng(0)
    law = Histograms.of(rng.gamma(3, size=(999, 1)), rng.random(999))
    grid = np.linspace(-5, 40, 400_001)
    below = np.cumsum(np.exp(law.log_density(grid[:, None]))) * (grid[1] - grid[0])
    assert below[-1] == pytest.approx(1, abs=1e-3)
    draws = law.draw(rng, 50_000)[:, 0]
    assert stats.kstest(draws, lambda x: np.interp(x, grid, below)).pvalue > 1e-4


def test_any_estimator_and_stopping_rule_works_on_the_trace():
    sampler, beyond = mc.RareEventSampler(NORMAL, itself, 6), mc.Probability(lambda x: x > 6.2)
    rules = [mc.StandardError(each, relative=0.01) for each in (sampler.probability, beyond)]
    trace = sampler.run(until=rules, max_draws=500_000, rng=0)
    assert_near(beyond.estimate(trace), NORMAL.sf(6.2))
    assert_near(mc.Mean(np.square).estimate(trace), 1)


def test_an_impossible_event_gets_zero_with_a_bound():
    with pytest.warns(mc.ConvergenceWarning):
        found = mc.RareEventSampler(NORMAL, np.tanh, 2).run(rng=0).estimates["probability"]
    assert found.value == 0 < found.interval[1] < 1e-3
    assert "could not raise the score to 2" in found.warnings[-1]


def test_an_event_beyond_the_precision_of_uniform_numbers_warns():
    with pytest.warns(mc.ConvergenceWarning, match="cannot resolve"):
        trace = mc.RareEventSampler(mc.InverseCdf(special.ndtri), itself, 8).run(1000, rng=0)
    assert trace.estimates["probability"].warnings


def test_bad_input_is_refused():
    with pytest.raises(mc.InputError, match="finite number"):
        mc.RareEventSampler(NORMAL, itself, np.nan)
    with pytest.raises(mc.InputError, match="a number for each"):
        mc.RareEventSampler(NORMALS, np.transpose, 3).run()
    with pytest.raises(mc.InputError, match="cannot steer"):
        mc.RareEventSampler(stats.multinomial(5, [0.5, 0.5]), lambda x: x[:, 0], 5).run()
    with pytest.warns(mc.DensityWarning, match="NaN"):
        mc.RareEventSampler(NORMAL, np.sqrt, 1).run(1000, rng=0)
