import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import mcframe as mc
from mcframe.testing import check_distribution
from tests.chains import assert_near, batched


def exponential_quantile(u):
    return -np.log1p(-u)


def in_disc(x):
    return (x**2).sum(axis=1) < 1


def assert_follows(draws, cdf):
    assert stats.kstest(draws, cdf).pvalue > 1e-4


CASES = {
    "quantile": lambda: mc.InverseCdf(exponential_quantile, log_density=np.negative),
    "cdf": lambda: mc.InverseCdf(cdf=stats.logistic.cdf),
    "density": lambda: mc.InverseCdf(log_density=lambda x: 2 * np.log(x) - x, support=(0, np.inf)),
    "whole numbers": lambda: mc.Empirical([3, 1, 3, 7], [1, 2, 3, 4]),
    "rows": lambda: mc.Empirical([[0.5, 1], [0.5, 2], [-1, 2]]),
    "Box-Muller": mc.BoxMuller,
    "disc": lambda: mc.UniformOn(in_disc, [-1, -1], [1, 1]),
    "tail": lambda: mc.Truncated(stats.norm(), 38, np.inf),
    "box": lambda: mc.Truncated(stats.norm([0, -9]), 0, 3),
    "counts": lambda: mc.Truncated(stats.poisson(3), 2, 9),
    "rejection": lambda: mc.Rejection(stats.norm(), stats.cauchy(), 0.42),
    "adaptive": lambda: mc.AdaptiveRejection(stats.gamma(3)),
}


@pytest.mark.parametrize("name", CASES)
def test_every_distribution_passes_the_kit(name):
    report = check_distribution(CASES[name](), rng=0, draws=20_000)
    assert report.passed, report.reason


@pytest.mark.parametrize("name", CASES)
def test_draws_depend_on_the_seed_alone(name):
    distribution = CASES[name]()
    first, again = (distribution.draw(np.random.default_rng(1), 3001) for _ in range(2))
    assert len(first) == 3001
    np.testing.assert_array_equal(first, again)
    assert distribution.space.contains(first).all()
    assert distribution.draw(np.random.default_rng(1), 0).shape == (0, *first.shape[1:])


def test_a_numerical_inverse_can_be_sent_to_a_worker():
    tail, u = mc.Truncated(stats.gamma(3), 2000, np.inf), np.array([0.1, 0.9])
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(tail)).from_uniform(u), tail.from_uniform(u)
    )


def test_exponential_by_inversion():
    distribution = mc.InverseCdf(exponential_quantile)
    assert distribution.from_uniform(np.array([1e-20]))[0] == 1e-20
    assert_follows(distribution.draw(np.random.default_rng(0), 20_000), "expon")
    with pytest.raises(mc.InputError, match="no density"):
        distribution.log_density(np.ones(2))


def two_far_modes(x):
    return (
        np.logaddexp(-0.5 * ((x + 50) / 0.1) ** 2 + np.log(3 / 0.7), -0.5 * (x - 300) ** 2) + 2000
    )


@pytest.mark.parametrize(
    ("given_as", "cdf"),
    [
        ({"cdf": stats.uniform(2, 1).cdf}, stats.uniform(2, 1).cdf),
        ({"log_density": lambda x: -np.log1p(x * x)}, stats.cauchy.cdf),
        ({"log_density": lambda x: -0.7 * np.log(x) - x}, stats.gamma(0.3).cdf),
        ({"log_density": lambda x: -0.5 * ((x - 1e4) / 0.01) ** 2}, stats.norm(1e4, 0.01).cdf),
        (
            {"log_density": two_far_modes},
            lambda x: 0.3 * stats.norm.cdf(x, -50, 0.1) + 0.7 * stats.norm.cdf(x, 300),
        ),
    ],
    ids=["kinks", "heavy tails", "pole", "far and narrow", "two modes"],
)
def test_numerical_inversion_needs_no_hints(given_as, cdf):
    u = np.linspace(1e-6, 1 - 1e-6, 1000)
    assert np.abs(cdf(mc.InverseCdf(**given_as).from_uniform(u)) - u).max() < 2e-9


def test_a_density_with_much_rounding_error_is_still_inverted():
    noisy = mc.InverseCdf(log_density=lambda x: -(x * x - 2e5 * x + 1e10) / 2)
    u = np.linspace(0.01, 0.99, 50)
    assert np.abs(stats.norm.cdf(noisy.from_uniform(u), 1e5) - u).max() < 2e-5


def test_a_density_of_one_point_may_overflow_far_out():
    exact = mc.AdaptiveRejection(mc.Density(lambda x: 3 * x - math.exp(x), mc.Real()))
    assert_follows(exact.draw(np.random.default_rng(0), 5000), stats.loggamma(3).cdf)


