import attrs
import numpy as np
import pytest
from scipy import special, stats

import mcframe as mc
from mcframe.evaluation.evaluator import Evaluator
from mcframe.kernels.metropolis_hastings import accept
from mcframe.samplers.nested import engine, levels
from mcframe.samplers.nested.check import check
from mcframe.samplers.nested.markov_steps import AnnealedProposal, MarkovSteps
from mcframe.samplers.nested.model import PosteriorInCoordinates
from mcframe.samplers.nested.proposal import Blend, Fit, gaussianized
from mcframe.samplers.nested.trial import ProposalTrial
from mcframe.statistics.mixtures.student import GAUSSIAN, StudentMixture
from mcframe.transforms.inversion import invert
from mcframe.transforms.marginal import Marginal
from mcframe.transforms.transform import IDENTITY
from tests.chains import assert_near
from tests.science import PROBLEMS

NORMALS = stats.norm([0, 0], 1)
# One observation of 1 for each coordinate, with an error of 0.2.
LOG_EVIDENCE, MEAN = 2 * stats.norm(0, 1.04**0.5).logpdf(1), 1 / 1.04


def bell(x):
    return (-12.5 * (x - 1) ** 2 - np.log(0.2 * np.sqrt(2 * np.pi))).sum(axis=1)


def nested(prior=NORMALS, log_likelihood=bell, live_points=200, **options):
    posterior = mc.Posterior(prior, log_likelihood, vectorized=True, **options)
    return mc.NestedSampler(posterior, live_points=live_points)


@pytest.mark.parametrize("name", ["gaussian6", "shells2", "loggamma10", "funnel10", "spike10"])
def test_the_evidence_and_the_modes_of_standard_problems(name):
    problem = PROBLEMS[name]()
    trace = nested(problem.prior, problem.named_log_likelihood, None).run(rng=0)
    assert_near(trace.estimates["log_evidence"], problem.log_evidence)
    assert trace.estimates["log_evidence"].error < 0.02
    assert trace.evaluations < 60_000
    if problem.membership:
        weights = mc.Mean(lambda p: problem.membership(problem.columns(p))).estimate(trace)
        miss = np.abs(weights.value - problem.mode_weights)
        assert np.all(miss < 0.03)
        # In the funnel's neck the weights are heavy-tailed, and the estimate disowns its error bar.
        disowned = name == "funnel10" and "heavy-tailed" in str(weights)
        assert disowned or np.all(miss < 4 * weights.error)


def test_a_mode_that_the_levels_lose_among_many_is_found():
    # With this seed the levels lose a mode at the prior's edge, which holds 4% of the mass.
    problem = PROBLEMS["eggbox2"]()
    trace = nested(problem.prior, problem.named_log_likelihood, None).run(rng=7)
    assert_near(trace.estimates["log_evidence"], problem.log_evidence)
    assert trace.info["modes"] == 18


@pytest.mark.parametrize("seed", range(5))
def test_levels_that_lost_mass_along_a_ridge_are_climbed_again(seed, monkeypatch):
    class SecondClimb(BaseException):
        """Ends the run, as the rest of it takes long."""

    def first_level(*arguments, careful=False):
        if careful:
            raise SecondClimb
        return levels.first_level(*arguments)

    monkeypatch.setattr(engine, "first_level", first_level)
    problem = PROBLEMS["rosenbrock10"]()
    with pytest.raises(SecondClimb):
        nested(problem.prior, problem.named_log_likelihood, None).run(rng=seed)


def test_the_error_bars_match_the_scatter_over_seeds():
    found = [nested().run(2000, rng=seed).estimates["log_evidence"] for seed in range(20)]
    z = np.array([(each.value - LOG_EVIDENCE) / each.error for each in found])
    assert stats.ttest_1samp(z, 0).pvalue > 1e-4
    assert 1e-4 < stats.chi2(len(z)).cdf(z @ z) < 1 - 1e-4


def test_a_period_is_told_from_its_aliases():
    rng = np.random.default_rng(3)
    t = np.sort(rng.choice(400, 20, replace=False) + rng.normal(0, 0.03, 20)) - 200
    y = 10 * np.sin(2 * np.pi * t / 3.52 + 1) + 2 * rng.normal(size=20)

    def log_likelihood(p):
        phase = 2 * np.pi * t / p["period"][:, None]
        fitted = p["a"][:, :1] * np.sin(phase) + p["a"][:, 1:] * np.cos(phase)
        return -((y - fitted) ** 2).sum(axis=1) / 8

    prior = {"period": stats.uniform(1.5, 98.5), "a": stats.norm([0, 0], 20)}
    evidence = nested(prior, log_likelihood, None).run(rng=0).estimates["log_evidence"]
    # By quadrature over the period, to the digits given.
    assert abs(evidence.value + 21.70) < 4 * evidence.error + 0.005


