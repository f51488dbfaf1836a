"""Both ABC samplers, on models whose posteriors are known."""

import math

import attrs
import numpy as np
import pytest
from scipy import stats

import mcframe as mc
from mcframe.samplers.abc.coordinates import FlatPrior
from mcframe.samplers.abc.proposal import fit_bumps
from mcframe.samplers.abc.thin_tails import ThinTails
from mcframe.statistics.resampling import kish
from mcframe.targets.conversion import as_distribution

both = pytest.mark.parametrize("sampler", [mc.AbcRejection, mc.AbcSmc])

# Four normal observations of mean 2, under a standard normal prior that matters to the answer.
OBSERVED = np.array([1.0, 2.5, 3.0, 1.5])
MEAN, VARIANCE = 1.6, 0.2


def normal_model(sampler, prior=None, **options):
    return sampler(
        prior or stats.norm(),
        lambda rng, p: p[:, None] + rng.standard_normal((len(p), 4)),
        OBSERVED,
        summary=lambda data: data.mean(axis=1),
        **options,
    )


def assert_mean(trace, f, exact):
    estimate = mc.Mean(f).estimate(trace)
    assert np.all(np.abs(estimate.value - exact) < 4 * estimate.error), (estimate, exact)


def assert_normal_posterior(trace):
    assert_mean(trace, "x", MEAN)
    assert_mean(trace, lambda x: (x - MEAN) ** 2, VARIANCE)


@both
@pytest.mark.parametrize("options", [{}, {"tolerance": 0.05}, {"tolerance": 0.5, "adjust": True}])
def test_a_sufficient_summary_gives_the_conjugate_posterior(sampler, options):
    trace = normal_model(sampler, **options).run(3000, rng=1)
    assert trace.shape == (1, 3000)
    assert trace.stats["distance"].max() <= trace.info["tolerance"]
    assert trace.info["simulations"] == trace.evaluations
    assert_normal_posterior(trace)


@pytest.mark.parametrize(
    "model",
    [
        normal_model(mc.AbcRejection, quantile=0.01),
        normal_model(mc.AbcRejection, tolerance=0.5, adjust=True),
        normal_model(mc.AbcSmc, tolerance=0.1, particles=200),
    ],
)
def test_the_error_bars_match_the_scatter_over_seeds(model):
    estimates = [mc.Mean().estimate(model.run(400, rng=seed)) for seed in range(60)]
    squares = sum(((each.value - MEAN) / each.error) ** 2 for each in estimates)
    assert stats.chi2(60).ppf(1e-4) < squares < stats.chi2(60).isf(1e-4)


@both
def test_the_effect_of_a_loose_tolerance_is_measured(sampler):
    trace = normal_model(sampler, tolerance=1.0).run(4000, rng=1)
    mean = mc.Mean().estimate(trace).value
    sd = math.sqrt(mc.Mean(lambda x: (x - mean) ** 2).estimate(trace).value)
    assert MEAN - mean > 0.5 * sd
    error = 2 / math.sqrt(mc.Ess().evaluate(trace).value)
    assert abs(trace.info["tolerance_effect"] - (MEAN - mean) / sd) < 4 * error


@both
def test_an_integer_and_a_share_at_a_tolerance_of_zero(sampler):
    prior = {"n": stats.poisson(6), "p": stats.beta(2, 2)}
    model = sampler(prior, lambda rng, p: rng.binomial(p["n"], p["p"]), 7, tolerance=0)
    trace = model.run(4000, rng=1)
    n = np.arange(7, 60)
    weights = prior["n"].pmf(n) * stats.betabinom(n, 2, 2).pmf(7)
    assert trace["n"].dtype == np.int64
    assert trace.info["tolerance"] == 0
    assert_mean(trace, "n", np.average(n, weights=weights))
    assert_mean(trace, "p", np.average(9 / (n + 4), weights=weights))
    assert_mean(trace, lambda p: p["n"] == 7, weights[0] / weights.sum())


@both
def test_a_simplex(sampler):
    counts = np.array([6, 1, 3])
    model = sampler(
        stats.dirichlet([2, 2, 2]), lambda rng, p: rng.multinomial(10, p), counts, tolerance=0
    )
    assert_mean(model.run(10_000, rng=1), "x", (counts + 2) / 16)