def test_a_cdf_with_jumps_gives_its_atoms():
    u = np.linspace(0.01, 0.99, 50)
    found = mc.InverseCdf(cdf=stats.poisson(2).cdf).from_uniform(u)
    np.testing.assert_array_equal(found, stats.poisson(2).ppf(u))


def test_box_muller_is_its_formula():
    found = mc.BoxMuller().from_uniform(np.array([[np.exp(-2), 0.5], [np.exp(-8), 1 / 6]]))
    np.testing.assert_allclose(found, [-2, 2])


def test_uniform_under_a_graph_has_its_density():
    under = mc.UniformOn(lambda p: p[:, 1] < np.sin(p[:, 0]), [0, 0], [np.pi, 1])
    assert_follows(under.draw(np.random.default_rng(0), 20_000)[:, 0], lambda x: np.sin(x / 2) ** 2)
    assert_near(under.log_normalizer(1), np.log(2))


@given(st.lists(st.tuples(st.integers(-5, 5), st.integers(0, 9)), min_size=1, max_size=8))
def test_empirical_gives_each_value_its_share_of_the_unit_interval(pairs):
    values, weights = np.transpose([*pairs, (0, 1)])
    law, total = mc.Empirical(values / 2, weights), weights.sum()
    drawn = law.from_uniform((np.arange(total) + 0.5) / total)
    np.testing.assert_array_equal(drawn, np.sort(np.repeat(values / 2, weights)))
    shares = [np.mean(drawn == value) for value in drawn]
    np.testing.assert_allclose(np.exp(law.log_density(drawn)), shares)


def test_the_bootstrap_keeps_named_columns_together():
    law = mc.Empirical({"a": np.arange(5), "b": np.arange(5) / 2})
    trace = mc.DirectSampler(law).estimate(a=mc.Mean("a")).run(5000, rng=0)
    np.testing.assert_array_equal(trace["a"], 2 * trace["b"])
    assert_near(trace.estimates["a"], 2)
    assert law.log_density({"a": np.array([1]), "b": np.array([1.0])})[0] == -np.inf


@pytest.mark.parametrize(("low", "mean"), [(-1, 0.287600), (2, 2.373216), (38, 38.026279)])
def test_truncated_normal_means(low, mean):
    tail = mc.Truncated(stats.norm(), low, np.inf)
    assert_near(mc.Mean().estimate(mc.DirectSampler(tail).run(100_000, rng=0)), mean)
    x = low + np.array([0.01, 0.3])
    np.testing.assert_allclose(tail.log_density(x), stats.truncnorm(low, np.inf).logpdf(x))


@pytest.mark.parametrize("bounds", [(-np.inf, -40), (1000, 1001), (1, 1 + 1e-7), (-30, -29)])
def test_truncated_quantiles_are_exact(bounds):
    u = np.linspace(0.001, 0.999, 9)
    x = mc.Truncated(stats.Normal(), *bounds).from_uniform(u)
    np.testing.assert_allclose(stats.truncnorm(*bounds).cdf(x), u, atol=1e-7)


@pytest.mark.parametrize(
    ("distribution", "low", "mean"),
    [
        (stats.geom(0.5), 3000, 3001),
        (mc.InverseCdf(lambda u: -np.log(u)), 10, 11),
        (mc.Empirical([1.0, 2, 4]), 2, 3),
        (stats.multivariate_normal([0, 0]), 0, np.sqrt(2 / np.pi)),
    ],
)
def test_any_distribution_can_be_truncated(distribution, low, mean):
    trace = mc.DirectSampler(mc.Truncated(distribution, low, np.inf)).run(10_000, rng=0)
    assert_near(mc.Mean().estimate(trace), mean)


def test_rejection_accepts_with_probability_z_over_k():
    bump = batched(lambda x: np.log(x) + 4 * np.log1p(-x), mc.Interval(0, 1))
    exact = mc.Rejection(bump, stats.uniform(), np.log(0.1))
    assert_follows(exact.draw(np.random.default_rng(0), 20_000), stats.beta(2, 5).cdf)
    assert_near(exact.acceptance_rate(1), 1 / 3)
    assert_near(exact.log_normalizer(1), -np.log(30))


def test_rejection_in_a_thousand_dimensions():
    zeros = np.zeros(1000)
    exact = mc.Rejection(stats.norm(zeros), stats.norm(zeros, 1.01), 1000 * np.log(1.01))
    assert_near(exact.acceptance_rate(0, 1500), 1 / 20_959)
    with pytest.raises(mc.SamplingError, match=r"acceptance rate of .* 10,000 draws"):
        exact.draw(np.random.default_rng(0), 10_000)


