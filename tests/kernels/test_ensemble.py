import numpy as np
import pytest
from scipy import stats

import mcframe as mc
from mcframe.testing import check_kernel

SKEWED = stats.dirichlet([2, 3, 1, 5])

both = pytest.mark.parametrize("kernel", [mc.Stretch(), mc.DifferentialEvolution()], ids=repr)


def normal(dimension, centre=0.0, scale=1.0):
    return mc.Density(
        lambda x: -0.5 * (((x - centre) / scale) ** 2).sum(axis=1),
        mc.Real(dimension),
        vectorized=True,
    )


@both
def test_the_means_of_a_skewed_correlated_target(kernel):
    target = mc.Density(lambda x: -x.sum(1) - x.prod(1), mc.Positive(2), vectorized=True)
    trace = mc.Sampler(target, kernel, chains=33).run(1500, rng=0)
    for f, answer in (("x[0]", 0.676875), (lambda x: x.prod(1), 0.323125)):
        mean = mc.Mean(f).estimate(trace)
        assert abs(mean.value - answer) < 4 * mean.error < 0.1


@both
def test_a_linear_map_of_the_target_maps_the_draws(kernel):
    start = np.random.default_rng(0).normal(size=(12, 3))
    scale = np.array([2.0**-30, 1, 2.0**30])
    plain, scaled = (
        mc.Sampler(normal(3, scale=s), kernel).burn_in(0).run(50, init=start * s, rng=1)["x"]
        for s in (1.0, scale)
    )
    np.testing.assert_array_equal(scaled, plain * scale)


@both
def test_burn_in_lasts_until_a_far_and_badly_scaled_mode_is_filled(kernel):
    scale = np.logspace(-4, 4, 8)
    trace = mc.Sampler(normal(8, 30 * scale, scale), kernel).run(1, rng=0)
    squares = ((trace.points() / scale - 30) ** 2).ravel()
    assert abs(squares.mean() - 1) < 4 * np.sqrt(2 / squares.size)


@both
def test_the_number_of_chains_suits_the_dimension(kernel):
    assert mc.Sampler(normal(40), kernel).burn_in(0).run(1, rng=0).shape[0] >= 80


@both
@pytest.mark.parametrize(
    ("start", "message"),
    [
        (np.eye(5, 3), "at least 6 chains, not 5"),
        (np.full(3, 0.1), "at one point"),
        (1000.1 + np.outer(np.linspace(0, 1e-3, 20), [1, 2, 3]), "span only 1 of the 3"),
    ],
)
def test_a_degenerate_ensemble_is_refused(kernel, start, message):
    with pytest.raises(mc.InputError, match=f"{type(kernel).__name__}.*{message}"):
        mc.Sampler(normal(3), kernel).run(10, init=start, rng=0)


@both
def test_a_tiny_ball_is_not_degenerate(kernel):
    start = 5 + 1e-10 * np.random.default_rng(0).normal(size=(32, 3))
    squares = mc.Sampler(normal(3), kernel).run(1, init=start, rng=0)["x"] ** 2
    assert abs(squares.mean() - 1) < 4 * np.sqrt(2 / squares.size)


def test_differential_evolution_jumps_between_modes():
    def log_density(x):
        left, right = (-0.5 * ((x - centre) ** 2).sum(axis=1) for centre in (-8, 8))
        return np.logaddexp(np.log(0.3) + left, np.log(0.7) + right)

    target = mc.Density(log_density, mc.Real(2), vectorized=True)
    sampler = mc.Sampler(target, "differential-evolution", chains=64)
    trace = sampler.run(2000, init=stats.norm([0, 0], 8), rng=0)
    share = mc.Probability(lambda x: x[:, 0] < 0).estimate(trace)
    assert abs(share.value - 0.3) < 4 * share.error < 0.1


def test_a_stretch_that_cannot_stretch_is_refused():
    with pytest.raises(mc.InputError, match="above 1"):
        mc.Stretch(scale=1)


@both
def test_it_keeps_detailed_balance(kernel):
    report = check_kernel(kernel, on=SKEWED, rng=0, draws=100_000)
    assert report.passed, report.reason


def test_a_stretch_without_its_jacobian_does_not():
    class Flat(mc.Stretch):
        def _propose(self, rng, x, others):
            return super()._propose(rng, x, others)[0], 0.0

    assert not check_kernel(Flat(), on=SKEWED, rng=0, draws=100_000).passed


def test_an_ensemble_that_fills_all_of_floating_point_is_not_called_converged():
    improper = mc.Density(lambda x: -np.abs(x[:, 0]), mc.Real(2), vectorized=True)
    with pytest.warns(mc.ConvergenceWarning, match="improper"):
        mc.Sampler(improper, mc.DifferentialEvolution()).run(rng=1)