@pytest.mark.parametrize("prior", [stats.uniform(0, 50), stats.loguniform(1e-3, 1e3)])
def test_smc_between_two_bounds(prior):
    trace = mc.AbcSmc(prior, lambda rng, p: rng.poisson(p), 2, tolerance=0).run(3000, rng=1)
    assert_mean(trace, "x", 3 if prior.dist.name == "uniform" else 2)


def test_smc_never_simulates_where_a_vague_prior_has_no_mass():
    # NumPy's Poisson generator refuses the rates that a Student-t on their logarithm reaches.
    prior = stats.gamma(0.02, scale=50)
    trace = mc.AbcSmc(prior, lambda rng, p: rng.poisson(p), 4, tolerance=0).run(2000, rng=1)
    assert_mean(trace, "x", 4.02 / 1.02)


def test_smc_with_a_prior_that_is_not_normalised():
    class Prior(mc.Distribution):
        space = mc.Real()

        def draw(self, rng, n):
            return rng.standard_normal(n)

        def log_density(self, x):
            return 500 - x**2 / 2

    assert_normal_posterior(normal_model(mc.AbcSmc, Prior()).run(3000, rng=1))


def test_smc_keeps_separate_modes_in_proportion_and_saves_simulations():
    prior = stats.norm(3, 10)
    model = mc.AbcSmc(prior, lambda rng, p: rng.normal(p**2), 100.0, tolerance=0.3)
    trace = model.run(2000, rng=1)
    assert_mean(trace, lambda x: x > 0, prior.pdf(10) / prior.pdf([10, -10]).sum())
    rejection_rate = prior.pdf([10, -10]).sum() * 0.6 / 20
    assert trace.evaluations < 0.1 * mc.Ess().evaluate(trace).value / rejection_rate


def test_smc_rescales_summaries_as_a_vague_prior_narrows():
    prior = {"vague": stats.norm(0, 1e4), "sharp": stats.norm(0, 1)}
    model = mc.AbcSmc(
        prior, lambda rng, p: rng.normal(np.column_stack([p["vague"], p["sharp"]])), [5.0, 1.0]
    )
    trace = model.run(2000, rng=1)
    assert_mean(trace, lambda p: (p["vague"] - 5) ** 2, 1)
    assert_mean(trace, "sharp", 0.5)


def test_smc_crosses_a_plateau_of_tied_distances():
    def simulate(rng, p):
        return np.where(p > 0.99, rng.normal(p, 0.001), 0)

    trace = mc.AbcSmc(stats.uniform(), simulate, 0.995).run(1000, rng=1)
    assert_mean(trace, lambda x: (x - 0.995) ** 2, 1e-6)


def test_the_proposal_has_the_density_that_its_weights_assume():
    # Importance weights to a normalised prior have a mean of 1.
    rng = np.random.default_rng(1)
    prior = FlatPrior(as_distribution({"a": stats.norm(), "b": stats.gamma(5)}))
    near = prior.draw(rng, 300) * [0.3, 0.5] + [0, 0.8]
    near[:, 0] += 4 * (near[:, 1] - 1.5) ** 2
    offsets = np.array([[[-1.5, 0.3], [0, 0]], [[2.0, -0.4], [0.5, 0.7]]])
    tails = ThinTails(np.array([[0.01, 0], [0.02, 0.01]]), offsets)
    with np.errstate(all="ignore"):
        stretches = tails.stretches(prior.widths, 0.5)
        proposal, _ = fit_bumps(prior, near, rng.normal(0, 0.5, 300), stretches)
        # Points beyond a bound count as weights of 0, in place of the estimate of their share.
        bare = attrs.evolve(proposal, inside=1.0)
        u = bare.mixture.draw(rng, prior, 50_000)
        within, weights = np.isfinite(u).all(axis=1), np.zeros(50_000)
        weights[within] = np.exp(bare.log_weights(prior, u[within]))
    assert proposal.mixture.parts[0].mixture.size > 2
    assert abs(weights.mean() - 1) < 4 * stats.sem(weights) < 0.03