@pytest.mark.parametrize(
    ("envelope", "log_bound", "evidence"),
    [
        (stats.cauchy(), 0.4, r"below the density at x=.*at least 0\.41"),
        (stats.norm(0, 0.5), 1, "below the density"),
        (stats.expon(), 1, "envelope is 0.* at x=-"),
        (stats.cauchy(), 50, "Only 0 of"),
    ],
)
def test_a_bad_envelope_is_an_error_with_evidence(envelope, log_bound, evidence):
    with pytest.raises(mc.SamplingError, match=evidence):
        mc.Rejection(stats.norm(), envelope, log_bound).draw(np.random.default_rng(0), 2000)


def test_rejection_warns_of_nan():
    with pytest.warns(mc.DensityWarning, match="NaN"):
        mc.Rejection(batched(lambda x: np.log(x) - x * x, mc.Real()), stats.cauchy(), 1.5).draw(
            np.random.default_rng(0), 100
        )


@pytest.mark.parametrize(
    "law",
    [
        stats.norm(1e6, 0.01),
        stats.norm(0, 1e-9),
        stats.expon(),
        stats.uniform(2, 1),
        stats.laplace(3),
        stats.gumbel_r(),
        stats.gennorm(50),
    ],
    ids=lambda law: f"{law.dist.name}{law.args}",
)
def test_adaptive_rejection_finds_its_own_start_and_support(law):
    target = batched(lambda x: law.logpdf(x) - 2000, mc.Real())
    assert_follows(mc.AdaptiveRejection(target).draw(np.random.default_rng(0), 20_000), law.cdf)


@pytest.mark.parametrize("gradient", [None, lambda p: {"rate": 2 / p["rate"] - 1}])
@pytest.mark.parametrize("waste", [0.003, 0.9], ids=["tight", "loose"])
def test_adaptive_rejection_is_exact_and_seldom_needs_the_density(gradient, waste, monkeypatch):
    monkeypatch.setattr("mcframe.distributions.adaptive_rejection._WASTE", waste)
    calls = []

    def log_density(p):
        calls.append(len(p["rate"]))
        return 2 * np.log(p["rate"]) - p["rate"]

    target = batched(log_density, mc.Named(rate=mc.Positive()), gradient=gradient)
    draws = mc.AdaptiveRejection(target).draw(np.random.default_rng(0), 100_000)
    assert_follows(draws["rate"], stats.gamma(3).cdf)
    assert sum(calls) < (1000 if waste < 0.1 else 50_000)


@pytest.mark.parametrize(
    "target", [stats.t(30), stats.gamma(0.5), batched(two_far_modes, mc.Real())]
)
def test_a_density_that_is_not_log_concave_is_an_error(target):
    with pytest.raises(mc.SamplingError, match=r"not log-concave: at x = .* below the chord"):
        mc.AdaptiveRejection(target).draw(np.random.default_rng(0), 10)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (mc.InverseCdf, "needs a quantile"),
        (lambda: mc.InverseCdf(lambda u: np.sin(9 * u)), "monotonic"),
        (lambda: mc.InverseCdf(lambda u: 1.0), "shape"),
        (lambda: mc.InverseCdf(cdf=lambda x: x * x), "rise from 0 to 1"),
        (lambda: mc.InverseCdf(cdf=lambda x: x + np.sin(2 * np.pi * x), support=(0, 1)), "fall"),
        (lambda: mc.InverseCdf(log_density=np.negative), "no finite integral"),
        (lambda: mc.InverseCdf(log_density=np.negative, support=(1, 0)), "low below high"),
        (lambda: mc.InverseCdf(exponential_quantile, log_density=lambda x: -2 * x), "disagree"),
        (lambda: mc.Empirical([]), "one or more"),
        (lambda: mc.Empirical([1, np.nan]), "NaN"),
        (lambda: mc.Empirical([1, 2], [1]), "one weight for each"),
        (lambda: mc.Empirical([1, 2], [0, 0]), "all zero"),
        (lambda: mc.Empirical([1, 2], [2, -1]), "0 or more"),
        (lambda: mc.BoxMuller().from_uniform(np.ones(3)), r"shape \(n, 2\)"),
        (lambda: mc.UniformOn(in_disc, [0, 0], [1, np.inf]), "finite box"),
        (lambda: mc.UniformOn(lambda x: x > 0, [0, 0], [1, 1]).acceptance_rate(), "each point"),
        (lambda: mc.Truncated(stats.norm(), 2, 1), "low below high"),
        (lambda: mc.Truncated(stats.expon(), -2, -1), "Nothing of"),
        (lambda: mc.Truncated(stats.norm(), np.nan, 1), "must be numbers"),
        (lambda: mc.Rejection(stats.norm(), stats.norm(), np.inf), "finite number"),
        (lambda: mc.Rejection(stats.norm(), stats.poisson(2), 1), "continuous in both"),
        (lambda: mc.AdaptiveRejection(stats.norm([0, 0])), "one continuous number"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(mc.InputError, match=message):
        make()
