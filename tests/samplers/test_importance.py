import numpy as np
import pytest
from scipy import stats

import mcframe as mc
from tests.chains import assert_near, batched
from tests.hard_targets import Banana, TwoModes

NORMAL = stats.norm()


def estimate(target, proposal, estimator, n, rng=0, **options):
    return estimator.estimate(mc.ImportanceSampler(target, proposal, **options).run(n, rng=rng))


def bump(x):
    return np.sin(x) ** 2 * np.exp(-5 * (x - 5) ** 2)


@pytest.mark.parametrize(
    ("edge", "truth", "ratio"), [(2.5, 0.00620966533, 4.29), (3, 0.00134989803, 12.79)]
)
def test_a_cauchy_proposal_divides_the_variance(edge, truth, ratio):
    n = 500_000
    found = estimate(NORMAL, stats.cauchy(), mc.Probability(lambda x: x > edge), n)
    assert_near(found, truth)
    assert truth * (1 - truth) / n / found.error**2 == pytest.approx(ratio, rel=0.05)
    assert found.ess / n == pytest.approx(ratio, rel=0.05)


@pytest.mark.parametrize(("centre", "ratio", "n"), [(0, 773, 10**6), (5, 61_771, 10**5)])
def test_a_student_proposal_divides_the_variance(centre, ratio, n):
    found = estimate(NORMAL, stats.t(3, centre), mc.Mean(bump), n)
    assert_near(found, 3.129012e-6)
    variance = NORMAL.expect(lambda x: bump(x) ** 2, lb=2, ub=8, epsabs=0) - 3.129012e-6**2
    # About one draw in 200 of the first proposal counts, so its variance is known to 2%.
    assert variance / n / found.error**2 == pytest.approx(ratio, rel=0.08)


def test_plain_draws_of_the_bump_always_carry_a_warning():
    for seed in range(20):
        found = mc.Mean(bump).estimate(mc.DirectSampler(NORMAL).run(50_000, rng=seed))
        assert "heavy-tailed" in found.warnings[0]


@pytest.mark.parametrize(
    ("proposal", "edge"),
    [(stats.norm(8), 8), (stats.expon(8, 1 / 8), 8), (stats.norm(35), 35)],
    ids=["shifted", "covers the event alone", "1e-268"],
)
def test_far_tails(proposal, edge):
    found = estimate(NORMAL, proposal, mc.Probability(lambda x: x > edge), 50_000)
    assert_near(found, 6.22096e-16 if edge == 8 else NORMAL.sf(edge))
    assert found.error < 0.04 * found.value


def test_only_the_plain_estimate_is_unbiased_on_few_draws():
    trace = mc.ImportanceSampler(NORMAL, stats.norm(1, 1.5)).run(6000, rng=0)
    assert trace.normalized
    parts = zip(*(a.reshape(-1, 1, 4) for a in (trace["x"], trace.log_weights)), strict=True)
    means = [
        [
            mc.Mean().estimate(mc.Trace(x, log_weights=w, dependence="independent", normalized=n))
            for n in (True, False)
        ]
        for x, w in parts
    ]
    plain, divided = stats.ttest_1samp(np.vectorize(float)(means), 0).pvalue
    assert plain > 1e-4 > divided


def test_intervals_cover():
    target, rng = batched(lambda x: 2 * np.log(x) - x, mc.Positive()), np.random.default_rng(0)
    sampler = mc.ImportanceSampler(
        target, mc.InverseCdf(lambda u: -4 * np.log1p(-u), log_density=lambda x: -x / 4)
    ).estimate(mean=mc.Mean(), log_z=mc.LogNormalizer())
    runs = [sampler.run(500, rng=rng).estimates for _ in range(200)]
    for name, truth in (("mean", 3), ("log_z", np.log(2))):
        covered = sum(run[name].interval[0] < truth < run[name].interval[1] for run in runs)
        assert stats.binomtest(covered, 200, 0.95).pvalue > 1e-4


