import numpy as np
import pytest

from mcframe.statistics.ess import autocovariance, ess_bulk, ess_mean, ess_tail
from mcframe.statistics.rhat import rhat_classic, rhat_nested, rhat_rank, rhat_split
from tests.chains import autoregressive

STATISTICS = [ess_bulk, ess_mean, ess_tail, rhat_classic, rhat_rank, rhat_split]
FORMS = {
    "plain": lambda x: x,
    "skewed": lambda x: np.exp(2 * x),
    "tied": lambda x: np.round(2 * x),
    "one-chain-apart": lambda x: x + (np.arange(len(x)) == 0)[:, None],
    "one-chain-wide": lambda x: x * (1 + 2 * (np.arange(len(x)) == 0))[:, None],
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("rho", [-0.9, -0.3, 0, 0.7, 0.99])
def test_ess_and_rhat_agree_with_arviz(rho, form):
    az = pytest.importorskip("arviz")
    for shape in [(4, 1000), (3, 333), (2, 51), (32, 10)]:
        x = FORMS[form](autoregressive(0, rho, shape))
        assert ess_bulk(x) == pytest.approx(az.ess(x, method="bulk"), rel=1e-3)
        assert ess_mean(x) == pytest.approx(az.ess(x, method="mean"), rel=1e-3)
        assert ess_tail(x) == pytest.approx(az.ess(x, method="tail", prob=(0.05, 0.95)), rel=1e-3)
        assert rhat_rank(x) == pytest.approx(az.rhat(x, method="rank"), rel=1e-3)
        assert rhat_split(x) == pytest.approx(az.rhat(x, method="split"), rel=1e-3)
        assert rhat_classic(x) == pytest.approx(az.rhat(x, method="identity"), rel=1e-3)


@pytest.mark.parametrize("rho", [-0.5, 0, 0.9])
def test_ess_matches_the_closed_form(rho):
    x = autoregressive(1, rho, (16, 20_000))
    # By Madras and Sokal, a sum over M lags has relative error √(4M / n): under 3% for M = 60.
    assert ess_mean(x) == pytest.approx(x.size * (1 - rho) / (1 + rho), rel=0.1)


@pytest.mark.parametrize("draws", [4, 8])
def test_very_short_chains_are_not_taken_for_antithetic(draws):
    x = autoregressive(2, 0.99, (500, draws))
    assert ess_mean(x) == pytest.approx(500, rel=0.05)
    assert np.isnan(ess_mean(x[:4]))


@pytest.mark.parametrize("chains", [3, 20])
def test_autocovariance_is_the_direct_sum(chains):
    x = autoregressive(3, 0.5, (chains, 17))
    centred = x - x.mean(axis=1, keepdims=True)
    direct = [(centred[:, k:] * centred[:, : 17 - k]).sum() / x.size for k in range(17)]
    np.testing.assert_allclose(autocovariance(x), direct, atol=1e-12)


@pytest.mark.parametrize("statistic", STATISTICS)
def test_units_do_not_matter_and_columns_do_not_mix(statistic):
    x = autoregressive(4, 0.5, (4, 100))
    values = statistic(np.stack([x, 1e200 * x, 1e-200 * x, x + 1e6, 0 * x]))
    np.testing.assert_allclose(values[:4], statistic(x), rtol=1e-4)
    assert np.isnan(values[4])


def test_nested_rhat_follows_its_formula():
    x = np.array([[0.0], [2], [10], [12]]) + np.array([0, 0, 0, 4])
    # The groups' means have variance 50. Within a group it is 2 between chains and 4 along them.
    assert rhat_nested(x, 2) == pytest.approx(np.sqrt(1 + 50 / 6))


@pytest.mark.parametrize("statistic", [ess_mean, ess_bulk, ess_tail, rhat_split, rhat_rank])
def test_an_event_seen_only_at_the_middle_draw_counts_as_it_does_beside_it(statistic):
    x = np.ones((2, 8, 159))
    x[0, 3, 79] = x[1, 3, 78] = 0
    at_the_middle, beside_it = statistic(x)
    assert at_the_middle == pytest.approx(beside_it)
