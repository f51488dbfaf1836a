import attrs
import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import mcframe as mc
from mcframe.samplers.smc.moves import FittedMoves
from mcframe.testing import check_kernel

TIMES = np.array([0.02, 0.05, 0.09, 0.13, 0.18, 0.24, 0.31, 0.4, 0.52, 0.7])
TIMES = np.append(TIMES, [0.9, 1.4, 2.1, 2.9, 3.8, 5.0, 6.5, 8.6, 11.5, 16.0])


def mixture_likelihood(q):
    p, fast = q["p"][:, None], q["rate"][:, None]
    slow = q["tau"][:, None] * fast
    return np.log(p * fast * np.exp(-fast * TIMES) + (1 - p) * slow * np.exp(-slow * TIMES)).sum(1)


MIXTURE = mc.Posterior(
    {"p": stats.uniform(), "tau": stats.uniform(), "rate": stats.expon()},
    mixture_likelihood,
    vectorized=True,
)
MIXTURE_EVIDENCE = -41.106855


@attrs.frozen
class Normal(mc.Distribution):
    """Its density lacks its constant, which the evidence must not depend on."""

    space: mc.Space
    sd: float

    def draw(self, rng, n):
        return self.sd * rng.standard_normal((n, *self.space.shape))

    def log_density(self, x):
        return -0.5 * np.vecdot(x, x) / self.sd**2


def bumps(centres, widths=1.0, shares=1.0, prior_sd=10.0):
    """A posterior whose likelihood is a Gaussian mixture, and the log evidence of each part."""
    centres = np.array(centres, dtype=float)
    widths, shares, _ = np.broadcast_arrays(widths, shares, centres[:, 0])

    def log_terms(x, variances):
        squares = ((x[:, None] - centres) ** 2).sum(axis=2)
        return (
            np.log(shares) - (squares / variances + x.shape[1] * np.log(2 * np.pi * variances)) / 2
        )

    posterior = mc.Posterior(
        Normal(mc.Real(centres.shape[1]), prior_sd),
        lambda x: np.logaddexp.reduce(log_terms(x, widths**2), axis=1),
        vectorized=True,
    )
    return posterior, log_terms(0 * centres[:1], widths**2 + prior_sd**2)[0]


def assert_near(estimate, answer, largest_error):
    assert abs(estimate.value - answer) < 4 * estimate.error < 4 * largest_error


def test_the_exponential_mixture():
    slow = mc.Mean(lambda q: q["tau"] * q["rate"])
    sampler = mc.SmcSampler(MIXTURE).estimate(p=mc.Mean("p"), fast=mc.Mean("rate"), slow=slow)
    trace = sampler.run(rng=0)
    assert_near(trace.estimates["log_evidence"], MIXTURE_EVIDENCE, 0.04)
    assert_near(trace.estimates["p"], 0.503099, 0.004)
    assert_near(trace.estimates["fast"], 1.848356, 0.02)
    assert_near(trace.estimates["slow"], 0.196130, 0.003)
    assert mc.LogNormalizer().estimate(trace).value == trace.estimates["log_evidence"].value
    assert trace.dependence == "replicates"
    assert np.all(np.diff(trace.info["powers"], prepend=0) > 0)
    assert trace.info["powers"][-1] == 1
    np.testing.assert_allclose(
        trace.stats["log_density"].ravel(), MIXTURE.log_density(trace.points())
    )


def test_the_error_bar_is_honest_over_seeds():
    posterior, (answer,) = bumps([[1, 1]], prior_sd=4)
    found = [mc.SmcSampler(posterior).run(1000, rng=s).estimates["log_evidence"] for s in range(40)]
    z = np.array([(each.value - answer) / each.error for each in found])
    assert abs(z.mean()) < 4 / np.sqrt(len(z))
    assert abs(np.log(z.std())) < 4 / np.sqrt(2 * len(z))


def test_each_replicate_is_unbiased_however_few_its_particles():
    posterior, (answer,) = bumps([[1, 1]], prior_sd=3)
    trace = mc.SmcSampler(posterior, particles=8, steps=1).run(32_000, rng=0)
    assert trace.shape == (4000, 8)
    assert_near(trace.estimates["log_evidence"], answer, 0.03)


@pytest.mark.parametrize("width", [1, 0.3])
def test_separate_modes_get_their_shares(width):
    posterior, parts = bumps([[-5] * 5, [5] * 5], [width, 1], [0.3, 0.7])
    trace = mc.SmcSampler(posterior).run(6000, rng=0)
    assert_near(trace.estimates["log_evidence"], logsumexp(parts), 0.07)
    share = mc.Probability(lambda x: x[:, 0] < 0).estimate(trace)
    assert_near(share, np.exp(parts[0] - logsumexp(parts)), 0.015)


