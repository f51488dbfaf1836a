import numpy as np
import pytest

import mcframe as mc
from tests.chains import autoregressive


def test_estimators_of_one_quantity_agree_and_a_wrong_formula_does_not():
    rng = np.random.default_rng(0)
    y = rng.gamma(3, size=(4, 2000))
    trace = mc.Trace({"x": rng.poisson(y), "y": y})
    plain = mc.Mean(lambda p: p["x"] ** 2)
    right, wrong = (
        mc.RaoBlackwell(f) for f in (lambda p: p["y"] * (1 + p["y"]), lambda p: p["y"] ** 2)
    )
    assert mc.Agreement(plain, right).evaluate(trace).ok
    finding = mc.Agreement(plain, right, wrong).evaluate(trace)
    assert finding.status == "fail"
    assert "RaoBlackwell (number 3)" in finding.message
    assert mc.Agreement(plain, wrong, maximum=100).evaluate(trace).ok


@pytest.mark.parametrize("estimators", [(), (mc.Mean("a"),), (mc.Quantile("a", 0.7),)])
def test_a_chain_that_strays_is_named(estimators):
    draws = autoregressive(0, 0.8, (8, 1000))
    assert mc.Agreement(*estimators).evaluate(mc.Trace({"a": draws})).ok
    draws[5] += 0.8
    finding = mc.Agreement(*estimators).evaluate(mc.Trace({"a": draws}))
    assert finding.status == "fail"
    assert "chain 5" in finding.message


def test_short_skewed_chains_that_agree_rarely_fail():
    traces = (mc.Trace(np.exp(autoregressive(seed, 0.7, (8, 200)))) for seed in range(60))
    assert sum(not mc.Agreement().evaluate(trace).ok for trace in traces) <= 1


def test_a_chain_that_is_stuck_is_judged_by_the_errors_of_the_rest():
    draws = autoregressive(0, 0.5, (4, 500))
    draws[2] = 1.0
    assert (
        "chain 2 against the other chains, above"
        in mc.Agreement().evaluate(mc.Trace(draws)).message
    )


@pytest.mark.parametrize("estimators", [(), (mc.Mean(), mc.Mean())])
@pytest.mark.parametrize(
    "draws", [np.ones((4, 50)), np.full((4, 50), np.nan), np.ones((4, 0)), [[1.0, 2.0], [5.0, 7.0]]]
)
def test_constant_nan_or_short_chains_are_undefined(estimators, draws):
    assert mc.Agreement(*estimators).evaluate(mc.Trace(draws)).status == "undefined"


def test_one_chain_has_nothing_to_agree_with():
    finding = mc.Agreement("mean").evaluate(mc.Trace(autoregressive(0, 0.5, (1, 100))))
    assert finding.status == "undefined"
    assert "two chains" in finding.message


def test_bad_input_is_refused():
    with pytest.raises(mc.InputError, match="Estimator"):
        mc.Agreement(np.mean)
    with pytest.raises(mc.InputError, match="maximum"):
        mc.Agreement(maximum=0)
    trace = mc.Trace(np.random.default_rng(0).random((2, 50, 3)))
    with pytest.raises(mc.InputError, match="shapes"):
        mc.Agreement(mc.Mean(), mc.Mean("x[0]")).evaluate(trace)
