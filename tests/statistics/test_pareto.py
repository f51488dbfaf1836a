import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from mcframe.statistics.pareto import pareto_k, smooth_log_weights, tail_length
from mcframe.statistics.resampling import stratified, systematic


def pareto_log_weights(k, n=100_000):
    return np.log(stats.genpareto(k).rvs(n, random_state=np.random.default_rng(0)))


@pytest.mark.parametrize("k", [-0.3, 0.2, 0.7, 1.5])
def test_the_fit_finds_the_shape_at_any_scale(k):
    log_weights = pareto_log_weights(k)
    assert abs(pareto_k(log_weights) - k) < 4 * (1 + k) / np.sqrt(tail_length(len(log_weights)))
    assert pareto_k(log_weights + 2000) == pytest.approx(pareto_k(log_weights - 2000))


def test_degenerate_weights():
    assert pareto_k(np.zeros(1000)) == -np.inf
    assert pareto_k(np.append(np.zeros(1000), 50)) == np.inf
    assert np.isnan([pareto_k(np.arange(9.0)), pareto_k(np.full(99, -np.inf))]).all()


def test_smoothing_changes_only_the_tail_and_keeps_its_order():
    raw = pareto_log_weights(0.8, 10_000) + 2000
    smooth = smooth_log_weights(raw.reshape(4, -1)).ravel()
    order, tail = np.argsort(raw), tail_length(len(raw))
    np.testing.assert_array_equal(smooth[order[:-tail]], raw[order[:-tail]])
    assert np.all(np.diff(smooth[order]) >= 0)
    assert smooth.max() <= raw.max()
    assert 0 < np.median(np.abs(smooth - raw)[order[-tail:]]) < 0.1


@given(st.lists(st.integers(0, 50), max_size=20), st.integers(1, 200), st.integers(0, 99))
def test_resampling_gives_each_index_its_expected_count(weights, n, seed):
    weights = np.array([*weights, 1, 0])
    for scheme, slack in ((systematic, 1), (stratified, 2)):
        chosen = scheme(np.random.default_rng(seed), weights, n)
        counts = np.bincount(chosen, minlength=len(weights))
        assert np.all(np.abs(counts - n * weights / weights.sum()) < slack)
        assert not counts[weights == 0].any()
