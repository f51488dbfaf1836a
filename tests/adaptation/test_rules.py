"""Each rule of tuning, alone, on draws whose right tuning is known."""

import numpy as np
import pytest
from scipy import stats

import mcframe as mc
from mcframe.adaptation.adapter import parameters_of
from mcframe.adaptation.step_size import leapfrog_factor, walk_factor
from mcframe.evaluation.views import as_view

SD = np.array([0.5, 1, 4.0])
CORRELATION = 0.9 ** np.abs(np.subtract.outer(range(3), range(3)))
COVARIANCE = CORRELATION * np.outer(SD, SD)


def gaussian(covariance):
    precision = np.linalg.inv(covariance)
    return mc.Density(
        lambda x: -0.5 * np.vecdot(x @ precision, x),
        mc.Real(len(precision)),
        gradient=lambda x: -x @ precision,
        vectorized=True,
    )


def exact_window(covariance, steps=40, elapsed=100, final=False, **stats):
    x = np.random.default_rng(0).multivariate_normal([0] * len(covariance), covariance, (64, steps))
    levels = gaussian(covariance).log_density(x)
    stats = {name: np.full(levels.shape, value) for name, value in stats.items()}
    return mc.Window(x, {"log_density": levels, **stats}, final=final, elapsed=elapsed)


def applied(adapter, kernel, covariance, window):
    view, rng = as_view(gaussian(covariance)), np.random.default_rng(1)
    return adapter.adapt(rng, view, mc.Tuning(kernel=kernel), window)


def run(kernel, adapters, target, steps=200, search=0):
    schedule = mc.BurnInSchedule(shortest=steps, longest=steps)
    staged = mc.Staged([mc.Stage(kernel, adapters, schedule=schedule)], chains=64, search=search)
    return mc.Sampler(target, staged).run(100, rng=0)


@pytest.mark.parametrize("step", [0.4, 0.8, 1.2])
def test_the_factor_on_a_walk_inverts_the_gaussian_acceptance_rate(step):
    accepted = np.full(10**6, 2 * stats.norm.cdf(-step))
    assert 2 * stats.norm.cdf(-step * walk_factor(accepted, 0.234)) == pytest.approx(0.234, 1e-4)


def test_a_leapfrog_step_shrinks_by_the_whole_factor_and_grows_by_its_root():
    def factor(step):
        return leapfrog_factor(np.full((8, 50), 2 * stats.norm.cdf(-(step**2))), 0.8)

    best = np.sqrt(-stats.norm.ppf(0.4))
    assert factor(2 * best) == pytest.approx(1 / 2)
    assert factor(best / 4) == pytest.approx(2)


@pytest.mark.parametrize("acceptance", [0.65, 0.9])
def test_the_step_size_reaches_the_acceptance_rate_that_is_asked_for(acceptance):
    target = gaussian(1e-4 * np.eye(30))
    trace = run(mc.Langevin(), [mc.StepSize(acceptance=acceptance)], target)
    # The last window has 64 × 40 trajectories, and the run 64 × 100, each with an sd under 0.4.
    assert trace.stats["acceptance_rate"].mean() == pytest.approx(acceptance, abs=4.5 * 0.0094)


def test_divergences_of_settled_chains_raise_the_goal():
    window = exact_window(np.eye(2), acceptance_rate=0.8, diverging=False)
    calm = applied(mc.StepSize(), mc.NoUTurn(), np.eye(2), window)
    window = exact_window(np.eye(2), acceptance_rate=0.8, diverging=True)
    wary = applied(mc.StepSize(), mc.NoUTurn(), np.eye(2), window)
    assert (calm.memory["acceptance"], wary.memory["acceptance"]) == (0.8, 0.9)
    assert wary.unsettled


