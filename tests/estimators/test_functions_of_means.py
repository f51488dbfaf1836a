"""Variances, and other functions of means."""

import numpy as np
import pytest
from scipy import stats

import mcframe as mc
from mcframe import testing
from tests.chains import assert_near, autoregressive

KINDS = "independent", "chain", "replicates", "weighted"


def independent(x, **options):
    return mc.Trace(np.asarray(x)[None], dependence="independent", **options)


@pytest.mark.parametrize(
    ("estimator", "truth"),
    [
        (mc.Variance(), 3),
        (mc.FunctionOfMeans(np.divide, np.square, "x"), 4),
        (
            mc.FunctionOfMeans(
                lambda m: [m[0] ** 2, m[1] - m[0] ** 2], lambda x: x[:, None] ** [1, 2]
            ),
            [9, 3],
        ),
    ],
)
def test_the_kit_passes_them_on_every_kind_of_trace(estimator, truth):
    report = testing.check_estimator(estimator, truth=truth, traces=KINDS, rng=1, runs=100)
    assert report.passed, report


def test_a_variance_is_the_sample_variance_at_any_offset():
    x = np.random.default_rng(0).standard_normal((500, 2))
    for offset in (0, 1e8):
        found = mc.Variance().estimate(independent(x + offset))
        np.testing.assert_allclose(found.value, x.var(axis=0, ddof=1), rtol=1e-6)


def test_a_binder_cumulant_of_a_chain():
    binder = mc.FunctionOfMeans(lambda m2, m4: 1 - m4 / (3 * m2**2), np.square, lambda x: x**4)
    assert_near(binder.estimate(mc.Trace(autoregressive(0, 0.9, (8, 20_000)))), 0)


def test_normalised_weights_give_a_conditional_mean_in_a_tail():
    trace = mc.ImportanceSampler(stats.norm(), stats.norm(5)).run(20_000, rng=0)
    shortfall = mc.FunctionOfMeans(np.divide, lambda x: x * (x > 5), lambda x: x > 5)
    assert_near(shortfall.estimate(trace), stats.norm.pdf(5) / stats.norm.sf(5))


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_the_error_of_a_ratio_is_the_delta_methods_in_any_units(scale):
    a, b = np.random.default_rng(0).gamma(5, size=(2, 2000))
    trace = mc.Trace({"a": a[None] * scale, "b": b[None]}, dependence="independent")
    found, ratio = mc.FunctionOfMeans(np.divide, "a", "b").estimate(trace), a.mean() / b.mean()
    assert found.error == pytest.approx(scale * stats.sem(a - ratio * b) / b.mean(), rel=1e-4)
    assert not found.warnings


@pytest.mark.parametrize("g", [np.reciprocal, np.square, np.abs, np.log, np.sign])
def test_a_function_that_is_not_linear_within_the_errors_warns(g):
    x = np.random.default_rng(0).standard_normal(2000)
    assert mc.FunctionOfMeans(g, None).estimate(independent(x - x.mean() + 0.004)).warnings


def test_bad_input_is_refused():
    with pytest.raises(mc.InputError, match="needs the quantities"):
        mc.FunctionOfMeans(np.exp)
    with pytest.raises(mc.InputError, match="must be a function"):
        mc.FunctionOfMeans("a", "b")
    with pytest.raises(mc.InputError, match="real numbers"):
        mc.FunctionOfMeans(lambda m: None, "x").estimate(independent(np.arange(9.0)))
    angles = independent(np.arange(6.0), info={"periodic": {"x": (0, 7)}})
    with pytest.raises(mc.InputError, match="sine and cosine"):
        mc.FunctionOfMeans(np.exp, "x").estimate(angles)