def test_the_kind_of_estimate_can_be_chosen():
    def run(target, **options):
        return mc.ImportanceSampler(target, stats.t(3), **options).run(2000, rng=0)

    unmarked = batched(NORMAL.logpdf, mc.Real())
    assert not run(NORMAL, self_normalize=True).normalized
    assert not run(unmarked).normalized
    assert run(unmarked, self_normalize=False).normalized
    assert run(NORMAL, smooth=True).log_weights.max() <= run(NORMAL).log_weights.max()
    for shift in (-1, 1, 2000):
        with pytest.warns(mc.ConvergenceWarning, match="not both normalised"):
            run(batched(lambda x, s=shift: NORMAL.logpdf(x) + s, mc.Real()), self_normalize=False)


def test_a_proposal_that_leaves_out_part_of_the_target_is_noticed():
    assert "never drawn at x=-" in estimate(NORMAL, stats.expon(), mc.Mean(), 2000).warnings[0]
    assert estimate(NORMAL, stats.expon(), mc.LogNormalizer(), 2000).warnings
    with pytest.warns(mc.ConvergenceWarning, match="never drawn"):
        estimate(NORMAL, stats.expon(), mc.Mean(), 2000, self_normalize=True)
    assert_near(estimate(NORMAL, stats.uniform(-6, 12), mc.Mean(), 2000), 0)


def test_a_proposal_may_reach_outside_the_target():
    assert_near(estimate(stats.binom(9, 0.3), stats.poisson(4), mc.Mean(), 5000), 2.7)
    assert_near(estimate(stats.gamma(3), stats.t(3, 3, 2), mc.Mean(), 5000), 3)


def test_a_fitted_proposal_on_the_banana():
    mean = mc.Mean(lambda x: np.stack([x[:, 0] ** 2, x[:, 1]], axis=1))
    sampler = mc.ImportanceSampler(Banana()).estimate(mean=mean, log_z=mc.LogNormalizer())
    trace = sampler.check(mc.ParetoK()).run(until=mc.StandardError(mean, absolute=0.004), rng=0)
    assert_near(trace.estimates["mean"], [0.405763, 0.385821])
    assert_near(trace.estimates["log_z"], 0.166655)


def test_a_fitted_proposal_weighs_two_modes():
    assert_near(estimate(TwoModes(), None, mc.Probability(lambda x: x[:, 0] < 0), 10_000), 0.3)


def test_a_fitted_proposal_allows_for_the_jacobian():
    prior = {"p": stats.beta(2, 2), "rate": stats.gamma(0.5), "w": stats.dirichlet([1, 2, 3])}
    posterior = mc.Posterior(prior, lambda p: np.log(p["p"]) - p["rate"] + 2000, vectorized=True)
    trace = mc.ImportanceSampler(posterior).run(rng=0)
    assert_near(mc.LogNormalizer().estimate(trace), 2000 - 1.5 * np.log(2))
    assert_near(mc.Mean("p").estimate(trace), 0.6)


def test_bad_input_is_refused():
    with pytest.raises(mc.SamplingError, match="All the weights are zero"):
        mc.ImportanceSampler(stats.uniform(), stats.norm(50)).run(100)
    with pytest.raises(mc.SamplingError, match="All the weights are zero"):
        mc.ImportanceSampler(stats.uniform(), stats.norm(50)).run()
    with pytest.raises(mc.InputError, match="same names and shapes"):
        mc.ImportanceSampler(Banana(), NORMAL)
    with pytest.raises(mc.InputError, match="has no density"):
        mc.ImportanceSampler(NORMAL, mc.InverseCdf(NORMAL.ppf))
    with pytest.raises(mc.InputError, match="continuous density"):
        mc.ImportanceSampler(stats.poisson(3))
    with pytest.raises(mc.InputError, match="batch"):
        mc.ImportanceSampler(batched(lambda x: -(x[0] ** 2)), stats.norm([0, 0])).run(100)
