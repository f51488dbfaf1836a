import attrs
import numpy as np
import pytest
from scipy import stats

import mcframe as mc
from mcframe.testing import check_estimator
from tests.chains import assert_near, autoregressive


def weighted(scale, n=20_000, rng=0, shift=0.0):
    """Draws of N(0, scale²) that stand for N(0, 1). Their Pareto k is 1 - scale²."""
    x = scale * np.random.default_rng(rng).standard_normal((1, n))
    log_weights = 0.5 * x * x * (scale**-2 - 1) + np.log(scale) + shift
    return mc.Trace(x, log_weights=log_weights, dependence="independent")


def plain(x):
    return mc.Trace(x[None], dependence="independent")


ESTIMATORS = [mc.Mean(np.square), mc.Quantile(None, 0.9), mc.Probability(lambda x: x > 1)]
GAMMA = stats.gamma(3)


@pytest.mark.parametrize(
    ("estimator", "truth"),
    [
        (mc.Mean(), 3),
        (mc.Quantile(None, 0.8), GAMMA.ppf(0.8)),
        (mc.Probability(lambda x: x > 4), GAMMA.sf(4)),
        (mc.ControlVariates(np.square, "x", 3), 12),
        (mc.RaoBlackwell(lambda x: 2 * x), 6),
    ],
    ids=lambda each: type(each).__name__,
)
def test_intervals_cover_and_bias_is_small(estimator, truth):
    kinds = ("independent", "weighted", "replicates")
    report = check_estimator(estimator, GAMMA, truth=truth, traces=kinds, rng=0, runs=100)
    assert report.passed, report.reason


@pytest.mark.parametrize("shift", [-2000, 2000])
def test_the_scale_of_the_weights_changes_only_the_normalizer(shift):
    base, shifted = weighted(2), weighted(2, shift=shift)
    for estimator in ESTIMATORS:
        first, second = estimator.estimate(base), estimator.estimate(shifted)
        assert (second.value, second.error) == pytest.approx((first.value, first.error))
    assert_near(mc.LogNormalizer().estimate(shifted), shift)
    assert mc.Ess().evaluate(shifted).value == pytest.approx(mc.Ess().evaluate(base).value)
    assert mc.summary(shifted)["x"]["sd"] == pytest.approx(mc.summary(base)["x"]["sd"])


def test_an_error_survives_values_whose_squares_underflow():
    x = np.random.default_rng(0).random(1000)
    tiny, usual = (mc.Mean().estimate(plain(x * scale)) for scale in (1e-200, 1))
    assert tiny.error / 1e-200 == pytest.approx(usual.error)


@pytest.mark.parametrize("estimator", [*ESTIMATORS, mc.LogNormalizer()])
def test_heavy_weights_warn_and_no_weight_is_an_error(estimator):
    assert "heavy-tailed" in " ".join(estimator.estimate(weighted(0.3)).warnings)
    assert not estimator.estimate(weighted(1.5)).warnings
    with pytest.raises(mc.SamplingError, match="All the weights are zero"):
        estimator.estimate(weighted(2, shift=-np.inf))


@pytest.mark.parametrize(
    ("law", "heavy"),
    [
        (stats.cauchy(), True),
        (stats.pareto(1.3), True),
        (stats.t(5), False),
        (stats.lognorm(1), False),
        (stats.poisson(0.5), False),
    ],
)
def test_only_values_without_a_variance_warn(law, heavy):
    for seed in range(10):
        x = law.rvs(10_000, random_state=np.random.default_rng(seed))
        assert bool(mc.Mean().estimate(plain(x)).warnings) == heavy


def test_pareto_k_tells_good_weights_from_bad():
    assert mc.ParetoK().evaluate(weighted(1.5)).ok
    assert mc.ParetoK().evaluate(weighted(1)).ok
    bad = weighted(0.2)
    for trace in (bad, mc.pareto_smooth(bad), mc.resample(bad, rng=0)):
        assert mc.ParetoK().evaluate(trace).status == "fail"
        assert "heavy-tailed" in " ".join(mc.Mean().estimate(trace).warnings)
    assert mc.ParetoK().evaluate(weighted(2, n=10)).status == "undefined"
    assert mc.ParetoK().evaluate(plain(np.arange(99.0))).status == "undefined"


def test_smoothing_cuts_the_error_of_heavy_weights():
    traces = [weighted(0.55, 1000, seed) for seed in range(200)]
    raw, smooth = (
        np.mean([mc.LogNormalizer().estimate(treat(trace)).value ** 2 for trace in traces])
        for treat in (lambda trace: trace, mc.pareto_smooth)
    )
    assert smooth < raw


def test_chi_square_and_the_bound_that_it_gives():
    trace, truth = weighted(2), 4 / np.sqrt(7) - 1
    assert_near(mc.chi_square(trace), truth)
    assert mc.Mean(np.sin).estimate(trace).error ** 2 < (1 + truth) / 20_000


