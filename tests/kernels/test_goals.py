"""The default sampler spends by its goal, and stays right when that is small."""

import numpy as np
import pytest
import scipy.stats

import mcframe as mc
from tests import hard_targets as hard

LIMIT = 4.5  # standard errors
PRECISION = np.linalg.inv(0.9 + 0.1 * np.eye(6))


def density(function, dimension):
    return mc.Density(function, mc.Real(dimension), vectorized=True)


GAUSSIAN = density(lambda x: -0.5 * np.vecdot(x @ PRECISION, x), 6)


def test_a_small_goal_takes_few_evaluations_in_few_rounds():
    batches = []

    def log_density(x):
        batches.append(len(x))
        return GAUSSIAN.log_density(x)

    trace = mc.Sampler(density(log_density, 6)).run(until=mc.Ess(400), rng=0)
    assert trace.evaluations <= 4500
    assert sum(-(-n // 32) for n in batches) <= 150
    assert not mc.summary(trace).warnings
    assert mc.diagnose(trace).ok
    assert len(trace.findings) == 1


def test_a_bare_run_takes_few_evaluations():
    trace = mc.Sampler(GAUSSIAN).run(rng=0)
    assert trace.evaluations <= 10_000
    assert mc.diagnose(trace).ok


def test_the_error_bars_of_short_runs_are_honest():
    runs = [mc.Sampler(GAUSSIAN).run(until=mc.Ess(400), rng=seed) for seed in range(40)]
    # Whitened, the six coordinates are independent, and so are the scores of a run.
    white = np.linalg.cholesky(PRECISION)
    for quantity in (lambda x: x @ white, lambda x: (x @ white) ** 2 - 1):
        estimates = [mc.Mean(quantity).estimate(trace) for trace in runs]
        squares = np.square([each.value / each.error for each in estimates])
        assert abs(squares.mean() - 1) < LIMIT * np.sqrt(2 / squares.size)


@pytest.mark.parametrize("seed", range(4))
def test_both_ends_of_a_curved_ridge_get_their_mass(seed):
    ridge = density(lambda x: -(x[:, 0] ** 2 + ((x[:, 1] - x[:, 0] ** 2) / 0.3) ** 2) / 2, 2)
    trace = mc.Sampler(ridge).run(until=mc.Ess(400), rng=seed)
    ends = mc.Probability(lambda x: x[:, :1] * [-1, 1] > 2).estimate(trace)
    assert np.all(np.abs(ends.value - scipy.stats.norm.sf(2)) < LIMIT * ends.error)


@pytest.mark.parametrize("target", [hard.Skewed(4), hard.Banana(), hard.TwoModes()])
def test_a_run_with_a_small_goal_is_right_and_its_summary_agrees(target):
    trace = mc.Sampler(target).run(until=mc.Ess(400), rng=1)
    assert np.abs(hard.scores(target, trace)).max() < LIMIT
    assert not mc.summary(trace).warnings


def test_a_small_goal_is_not_met_while_the_summary_would_object():
    # With no burn-in the kernel is untuned, and has the effective draws long before R-hat falls.
    sampler = mc.Sampler(hard.Gaussian([0, 0], [1, 1]), chains=256).burn_in(0)
    with pytest.warns(mc.ConvergenceWarning, match="R-hat"):
        trace = sampler.run(until=mc.Ess(400), max_draws=40, init=[2, 2], rng=2)
    assert trace.findings[0].ok


def test_a_stored_run_keeps_its_chains_for_a_larger_goal(tmp_path):
    sampler = mc.Sampler(GAUSSIAN)
    short = np.array(sampler.run(until=mc.Ess(400), rng=3, store=tmp_path)["x"])
    longer = sampler.run(until=mc.Ess(10_000), rng=3, store=tmp_path)
    assert longer.findings[0].value >= 10_000
    assert np.array_equal(longer["x"][:, : short.shape[1]], short)


def test_a_hopeless_run_says_so_within_a_million_evaluations():
    ridge = density(lambda x: -0.5 * x.sum(axis=1) ** 2, 2)
    with pytest.warns(mc.ConvergenceWarning) as caught:
        trace = mc.Sampler(ridge).run(rng=4)
    assert any("gave up" in str(each.message) for each in caught)
    assert trace.evaluations <= 1_000_000