def test_a_likelihood_far_narrower_than_the_prior():
    posterior, (answer,) = bumps([[3, -3]], 1e-6, prior_sd=100)
    assert_near(mc.SmcSampler(posterior).run(3000, rng=0).estimates["log_evidence"], answer, 0.2)


def test_a_likelihood_that_is_zero_nearly_everywhere():
    beyond = mc.Posterior(stats.norm(), lambda x: np.where(x > 2.5, 0, -np.inf), vectorized=True)
    trace = mc.SmcSampler(beyond, particles=5).run(2000, rng=0)
    assert_near(trace.estimates["log_evidence"], np.log(0.00620966533), 0.04)
    assert_near(mc.Mean().estimate(trace), stats.truncnorm.mean(2.5, np.inf), 0.02)


def test_an_integer_space():
    # Thinning a Poisson count leaves what was missed Poisson, and independent of what was seen.
    seen = mc.Posterior(
        stats.poisson(40), lambda n: stats.binom.logpmf(40, n, 0.7), vectorized=True
    )
    trace = mc.SmcSampler(seen).run(2000, rng=0)
    assert trace["x"].dtype == np.int64
    assert_near(trace.estimates["log_evidence"], stats.poisson.logpmf(40, 28), 0.06)
    assert_near(mc.Mean().estimate(trace), 52, 0.2)


def test_integers_that_the_data_settle_are_not_taken_for_stuck():
    settled = mc.Posterior(stats.randint(0, 5), lambda k: -1000.0 * (k - 2) ** 2, vectorized=True)
    assert_near(mc.SmcSampler(settled).run(2000, rng=0).estimates["log_evidence"], -np.log(5), 0.06)


def test_a_space_of_integers_and_reals():
    prior = {"k": stats.randint(0, 6), "m": stats.norm()}
    posterior = mc.Posterior(prior, lambda p: -0.5 * (p["k"] + p["m"] - 6) ** 2, vectorized=True)
    each = np.exp(-((np.arange(6) - 6) ** 2) / 4) / np.sqrt(2)
    trace = mc.SmcSampler(posterior).run(2000, rng=0)
    assert_near(trace.estimates["log_evidence"], np.log(each.mean()), 0.06)
    assert_near(mc.Mean("k").estimate(trace), np.average(range(6), weights=each), 0.05)


@pytest.mark.parametrize(
    "kernel",
    [
        mc.MetropolisHastings("random-walk"),
        "differential-evolution",
        mc.Gibbs({"p": mc.Slice(), ("tau", "rate"): mc.MetropolisHastings("random-walk")}),
    ],
    ids=["walk", "ensemble", "gibbs"],
)
def test_any_kernel_makes_the_moves(kernel):
    trace = mc.SmcSampler(MIXTURE, kernel, particles=100).run(1200, rng=0)
    assert_near(trace.estimates["log_evidence"], MIXTURE_EVIDENCE, 0.1)
    assert_near(mc.Mean("p").estimate(trace), 0.503099, 0.01)


def test_a_users_proposal_is_tuned_on_the_pilot_alone():
    windows = []

    @attrs.frozen
    class Walk(mc.Proposal):
        scale: float = 1e-3

        def propose(self, rng, x):
            return x + self.scale * rng.standard_normal(x.shape), np.zeros(len(x))

        def adapt(self, rng, target, window):
            windows.append(window)
            return Walk(1.5 * window.position.std(axis=(0, 1)).mean())

    posterior, (answer,) = bumps([[1, 1]], 0.1)
    trace = mc.SmcSampler(posterior, mc.MetropolisHastings(Walk())).run(2000, rng=0)
    assert_near(trace.estimates["log_evidence"], answer, 0.15)
    assert trace.info["steps"].max() < 40
    assert [window.final for window in windows] == [False] * (len(windows) - 1) + [True]
    assert windows[0].temperature > windows[-1].temperature == 1


def test_until_adds_replicates_and_a_count_is_met_exactly():
    sampler = mc.SmcSampler(bumps([[1]], prior_sd=3)[0])
    first = sampler.run(1000, rng=0)
    rule = mc.StandardError(mc.LogNormalizer(), absolute=0.015)
    longer = sampler.run(1000, until=rule, max_draws=50_000, rng=0)
    assert first["x"].size == 1000 < longer["x"].size
    np.testing.assert_array_equal(longer["x"][: first.shape[0]], first["x"])


