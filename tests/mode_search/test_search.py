"""The search itself: what it finds, what it costs, and where it does not go."""

import numpy as np
import pytest
from scipy import stats

import mcframe as mc
from mcframe.evaluation.evaluator import Evaluator
from mcframe.evaluation.mapped_view import unconstrained
from mcframe.evaluation.views import TargetView
from mcframe.mode_search import revise, search_modes
from tests import hard_targets as hard
from tests import science


def density(function, dimension):
    return mc.Density(function, mc.Real(dimension), vectorized=True)


def searched(target, init=None, seed=0, **options):
    rng, evaluator = np.random.default_rng(seed), Evaluator(target)
    view = unconstrained(TargetView(evaluator))
    evaluator.tally.anchored = init is not None
    starts = view.initial(rng, 64) if init is None else init * rng.normal(1, 1e-3, (32, len(init)))
    search = search_modes(rng, view, starts[view.log_density(starts) > -np.inf], **options)
    return search, view


def posterior_of(problem):
    return mc.Posterior(problem.prior, problem.named_log_likelihood, vectorized=True)


def test_one_smooth_peak_is_cheap_and_its_gaussian_exact():
    search, _ = searched(hard.Gaussian(np.arange(6), 2, 0.9), effort=0.25)
    (mode,) = search.modes
    lags = np.abs(np.subtract.outer(range(6), range(6)))
    assert mode.centre == pytest.approx(np.arange(6), abs=1e-6)
    assert mode.factor @ mode.factor.T == pytest.approx(4 * 0.9**lags, rel=1e-5)
    assert search.evaluations < 600
    assert search.info()["search"] == "settled"


@pytest.mark.parametrize("unit", [1e-100, 1, 2e30, 1e100])
@pytest.mark.parametrize("constant", [0, -1e8])
@pytest.mark.parametrize("has_init", [False, True])
def test_neither_a_unit_nor_a_constant_matters(unit, constant, has_init):
    gaussian = hard.Gaussian([unit, 2], [0.05 * unit, 0.1], 0.8)
    target = density(lambda x: gaussian.log_density(x) + constant, 2)
    search, _ = searched(target, np.array([1.1 * unit, 2]) if has_init else None)
    (mode,) = search.modes
    assert (mode.centre - gaussian.mean) / gaussian.sd == pytest.approx([0, 0], abs=0.01)
    assert np.linalg.norm(mode.factor / gaussian.sd[:, None], axis=1) == pytest.approx(1, rel=0.01)
    assert search.evaluations < 2500


@pytest.mark.parametrize("funnel", [hard.Funnel(), hard.FunnelWithGradient()])
def test_a_neck_is_noticed_and_the_chains_start_above_it(funnel):
    search, view = searched(funnel)
    assert not search.has_top
    assert search.info()["search"] == "no top"
    assert not search.warnings()
    assert np.abs(search.scatter(np.random.default_rng(1), view, 32)[:, 0]).max() < 2 * 3
    assert search.evaluations < 4000


def test_thousands_of_dimensions_need_no_matrix():
    target = hard.SkewedWithGradient(2000)
    search, _ = searched(target)
    (mode,) = search.modes
    assert mode.root.shape == (2000,)
    assert mode.peak / target.scales == pytest.approx(np.log(target.shapes), abs=0.5)
    assert search.info()["search"] == "settled"
    assert search.evaluations < 20 * 2000  # One Hessian would take 2000, and there are 33 climbs.


@pytest.mark.parametrize(
    ("name", "modes"), [("eggbox2", 18), ("loggamma10", 4), ("mixture10", 4), ("spike10", 2)]
)
def test_every_mode_is_found_with_its_mass(name, modes):
    problem = science.PROBLEMS[name]()
    search, _ = searched(posterior_of(problem))
    masses = [mode.log_mass for mode in search.modes]
    assert len(masses) == modes
    assert np.logaddexp.reduce(masses) == pytest.approx(problem.log_evidence, abs=0.5)
    assert search.settled


def test_narrow_modes_among_wide_ones_are_found():
    centres = np.random.default_rng(0).uniform(-6, 6, (5, 4))
    problem = science.round_gaussians("unequal", 10, [1] * 5, centres, [0.3, 0.4, 0.5, 0.7, 1])
    assert len(searched(posterior_of(problem))[0].modes) == 5


@pytest.mark.parametrize("impossible", [-np.inf, -1e100])
def test_the_far_wall_is_looked_at_when_there_is_mass_at_the_near_one(impossible):
    def angle(x):
        inside = (x[:, 0] > 0) & (x[:, 0] < 2 * np.pi)
        return np.where(inside, 5000 * np.cos(x[:, 0] - 0.007) - x[:, 1] ** 2, impossible)

    search, _ = searched(density(angle, 2), np.array([0.01, 1]))
    assert sorted(mode.peak[0] for mode in search.modes) == pytest.approx([0, 2 * np.pi], abs=0.02)


def test_with_init_no_absurd_point_is_asked_for():
    asked, centre = [], np.log([1.2, 0.3])

    def log_rates(x):
        asked.append(np.abs(x).max())
        return -0.5 * (((x - centre) / 0.2) ** 2).sum(axis=1)

    searched(density(log_rates, 2), centre)
    assert np.exp(max(asked)) < 1e3


def test_a_search_that_is_still_finding_peaks_says_so():
    rough = density(lambda x: (10 * np.cos(2 * np.pi * x) - x**2 / 50).sum(axis=1), 4)
    search, _ = searched(rough, budget=20_000)
    assert search.unseen > 0.1
    assert "still finding more" in search.warnings()[0]
    assert search.evaluations < 40_000


def test_a_runs_points_are_followed_up_only_if_they_show_missed_mass():
    def needle(x):
        return np.logaddexp(-(x**2).sum(axis=1) / 2, 30 - ((x - 3) ** 2).sum(axis=1) / 2e-6)

    rng, (search, view) = np.random.default_rng(1), searched(density(needle, 3))
    x = stats.norm.rvs(size=(1000, 3), random_state=rng)
    assert len(search.modes) == 1
    assert revise(rng, view, search, x, needle(x)) is search
    x[500] = 3.002
    assert revise(rng, view, search, x, needle(x)).modes[0].peak == pytest.approx([3, 3, 3])