def steps_of_a_pyramid(x):
    size = np.abs(x).max(axis=1)
    return np.where(size < 0.8, 3 * np.ceil(-np.log2(size / 0.8)).clip(0, 4), -np.inf)


@pytest.mark.parametrize(
    ("log_likelihood", "evidence"),
    [
        (lambda x: np.full(len(x), 2.0), np.e**2),
        (lambda x: np.where(np.vecdot(x, x) < 0.05**2, 0.0, -np.inf), np.pi * 0.05**2 / 4),
        (lambda x: np.where(np.vecdot(x, x) < 0.05**2, 0.0, -1e100), np.pi * 0.05**2 / 4),
        (steps_of_a_pyramid, 0.64 * np.exp([3, 6, 9, 12]) @ [3 / 4, 3 / 16, 3 / 64, 1 / 64]),
    ],
)
def test_plateaus_and_impossible_regions(log_likelihood, evidence):
    trace = nested(stats.uniform([-1, -1], 2), log_likelihood).run(rng=0)
    assert_near(trace.estimates["log_evidence"], np.log(evidence))


@attrs.frozen
class Bells(mc.Distribution):
    """Two standard normals with no map from uniform numbers."""

    normalized: bool

    space = mc.Real(2)

    def draw(self, rng, n):
        return rng.standard_normal((n, 2))

    def log_density(self, x):
        return -0.5 * np.vecdot(x, x) - (np.log(2 * np.pi) if self.normalized else 7)


@pytest.mark.parametrize("normalized", [True, False])
def test_a_prior_with_only_draws_and_a_density(normalized):
    assert_near(nested(Bells(normalized)).run(rng=0).estimates["log_evidence"], LOG_EVIDENCE)


def test_fixed_periodic_whole_and_derived_values():
    def log_likelihood(p):
        value = p["kappa"] * np.cos(p["angle"] - 0.05) + p["count"] * np.log(0.5)
        return value, {"sine": np.sin(p["angle"])}

    prior = {"angle": stats.uniform(0, 2 * np.pi), "kappa": 30.0, "count": stats.poisson(4)}
    trace = nested(prior, log_likelihood, periodic=["angle"]).run(rng=0)
    assert_near(trace.estimates["log_evidence"], np.log(special.i0(30)) - 2)
    assert_near(mc.Mean("count").estimate(trace), 2)
    below = mc.Probability(lambda p: p["angle"] > np.pi).estimate(trace)
    assert_near(below, stats.vonmises(30).cdf(-0.05))
    weighed = trace.log_weights > -np.inf
    assert np.array_equal(trace["sine"][weighed], np.sin(trace["angle"])[weighed])
    assert np.all(trace["kappa"] == 30)


@pytest.mark.parametrize("unit", [1e-100, 1e100])
def test_units_and_constants_change_nothing(unit):
    trace = nested(stats.norm([0, 0], unit), lambda x: bell(x / unit) - 1e6).run(rng=0)
    assert_near(trace.estimates["log_evidence"], LOG_EVIDENCE - 1e6)
    assert trace.evaluations < 20_000


def test_markov_steps_go_on_where_mixtures_fail(monkeypatch):
    monkeypatch.setattr(levels, "_LEAST_RATE", 2)
    monkeypatch.setattr(engine, "_MOST_LEARNING", 0)
    monkeypatch.setattr(engine, "_HOPELESS", 0)
    monkeypatch.setattr(engine, "_LENGTHS", (0, 4))
    trace = nested().run(rng=0)
    assert trace.info["markov_levels"] >= trace.info["levels"] // 2 > 1
    assert trace.info["annealing_steps"] == 4
    assert_near(trace.estimates["log_evidence"], LOG_EVIDENCE)
    assert_near(mc.Mean().estimate(trace), [MEAN, MEAN])


def trial_of_a_gaussian(rng, sd, length=0, n=4000):
    """Draws for the bell from a Gaussian at its mean, whose right `sd` is 0.196."""
    posterior = mc.Posterior(NORMALS, bell, vectorized=True)
    model = PosteriorInCoordinates(Evaluator(posterior))
    mixture = StudentMixture.of([1], [[MEAN, MEAN]], [np.array(sd)], GAUSSIAN, twins=False)
    fit = Fit(mixture, IDENTITY)
    proposal = AnnealedProposal(Blend((fit,), np.array([1, 1e-300])), MarkovSteps(fit), length)
    return model, ProposalTrial(proposal, *proposal.draw(rng, model, n))


