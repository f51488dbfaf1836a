import numpy as np
import pytest
import scipy.stats
from scipy import special

import mcframe as mc
from tests import hard_targets as hard
from tests.posteriors import SIX, EightSchools, GpPoissonWithGradient, worst_miss

LIMIT = 4.5  # standard errors; one score in 150,000 exceeds it by chance


def density(function, dimension):
    return mc.Density(function, mc.Real(dimension), vectorized=True)


@pytest.mark.parametrize("model", SIX)
def test_real_posteriors_need_no_setting(model):
    model = model()
    trace = mc.Sampler(model).run(until=[mc.Ess(10_000), mc.RHat()], rng=0)
    assert worst_miss(model, trace.points()) < 0.06
    if not isinstance(model, EightSchools):
        assert trace.findings[0].value / trace.evaluations > 0.3


@pytest.mark.parametrize(
    "target",
    [
        hard.Gaussian([1, 1, 1, 1], [1e-4, 1, 1e2, 1e4], 0.99),
        hard.Gaussian([0.3, 5], [1e-8, 1]),
        hard.Gaussian([3e8, 5], [1e8, 1]),
        hard.Gaussian([1e6, -1e4, 3e3], [1, 0.1, 10], 0.9),
        hard.Walled(),
        hard.Banana(),
        hard.TwoModes(),
        hard.Skewed(12),
    ],
    ids=["scales", "tiny", "huge", "far", "walled", "banana", "two modes", "skewed"],
)
def test_awkward_targets_come_out_right(target):
    trace = mc.Sampler(target).run(max_draws=3000, rng=1)
    assert np.abs(hard.scores(target, trace)).max() < LIMIT


def test_heavy_tails_get_their_mass():
    target = density(lambda x: -np.log1p((x - 100) ** 2).sum(axis=1), 2)
    trace = mc.Sampler(target).run(max_draws=3000, rng=2)
    far = mc.Probability(lambda x: np.abs(x - 100) > 30).estimate(trace)
    assert np.all(np.abs(far.value - 2 * scipy.stats.cauchy.sf(30)) < LIMIT * far.error)


@pytest.mark.parametrize(
    ("weights", "centres", "sds"),
    [
        ([0.5, 0.5], [[0], [40]], [1, 1]),
        ([0.5, 0.5], [[0.01, 0.01], [0.03, 0.03]], [0.001, 0.001]),
        ([0.2, 0.3, 0.5], [[-8, 0, 0, 3], [8, 3, 0, 0], [0, -9, 5, 1]], [1, 0.7, 1.3]),
    ],
)
def test_modes_that_no_start_leads_to_are_found(weights, centres, sds):
    centres, sds = np.array(centres), np.array(sds)
    heights = np.log(weights) - centres.shape[1] * np.log(sds)

    def log_density(x):
        squares = ((x[:, None] - centres) ** 2).sum(axis=2) / sds**2
        return np.logaddexp.reduce(heights - squares / 2, axis=1)

    trace = mc.Sampler(density(log_density, centres.shape[1])).run(max_draws=1000, rng=3)
    mean = mc.Mean().estimate(trace)
    assert trace.info["modes"] == len(weights)
    assert np.all(np.abs(mean.value - weights @ centres) < LIMIT * mean.error)


def test_more_modes_than_the_search_can_hold_is_a_warning():
    rastrigin = density(lambda x: (10 * np.cos(2 * np.pi * x) - x**2 / 8).sum(axis=1), 3)
    with pytest.warns(mc.ConvergenceWarning, match="ParallelTempering") as caught:
        mc.Sampler(rastrigin).run(max_draws=200, rng=0)
    assert any("still finding more" in str(each.message) for each in caught)


def test_gradients_are_used_where_they_pay_and_not_elsewhere():
    wide = hard.SkewedWithGradient(60)
    trace = mc.Sampler(wide).run(max_draws=1000, rng=4)
    assert trace.info["kernel"] == "Hamiltonian"
    assert np.abs(hard.scores(wide, trace)).max() < LIMIT
    normal = mc.Density(
        lambda x: -(x**2).sum(axis=1) / 2, mc.Real(3), gradient=np.negative, vectorized=True
    )
    assert "CrankNicolson" in mc.Sampler(normal).run(10, rng=4).info["kernel"]


def test_a_gaussian_process_is_right_with_a_gradient():
    model = GpPoissonWithGradient()
    trace = mc.Sampler(model).burn_in(200).run(300, rng=5)
    assert trace.info["kernel"] == "Hamiltonian"
    assert np.abs(hard.scores(model, trace)).max() < LIMIT