def test_resampling_keeps_the_law_and_does_not_claim_new_information():
    trace = weighted(3, 2000)
    equal = mc.resample(trace, 50_000, rng=0)
    assert equal.shape == (1, 50_000)
    assert equal.log_weights is None
    before, after = (mc.Mean(np.square).estimate(each) for each in (trace, equal))
    assert abs(after.value - before.value) < before.error / 4
    assert 0.7 < after.error / before.error < 1.5


def test_resampling_does_not_resonate_with_a_periodic_order():
    x = np.arange(10_000)[None] % 2
    trace = mc.Trace(x, log_weights=np.log(1 + 3 * x), dependence="independent")
    assert abs(mc.resample(trace, rng=0)["x"].mean() - 0.8) < 4 * np.sqrt(0.16 / 10_000)


def test_the_normalizer_of_replicates_takes_its_error_from_the_rows():
    z = np.array([0.9, 1.0, 1.1, 1.2])
    log_weights = np.log(z)[:, None] + np.zeros(100)
    trace = mc.Trace(np.ones((4, 100)), log_weights=log_weights, dependence="replicates")
    found = mc.LogNormalizer().estimate(trace)
    assert (found.value, found.error) == pytest.approx((np.log(1.05), stats.sem(z) / 1.05))


def test_a_normalizer_needs_weights_with_a_scale():
    with pytest.raises(mc.InputError, match="no log_weights"):
        mc.LogNormalizer().estimate(plain(np.ones(9)))
    with pytest.raises(mc.InputError, match="only relative"):
        mc.LogNormalizer().estimate(attrs.evolve(weighted(2), info={"relative_weights": True}))


@pytest.mark.parametrize("kind", [mc.Probability, mc.Mean])
@pytest.mark.parametrize("normalized", [False, True])
def test_an_unseen_event_gets_a_bound_that_holds(kind, normalized):
    trace = attrs.evolve(weighted(0.8, 1000), normalized=normalized)
    edge = trace["x"].max()
    found = kind(lambda x: x > edge).estimate(trace)
    assert found.value == 0 < found.error
    assert stats.norm.sf(edge) < found.interval[1] < 0.1
    assert "never seen" in found.warnings[-1]


def test_several_controls_work_on_chains():
    trace = mc.Trace(autoregressive(0, 0.8, (4, 5000)))
    controlled = mc.ControlVariates(np.cos, ["x", np.square], [0, 1]).estimate(trace)
    assert_near(controlled, np.exp(-0.5))
    assert controlled.error < mc.Mean(np.cos).estimate(trace).error / 2


def test_controls_may_be_redundant_and_f_an_array():
    trace = plain(np.random.default_rng(0).random(5000))

    def f(x):
        return np.stack([np.exp(x), 2 * x], axis=1)

    one = mc.ControlVariates(f, "x", 0.5).estimate(trace)
    many = mc.ControlVariates(f, ["x", lambda x: 1e9 * x, np.ones_like], [0.5, 5e8, 1])
    np.testing.assert_allclose(many.estimate(trace).value, one.value)
    assert one.value[1] == pytest.approx(1, abs=1e-12)


def test_a_wrong_control_mean_is_noticed():
    trace = plain(np.random.default_rng(0).random(5000))
    assert "given as 0.45" in mc.ControlVariates(np.exp, "x", 0.45).estimate(trace).warnings[0]
    with pytest.raises(mc.InputError, match="1 controls and 2 means"):
        mc.ControlVariates(np.exp, "x", [0.5, 1]).estimate(trace)


def test_conditioning_removes_the_conditional_variance():
    rng = np.random.default_rng(0)
    rate = rng.gamma(3, size=(1, 50_000))
    trace = mc.Trace({"rate": rate, "count": rng.poisson(rate)}, dependence="independent")
    conditioned = mc.RaoBlackwell(lambda p: p["rate"]).estimate(trace)
    assert_near(conditioned, 3)
    assert mc.Mean("count").estimate(trace).error / conditioned.error == pytest.approx(2**0.5, 0.03)


@pytest.mark.parametrize("dependence", ["chain", "independent", "replicates"])
def test_a_running_estimate_is_the_estimate_on_each_beginning(dependence):
    x, median = autoregressive(0, 0.5, (8, 400)), mc.Quantile(None, 0.5)
    path = mc.running(mc.Trace(x, dependence=dependence), median, points=5)
    assert path.draws[-1] == x.size
    for i, draws in enumerate(path.draws):
        part = x[: draws // 400] if dependence == "replicates" else x[:, : draws // 8]
        alone = median.estimate(mc.Trace(part, dependence=dependence))
        assert (path.value[i], path.interval[1][i]) == (alone.value, alone.interval[1])


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_the_ess_of_a_weighted_mean_does_not_depend_on_the_scale(scale):
    x, log_weights = np.random.default_rng(0).normal(size=(2, 1, 500))
    plain, scaled = (
        mc.Mean().estimate(mc.Trace(each, log_weights=log_weights, dependence="independent"))
        for each in (x, scale * x)
    )
    assert scaled.ess == pytest.approx(plain.ess, rel=1e-9)
