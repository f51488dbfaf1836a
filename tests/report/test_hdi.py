import numpy as np
import pytest
from scipy import optimize, signal, stats

import mcframe as mc

RUNS = 100


def exact(distribution, probability):
    def width(tail):
        return distribution.ppf(tail + probability) - distribution.ppf(tail)

    bounds, options = (0, 1 - probability), {"xatol": 1e-12}
    tail = optimize.minimize_scalar(width, bounds=bounds, method="bounded", options=options).x
    return distribution.ppf([tail, tail + probability])


def normal_draws(rng, kind):
    z = rng.normal(size=(8, 500))
    if kind == "chain":
        z[:, 1:] *= 0.6
        return signal.lfilter([1], [1, -0.8], z, axis=1), None
    return (z, None) if kind == "independent" else (1.5 * z, -0.625 * z**2)


@pytest.mark.parametrize(
    ("kind", "distribution", "probability"),
    [
        ("independent", stats.lognorm(0.5), 0.95),
        ("chain", stats.gamma(4), 0.5),
        ("replicates", stats.gamma(3), 0.9),
        ("independent", stats.expon(), 0.9),
    ],
)
def test_each_end_has_an_honest_error(kind, distribution, probability):
    rng, truth, found = np.random.default_rng(0), exact(distribution, probability), []
    for _ in range(RUNS):
        z, log_weights = normal_draws(rng, kind)
        x = distribution.isf(stats.norm.sf(z))
        trace = mc.Trace(x, log_weights=log_weights, dependence=kind)
        estimate = mc.Hdi(None, probability).estimate(trace)
        found.append([estimate.value, estimate.error, *estimate.interval])
    value, error, low, high = np.moveaxis(found, 1, 0)
    assert np.all(
        ((low <= truth) & (truth <= high)).sum(axis=0) >= stats.binom.ppf(1e-3, RUNS, 0.95)
    )
    assert np.all(np.mean(error**2, axis=0) < 4 * np.mean((value - truth) ** 2, axis=0))


def test_it_is_the_shortest_interval_at_any_scale():
    x = np.array([[0, 10, 11, 12, 13, 14, 15, 16, 30, 40.0]])
    for scale in (1e-100, 1, 1e100):
        assert mc.Hdi("x", 0.7).estimate(mc.Trace(scale * x)).value.tolist() == [
            10 * scale,
            16 * scale,
        ]


def test_an_angle_is_not_cut_at_its_ends_and_a_fixed_entry_is_exact():
    angle = np.random.default_rng(0).normal(0, 0.1, (4, 1000))
    draws = {"a": angle % 6, "c": np.ones((4, 1000, 3))}
    trace = mc.Trace(draws, info={"periodic": {"a": (0, 6)}}, fixed=["c"])
    turned, plain = mc.Hdi("a").estimate(trace), mc.Hdi("x").estimate(mc.Trace(angle))
    np.testing.assert_allclose(turned.value % 6, plain.value % 6)
    assert 0 < turned.value[1] - turned.value[0] < 1
    constant = mc.Hdi("c").estimate(trace)
    assert (constant.error.tolist(), constant.warnings) == ([[0] * 3] * 2, ())


@pytest.mark.parametrize(
    ("x", "words"), [([[1.0, 2, 4]], "too few"), ([[1.0]], "too few"), ([[1, np.nan, 2]], "NaN")]
)
def test_poor_draws_give_a_warning(x, words):
    assert words in str(mc.Hdi("x").estimate(mc.Trace(np.array(x))).warnings)


@pytest.mark.parametrize("probability", [95, 0, "0.9"])
def test_a_bad_probability_is_refused(probability):
    with pytest.raises(mc.InputError, match="between 0 and 1"):
        mc.Hdi("x", probability)