def test_the_mass_matrix_is_the_covariance_of_a_gaussian():
    tuning = applied(mc.MassMatrix(), mc.Hamiltonian(), COVARIANCE, exact_window(COVARIANCE))
    root = parameters_of(tuning.kernel).mass.stretch(np.eye(3))
    # A stretch of under 1.2 is left alone.
    assert (
        np.abs(np.log(np.linalg.eigvals(np.linalg.solve(COVARIANCE, root.T @ root)))).max() < 0.37
    )
    tuning = applied(mc.MassMatrix(most_axes=0), mc.NoUTurn(), COVARIANCE, exact_window(COVARIANCE))
    assert parameters_of(tuning.kernel).mass.form == "diagonal"


@pytest.mark.parametrize("adapter", [mc.MassMatrix(), mc.LearnedCoordinates(every_window=True)])
def test_the_last_window_changes_no_map(adapter):
    tuning = applied(adapter, mc.Hamiltonian(), COVARIANCE, exact_window(COVARIANCE, final=True))
    assert (parameters_of(tuning.kernel), tuning.transform.layers) == (None, ())


@pytest.mark.parametrize("turn", [1.0, 1.5])
def test_a_trajectory_turns_the_widest_direction_by_the_angle_asked_for(turn):
    window = exact_window(COVARIANCE, n_steps=3)
    tuning = applied(mc.TrajectoryLength(turn=turn), mc.Hamiltonian(), COVARIANCE, window)
    widest = np.sqrt(np.linalg.eigvalsh(COVARIANCE)[-1])
    # It is an sd of 640 draws.
    assert parameters_of(tuning.kernel).length == pytest.approx(turn * widest, 4.5 / np.sqrt(1280))


def test_trajectories_are_cut_short_only_while_burn_in_goes_on():
    rule, kernel = mc.TrajectoryLength(), mc.NoUTurn()
    early = applied(rule, kernel, COVARIANCE, exact_window(COVARIANCE, elapsed=20, n_steps=3))
    last = applied(rule, kernel, COVARIANCE, exact_window(COVARIANCE, final=True, n_steps=3))
    assert parameters_of(early.provisional).most_steps == 40
    assert parameters_of(early.kernel).most_steps is None
    assert last.provisional is None


def test_learned_coordinates_whiten_a_gaussian_and_begin_the_kernel_again():
    window = exact_window(COVARIANCE)
    tuning = applied(mc.LearnedCoordinates(), mc.Slice(), COVARIANCE, window)
    root = tuning.transform.forward(np.eye(3))[0] - tuning.transform.forward(np.zeros((1, 3)))[0]
    assert (
        np.abs(np.log(np.linalg.eigvals(np.linalg.solve(COVARIANCE, root.T @ root)))).max() < 0.37
    )
    assert tuning.since == window.elapsed


def test_a_mixture_is_fitted_to_the_draws_and_then_gets_most_of_the_steps():
    pcn = mc.MetropolisHastings(mc.CrankNicolson())
    fitted = run(pcn, [mc.MixtureFit()], gaussian(COVARIANCE))
    fit = parameters_of(fitted.kernel).fit
    white = fit.whiten(fitted.points())[0]
    assert np.abs(np.corrcoef(white.T) - np.eye(3)).max() < 0.3  # where the draws' is 0.9
    assert fitted.info["independent_share"] == 0.1
    tuned = run(pcn, [mc.MixtureFit(), mc.MoveShares()], gaussian(COVARIANCE), search=1)
    assert tuned.info["independent_share"] == pytest.approx(0.95)


def test_a_mixture_has_settled_once_the_chains_have_had_enough_effective_draws():
    adapters = [mc.MixtureFit(), mc.MoveShares()]
    pcn = mc.MetropolisHastings(mc.CrankNicolson())
    kernel = run(pcn, adapters, gaussian(COVARIANCE), search=1).kernel
    window = exact_window(COVARIANCE, elapsed=40)
    done = applied(mc.MixtureSettling(if_close=20), kernel, COVARIANCE, window)
    not_yet = applied(mc.MixtureSettling(if_close=80), kernel, COVARIANCE, window)
    assert (done.unsettled, done.provisional, not_yet.unsettled) == (False, None, True)
    wider, own = (parameters_of(each).fit.roots[0] for each in (not_yet.provisional, kernel))
    assert abs(np.linalg.det(wider)) > abs(np.linalg.det(own))


