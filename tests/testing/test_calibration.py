import numpy as np
import pytest
from scipy import stats

import mcframe as mc
from mcframe.testing import check_calibration

PRIOR = {"mu": stats.norm()}


def simulate(rng, p):
    return rng.normal(p["mu"][:, None], 1, (len(p["mu"]), 3))


def exact(y, sd=0.5, centre=0):
    draws = np.random.default_rng(y.view(np.uint64)).normal((y.sum() + centre) / 4, sd, (1, 99))
    return mc.Trace({"mu": draws}, dependence="independent")


def test_false_alarms_are_no_more_than_stated():
    options = {"simulations": 12, "false_alarm_rate": 0.2}
    reports = [check_calibration(PRIOR, simulate, exact, rng=s, **options) for s in range(40)]
    assert sum(not each for each in reports) <= stats.binom.ppf(0.99, 40, 0.2)
    assert "false-alarm rate of at most 0.2" in repr(reports[0])


@pytest.mark.parametrize(
    ("posterior", "words"),
    [
        (lambda y: exact(y, sd=0.25), "mu is too narrow"),
        (lambda y: exact(y, sd=1), "mu is too wide"),
        (lambda y: exact(y, centre=1), "too high"),
        (lambda y: PRIOR, "mu is at odds with the data"),
    ],
)
def test_a_fault_is_named(posterior, words):
    report = check_calibration(PRIOR, simulate, posterior, rng=0)
    assert not report.passed
    assert words in report.reason


@pytest.mark.parametrize("jacobian", [1, 0])
def test_a_missing_jacobian_is_found_through_the_sampler(jacobian):
    def posterior(y):
        def log_density(p):
            rate = np.exp(p["log_rate"])
            return np.log(rate) * (y + jacobian + 1) - 2 * rate, {"rate": rate}

        return mc.Density(log_density, mc.Named(log_rate=mc.Real()), vectorized=True)

    def one_count(rng, point):
        return rng.poisson(float(point["rate"]))

    report = check_calibration(
        {"rate": stats.gamma(2)}, one_count, posterior, rng=0, simulations=80
    )
    assert report.passed == bool(jacobian)
    assert jacobian or "rate is shifted" in report.reason


def test_the_log_density_shows_a_wrong_correlation():
    def pair(r):
        return stats.multivariate_normal(cov=[[1, r], [r, 1]])

    report = check_calibration(pair(0), lambda rng, x: None, lambda y: pair(0.9), rng=0)
    assert "log density" in report.reason


def test_workers_change_nothing_and_the_ranks_are_plotted():
    pytest.importorskip("loky")
    pyplot = pytest.importorskip("matplotlib.pyplot")

    def run(workers):
        prior = {**PRIOR, "held": 2.0}
        return check_calibration(
            prior,
            lambda rng, p: rng.normal(p["mu"]),
            lambda y: {"mu": stats.norm(y / 2, 0.5**0.5), "held": 2.0},
            rng=0,
            simulations=20,
            workers=workers,
        )

    alone, shared = run(None), run(2)
    np.testing.assert_equal(alone.ranks, shared.ranks)
    assert set(alone.ranks) == {"mu", "the log density"}
    assert sum(bar.get_height() for bar in alone.plot()[0].containers[0]) == len(alone.ranks["mu"])
    pyplot.close("all")


@pytest.mark.parametrize(
    ("simulate", "vectorized"),
    [
        (lambda rng, p: rng.normal(p["mu"], 1, 3), None),
        (lambda rng, p: np.resize(p["mu"], 3) + rng.normal(size=3), None),
        (lambda rng, p: np.resize(p["mu"], 3) + rng.normal(size=3), False),
        (simulate, True),
    ],
)
def test_a_simulator_may_take_one_point_or_a_batch(simulate, vectorized):
    assert check_calibration(PRIOR, simulate, exact, rng=0, simulations=100, vectorized=vectorized)


def test_an_exception_of_the_models_is_a_failure():
    assert isinstance(check_calibration(PRIOR, simulate, lambda y: 1 / 0).error, ZeroDivisionError)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"posterior": lambda y: {"a": stats.norm(), "b": stats.norm()}}, "prior has 'mu'"),
        ({"posterior": lambda y: {"mu": stats.norm([0, 0])}}, "1 entries in the prior"),
        ({"simulate": lambda p: p}, "simulate\\(rng, points\\)"),
        ({"posterior": stats.norm()}, "must be a function"),
        ({"false_alarm_rate": 5}, "below 1"),
        ({"simulations": 10**15}, "ranks of 1,000,000,000,000,000 simulations"),
    ],
)
def test_bad_input_is_refused(changes, words):
    with pytest.raises(mc.InputError, match=words):
        check_calibration(**{"prior": PRIOR, "simulate": simulate, "posterior": exact, **changes})