def test_a_resumed_run_equals_the_unbroken_one(tmp_path):
    pytest.importorskip("zarr")
    plain, _ = bumps([[1, 1]], prior_sd=3)
    calls = {"made": 0, "fatal": None}

    class Likelihood:
        def __call__(self, x):
            calls["made"] += 1
            if calls["made"] == calls["fatal"]:
                raise KeyboardInterrupt
            return plain.log_likelihood(x)

    sampler = mc.SmcSampler(mc.Posterior(plain.prior, Likelihood(), vectorized=True))
    whole = sampler.run(600, rng=0)
    calls["fatal"] = 2 * calls["made"] - 3
    with pytest.raises(KeyboardInterrupt):
        sampler.run(600, rng=0, store=tmp_path / "run")
    resumed = sampler.run(600, rng=0, store=tmp_path / "run")
    np.testing.assert_array_equal(resumed["x"], whole["x"])
    np.testing.assert_array_equal(resumed.log_weights, whole.log_weights)


def test_the_default_moves_keep_detailed_balance():
    report = check_kernel(FittedMoves(), on=stats.dirichlet([2, 3, 1]), rng=0, draws=100_000)
    assert report.passed, report.reason


def test_a_constant_in_the_likelihood_moves_only_the_evidence():
    plain, _ = bumps([[1]])
    shifted = mc.Posterior(plain.prior, lambda x: plain.log_likelihood(x) - 1e4, vectorized=True)
    first, second = (
        mc.SmcSampler(each, mc.MetropolisHastings(mc.RandomWalk(2.0))).run(500, rng=0)
        for each in (plain, shifted)
    )
    np.testing.assert_allclose(first.log_weights - second.log_weights, 1e4, rtol=1e-12)


def test_a_kernel_that_hardly_moves_gets_a_warning():
    sampler = mc.SmcSampler(MIXTURE, mc.MetropolisHastings(mc.RandomWalk(100)), steps=3)
    with pytest.warns(mc.ConvergenceWarning, match="hardly moved"):
        sampler.run(1000, rng=0)


def test_too_few_particles_get_a_warning():
    with pytest.warns(mc.ConvergenceWarning, match="more particles"):
        mc.SmcSampler(bumps([[1, 1]], 1e-3)[0], particles=2).run(60, rng=0)


def test_impossible_data_are_an_error():
    impossible = mc.Posterior(stats.uniform(), lambda x: np.log(x > 2), vectorized=True)
    with pytest.raises(mc.SamplingError, match="above 0 at only 0 of"):
        mc.SmcSampler(impossible).run(1000, rng=0)


def test_a_kernel_that_leaves_the_support_is_an_error():
    class Careless(mc.Kernel):
        def step(self, rng, target, state):
            return mc.State(state.position + 1, state.log_density)

    with pytest.raises(mc.SamplingError, match="Careless moved a particle"):
        mc.SmcSampler(mc.Posterior(stats.uniform(), float), Careless(), steps=1).run(100, rng=0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mc.SmcSampler(stats.norm()), r"mc.Posterior\(prior, log_likelihood\)"),
        (lambda: mc.SmcSampler(mc.Posterior(mc.Density(abs, mc.Real()), abs)), "draws and a"),
        (lambda: mc.SmcSampler(MIXTURE, particles=1), "particles must be"),
        (lambda: mc.SmcSampler(MIXTURE, steps=0), "steps must be"),
        (lambda: mc.SmcSampler(MIXTURE).run(100, init={"p": 0.5}), "init"),
        (
            lambda: mc.SmcSampler(
                mc.Posterior(Normal(mc.Real(2), 1), lambda x: -(x[0] ** 2), vectorized=True)
            ).run(100),
            "vectorized",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(mc.InputError, match=message):
        call()


def test_the_evidence_is_the_bananas_normalising_constant():
    prior = stats.norm([0, 0], 2)

    def ratio(x):
        banana = -10 * (x[:, 0] ** 2 - x[:, 1]) ** 2 - (x[:, 1] - 0.25) ** 4
        return banana - prior.logpdf(x).sum(axis=1)

    trace = mc.SmcSampler(mc.Posterior(prior, ratio, vectorized=True)).run(16_000, rng=0)
    evidence = trace.estimates["log_evidence"]
    assert abs(evidence.value - 0.166655) < 4 * evidence.error < 0.15


def test_a_spike_that_takes_over_within_one_rise_counts_in_the_evidence():
    parts = [(0.6, 0.0, 0.5), (0.4, 0.03, 0.03)]

    def log_likelihood(x):
        each = [np.log(w) - (0.5 * ((x - m) / s) ** 2 + np.log(s)).sum(axis=1) for w, m, s in parts]
        return np.logaddexp(*each) - 7 * np.log(2 * np.pi)

    exact = logsumexp(
        [np.log(w) + 14 * stats.norm.logpdf(m, 0, np.hypot(1, s)) for w, m, s in parts]
    )
    posterior = mc.Posterior(stats.norm(np.zeros(14)), log_likelihood, vectorized=True)
    runs = [mc.SmcSampler(posterior).run(rng=seed).estimates["log_evidence"] for seed in range(3)]
    assert all(abs(each.value - exact) < 4 * each.error for each in runs)
    assert 4 * np.median([each.error for each in runs]) < 0.25