@both
def test_a_summary_in_other_units_changes_nothing(sampler):
    def run(unit):
        def simulate(rng, p):
            return rng.normal(p) * [1, unit]

        prior = stats.norm([0, 0], 2)
        return sampler(prior, simulate, [1, unit], tolerance=0.2).run(300, rng=1)

    assert np.array_equal(run(1.0)["x"], run(2.0**20)["x"])


def test_the_scale_ignores_heavy_tails():
    model = mc.AbcRejection(
        stats.cauchy([0, 0]), lambda rng, p: rng.normal(p, 1e-6), [0, 0], quantile=0.1
    )
    # The median of 1024 absolute Cauchy draws is 1, with an error of π / 64.
    np.testing.assert_allclose(model.run(200, rng=1).info["scale"], 1.4826, rtol=4 * np.pi / 64)


def test_the_adjustment_stays_in_the_space_and_leaves_integers():
    prior = {"rate": stats.expon(), "n": stats.randint(1, 4)}

    def run(**options):
        model = mc.AbcRejection(
            prior, lambda rng, p: rng.normal(p["rate"] * p["n"], 0.3), 0.6, tolerance=0.6, **options
        )
        return model.run(500, rng=1)

    plain, adjusted = run(), run(adjust=True)
    assert adjusted["rate"].min() > 0
    assert not np.array_equal(plain["rate"], adjusted["rate"])
    assert np.array_equal(plain["n"], adjusted["n"])


def zero_counts(rng, rate):
    return rng.poisson(rate[:, None], (len(rate), 3))


@pytest.mark.parametrize(
    ("model", "exact"),
    [
        (mc.AbcSmc(stats.expon(scale=5), zero_counts, [0, 0, 0]), 1 / 3.2),
        (mc.AbcSmc(stats.gamma(0.5, scale=10), zero_counts, [0, 0, 0]), 0.5 / 3.1),
        (mc.AbcSmc(stats.beta(0.5, 0.5), lambda rng, p: rng.binomial(20, p), 20), 20.5 / 21),
    ],
)
def test_the_weights_stay_even_beside_a_bound(model, exact):
    trace = model.run(1000, rng=1)
    assert_mean(trace, "x", exact)
    assert not mc.Mean().estimate(trace).warnings
    # A symmetric proposal in unconstrained coordinates leaves 340 to 560 effective draws.
    assert kish(np.exp(trace.log_weights)) > 750


def test_the_summary_shows_the_bias_of_a_models_probability():
    def simulate(rng, p):
        return rng.poisson(np.where(p["model"] == 1, 1.0, 3.0))

    trace = mc.AbcRejection({"model": stats.bernoulli(0.5)}, simulate, 0, tolerance=1).run(
        4000, rng=1
    )
    exact, within = 1 / (1 + math.exp(-2)), 1 / (1 + 2 * math.exp(-2))
    bias = trace.info["tolerance_bias"]["model"]
    assert abs(bias["value"] - (within - exact)) < 4 * bias["error"] < exact - within
    summary = mc.summary(trace)
    for text in repr(summary), summary._repr_html_():
        assert f"biases the mean of model by about {bias['value']:+.2g}" in text
    assert not summary.warnings


def test_the_bias_has_the_error_that_it_claims_and_is_noted_only_where_it_matters():
    tolerance, sd = 0.6, math.sqrt(1.25)
    accepted = stats.truncnorm((2 - tolerance) / sd, (2 + tolerance) / sd, scale=sd)
    exact = 0.8 * accepted.mean() - MEAN
    loose = normal_model(mc.AbcRejection, tolerance=tolerance)
    traces = [loose.run(1000, rng=seed) for seed in range(10)]
    biases = [trace.info["tolerance_bias"]["x"] for trace in traces]
    squares = sum(((each["value"] - exact) / each["error"]) ** 2 for each in biases)
    assert stats.chi2(10).ppf(1e-4) < squares < stats.chi2(10).isf(1e-4)
    assert all(mc.summary(trace).notes for trace in traces)
    for options in {"tolerance": 0.05}, {"tolerance": tolerance, "adjust": True}:
        assert not mc.summary(normal_model(mc.AbcRejection, **options).run(1000, rng=1)).notes