def test_block_fit_keeps_a_curved_pair_together_and_parts_the_rest():
    x = np.random.default_rng(0).standard_normal((64, 40, 20))
    x[..., 13] = x[..., 4] ** 2 + x[..., 13] / 2

    def log_density(x):
        residual = 2 * (x[..., 13] - x[..., 4] ** 2)
        return -(np.vecdot(x, x) - x[..., 13] ** 2 + residual**2) / 2

    view = as_view(mc.Density(log_density, mc.Real(20), vectorized=True))
    window = mc.Window(x, {"log_density": log_density(x)}, elapsed=40)
    tuning = mc.Tuning(kernel=mc.BlockSteps())
    blocks = parameters_of(
        mc.BlockFit().adapt(np.random.default_rng(1), view, tuning, window).kernel
    )
    pair, *rest = blocks.parts
    assert list(pair.columns) == [4, 13]
    assert pair.moves.fit.size > 1
    assert [len(each.columns) for each in rest] == [6, 6, 6]
    assert min(each.moves.rate for each in rest) > 0.7


def test_a_walk_takes_the_shape_of_the_target_and_the_rate_that_is_asked_for():
    walk = mc.MetropolisHastings(mc.RandomWalk())
    trace = run(walk, [mc.WalkCovariance(acceptance=0.4)], gaussian(COVARIANCE), 1000)
    factor = parameters_of(trace.kernel).factor
    assert np.linalg.cond(np.linalg.solve(np.linalg.cholesky(COVARIANCE), factor)) < 1.3
    assert trace.stats["accepted"].mean() == pytest.approx(0.4, abs=4.5 * 0.008)


def test_slice_widths_follow_the_scales():
    trace = run(mc.Slice(), [mc.SliceWidths(turned_up_to=0)], gaussian(np.diag(SD**2)), 100)
    # The mean jump along a normal's slice is 1.06 sd, and its median over 64 chains is measured.
    np.testing.assert_allclose(trace.info["widths"], 4 * 1.06 * SD, rtol=4.5 * 0.035)


@pytest.mark.parametrize(
    ("change", "unsettled"),
    [
        (lambda x, t: x, False),
        (lambda x, t: x + 5 * t, True),
        (lambda x, t: x * (1 + 5 * t), True),
        (lambda x, t: x + 50 * (np.arange(64) == 0)[:, None, None], True),
    ],
    ids=["settled", "drifting", "spreading", "a straggler"],
)
def test_equilibrium_is_told_from_its_absence(change, unsettled):
    x = change(exact_window(np.eye(2)).position, np.linspace(0, 1, 40)[:, None])
    window = mc.Window(x, {"log_density": -np.vecdot(x, x) / 2}, elapsed=100)
    assert applied(mc.Equilibrium(), mc.Slice(), np.eye(2), window).unsettled == unsettled


def test_the_schedule_prolongs_an_unsettled_stage_within_its_limits():
    schedule = mc.BurnInSchedule(shortest=100, longest=500, settling=10, chains=8, evaluations=1e6)
    calm = mc.Tuning(kernel=mc.Slice(), since=1000)
    unsettled = calm.changed(unsettled=True)
    assert [schedule.end(unsettled, age, 8) for age in (10, 100, 400)] == [1100, 1210, 1500]
    assert schedule.end(calm, 90, 8) == schedule.end(unsettled.changed(evaluations=10**6), 90, 8)
    assert schedule.end(calm, 90, 2) == 1400
    assert [schedule.window(age, 8) for age in (0, 30, 390)] == [10, 10, 100]


def test_a_rule_refuses_a_kernel_that_it_is_not_for():
    with pytest.raises(mc.InputError, match="StepSize cannot tune Slice"):
        run(mc.Slice(), [mc.StepSize()], gaussian(COVARIANCE))