def test_a_poor_fit_brings_in_block_steps_and_a_warning():
    box = density(lambda x: np.where((np.abs(x) < 1).all(axis=1), 0, -np.inf), 15)
    with pytest.warns(mc.ConvergenceWarning, match=r"x\[\d+\]"):
        trace = mc.Sampler(box).burn_in(150).run(max_draws=300, rng=6)
    assert trace.info["kernel"] == "BlockSteps"


@pytest.mark.parametrize(
    "target",
    [
        density(lambda x: np.zeros(len(x)), 1),
        density(lambda x: x[:, 0], 1),
        density(lambda x: -0.5 * x.sum(axis=1) ** 2, 2),
        mc.Density(lambda x: -np.log(x), mc.Positive(), vectorized=True),
    ],
    ids=["flat", "rising", "ridge", "1/x"],
)
def test_an_improper_target_is_a_warning(target):
    with pytest.warns(mc.ConvergenceWarning, match="proper"):
        mc.Sampler(target).burn_in(500).run(max_draws=400, rng=7)


def test_a_factorisation_that_fails_far_away_does_not_end_the_search():
    def log_density(x):
        if np.abs(x).max() > 15:
            raise np.linalg.LinAlgError("not positive definite")
        return -0.5 * (x**2).sum(axis=1)

    assert mc.Sampler(density(log_density, 2)).run(rng=8).findings[0].ok


def test_one_chain_and_one_shared_start_both_work():
    target = hard.Gaussian([3, -2], [1, 10], 0.8)
    for sampler, init in ((mc.Sampler(target, chains=1), None), (mc.Sampler(target), [0, 0])):
        trace = sampler.run(until=mc.Ess(500), init=init, rng=9)
        assert np.abs(hard.scores(target, trace)).max() < LIMIT


def test_annealing_finds_the_global_optimum_in_the_users_coordinates():
    def rastrigin(x):
        z = x - 1.3
        return (10 * np.cos(2 * np.pi * z) - 10 - z**2).sum(axis=1)

    target = mc.Density(rastrigin, mc.Interval(-5.12, 5.12, 3), vectorized=True)
    best = mc.Sampler(target).anneal(mc.GeometricCooling(20, 0.01), 500).maximize(rng=10)
    assert np.allclose(best.point, 1.3, atol=0.02)
    # With the Jacobian of the log, the maximum would be at 3.
    gamma = mc.Sampler(scipy.stats.gamma(3)).anneal(mc.GeometricCooling(1, 1e-6), 200)
    assert gamma.maximize(rng=10).point == pytest.approx(2, abs=1e-3)


def test_a_target_that_is_improper_when_hot_recovers():
    target = density(lambda x: -1.5 * np.log1p(x[:, 0] ** 2 / 2), 1)
    trace = mc.Sampler(target).anneal(mc.GeometricCooling(10, 1), 300).run(max_draws=2000, rng=11)
    tail = mc.Probability(lambda x: x[:, 0] > 3).estimate(trace)
    assert abs(tail.value - scipy.stats.t(2).sf(3)) < LIMIT * tail.error


def test_a_gradient_costs_little_where_the_mass_leans_on_a_wall():
    def half_normals(x):
        return np.where((x > 0).all(axis=1), -np.sum(x**2, axis=1) / 2, -np.inf)

    target = mc.Density(half_normals, mc.Real(3), gradient=np.negative, vectorized=True)
    trace = mc.Sampler(target).run(rng=0)
    mean = mc.Mean().estimate(trace)
    assert np.all(np.abs(mean.value - np.sqrt(2 / np.pi)) < LIMIT * mean.error)
    # HMC takes millions, as it shortens its steps in vain.
    assert trace.evaluations + trace.info["gradients"] < 200_000


def test_with_several_modes_and_a_poor_mixture_hmc_jumps_between_them():
    shapes, centres = np.linspace(0.7, 3, 10), np.outer([0, 14], np.arange(10) == 0)

    def terms(x):
        offsets = np.minimum(x[:, None] - centres, 50)
        return np.log([0.3, 0.7]) + (shapes * offsets - np.exp(offsets)).sum(axis=2), offsets

    def gradient(x):
        logs, offsets = terms(x)
        return np.einsum("nk,nkd->nd", special.softmax(logs, axis=1), shapes - np.exp(offsets))

    target = mc.Density(
        lambda x: special.logsumexp(terms(x)[0], axis=1),
        mc.Real(10),
        gradient=gradient,
        vectorized=True,
    )
    trace = mc.Sampler(target, chains=32).burn_in(100).run(200, rng=0)
    assert trace.info["kernel"] == "Hamiltonian with jumps between modes"
    mean = mc.Mean().estimate(trace)
    truth = special.digamma(shapes) + [0.3, 0.7] @ centres
    assert np.all(np.abs(mean.value - truth) < LIMIT * mean.error)