@pytest.mark.parametrize(("sd", "fails"), [([0.07, 0.2], True), ([0.22, 0.2], False)])
def test_the_check_finds_a_tail_that_the_proposal_lacks(sd, fails):
    rng = np.random.default_rng(0)
    model, trial = trial_of_a_gaussian(rng, sd)
    assert bool(check(rng, model, trial, 500, 10_000).missed) == fails


def test_annealed_weights_are_unbiased_and_more_even():
    rng = np.random.default_rng(0)
    plain, annealed = (trial_of_a_gaussian(rng, [0.8, 0.6], k, 20_000)[1] for k in (0, 8))
    weights = np.exp(annealed.log_weights - LOG_EVIDENCE)
    assert abs(weights.mean() - 1) < 4 * stats.sem(weights)
    assert annealed.effective > 1.5 * plain.effective


def test_markov_steps_leave_a_skewed_target_invariant():
    # Components of very different sizes, in a curved map, make every Hastings term matter.
    rng, gamma = np.random.default_rng(0), stats.gamma([2, 5])
    mixture = StudentMixture.of([1, 2], [[1, 3], [3, 6]], np.array([[0.3, 0.5], [2, 3]]), 6)
    marginal = Marginal(np.array([0]), *np.array([[2.0], [1.0], [1.0], [0.3]]))
    steps, z = MarkovSteps(Fit(mixture, marginal)), gamma.rvs((20_000, 2), random_state=rng)
    for _ in range(10):
        y, hastings = steps.propose(rng, z)
        moved = accept(rng, (gamma.logpdf(y) - gamma.logpdf(z)).sum(axis=1) + hastings)
        z[moved] = y[moved]
    assert moved.mean() > 0.2
    assert stats.kstest(gamma.cdf(z), "uniform").pvalue.min() > 1e-4
    # A single chain makes only one of the two kinds of move.
    assert np.isfinite(steps.propose(rng, z[:1])[1]).all()


def test_a_straightened_fit_follows_a_bend_and_a_funnel_with_the_density_that_it_claims():
    rng = np.random.default_rng(0)
    z = rng.standard_normal((4000, 3))
    z[:, 0] = z[:, 2] ** 2 + 0.1 * z[:, 0]
    z[:, 1] *= np.exp(z[:, 2])
    transform = gaussianized(rng, IDENTITY, z, np.ones(4000))
    u, log_jacobian = invert(transform, z)
    assert np.allclose(transform.forward(u)[0], z)
    assert np.allclose(transform.forward(u)[1], log_jacobian)
    fitted = stats.multivariate_normal(u.mean(axis=0), np.cov(u.T)).logpdf(u) - log_jacobian
    true = (
        stats.norm.logpdf(z[:, 2])
        + stats.norm.logpdf(z[:, 0], z[:, 2] ** 2, 0.1)
        + stats.norm.logpdf(z[:, 1], 0, np.exp(z[:, 2]))
    )
    assert abs(np.mean(fitted - true)) < 0.01


def test_a_proposal_that_still_fails_its_check_is_warned_of(monkeypatch):
    monkeypatch.setattr(engine, "_MOST_LEARNING", 0)
    monkeypatch.setattr(engine, "_LENGTHS", (0,))
    monkeypatch.setattr(engine, "check", lambda *given: attrs.evolve(check(*given), missed=0.03))
    with pytest.warns(mc.ConvergenceWarning, match="3% of the posterior"):
        trace = nested().run(rng=0)
    assert "3% of the posterior" in trace.estimates["log_evidence"].warnings[0]


def test_a_longer_run_and_a_stored_one_begin_with_the_same_draws(tmp_path):
    whole = nested().run(9000, rng=0)
    nested().run(700, rng=0, store=tmp_path / "run")
    extended = nested().run(9000, rng=0, store=tmp_path / "run")
    assert whole.shape == (1, 9000)
    assert np.array_equal(whole["x"], extended["x"])
    assert np.array_equal(whole.log_weights, extended.log_weights)


def test_bad_input_is_refused():
    with pytest.raises(mc.InputError, match=r"mc\.Posterior"):
        mc.NestedSampler(mc.Density(bell, mc.Real(2)))
    with pytest.raises(mc.InputError, match="live_points"):
        nested(live_points=5)
    with pytest.raises(mc.InputError, match="init"):
        nested().run(init=[0, 0])
    with pytest.raises(mc.SamplingError, match="nowhere to start"):
        nested(log_likelihood=lambda x: np.full(len(x), -np.inf)).run(rng=0)
