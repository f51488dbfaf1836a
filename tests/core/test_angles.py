"""Periodic variables: every kernel and sampler goes round the circle, and so do the summaries."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import i0e, i1e, softmax

import mcframe as mc
from mcframe.kernels.periodic import around_circles

TURN = 2 * np.pi


def assert_near(estimate, truth):
    assert np.all(np.abs(estimate.value - truth) <= 4.5 * estimate.error)


class Peaks(mc.Distribution):
    """Two independent angles, each a mixture of von Mises densities."""

    space = mc.Periodic(0, TURN, 2)
    normalized = True

    def __init__(self, kappa, centres, weights=(1,)):
        self.kappa, self.centres, self.weights = kappa, np.array(centres), np.array(weights)

    def terms(self, x):
        height = np.log(self.weights / (TURN * i0e(self.kappa)))
        return height + self.kappa * (np.cos(x[..., None] - self.centres) - 1)

    def log_density(self, x):
        return np.logaddexp.reduce(self.terms(x), axis=2).sum(axis=1)

    def gradient(self, x):
        slopes = -self.kappa * np.sin(x[..., None] - self.centres)
        return (softmax(self.terms(x), axis=2) * slopes).sum(axis=2)

    def draw(self, rng, n):
        return rng.vonmises(rng.choice(self.centres, (n, 2), p=self.weights), self.kappa) % TURN

    def assert_sampled(self, trace):
        vector = i1e(self.kappa) / i0e(self.kappa) * self.weights @ np.exp(1j * self.centres)
        assert_near(mc.Mean(np.cos).estimate(trace), vector.real)
        assert_near(mc.Mean(np.sin).estimate(trace), vector.imag)


STRADDLING, FLAT = Peaks(50, [0.07]), Peaks(0.3, [0.0])
THREE = Peaks(60, [0.02, 2.2, 4.0], [0.5, 0.2, 0.3])


class Walk(mc.Kernel):
    """A user's kernel that has never heard of angles, and does not tune itself."""

    unconstrained = True

    def step(self, rng, target, state):
        y = state.position + 0.1 * rng.standard_normal(state.position.shape)
        there = target.log_density(y)
        moves = rng.exponential(size=len(y)) > state.log_density - there
        position = np.where(moves[:, None], y, state.position)
        return mc.State(position, np.where(moves, there, state.log_density))


WALK = mc.MetropolisHastings(mc.RandomWalk())
KERNELS = {
    "default": None,
    "walk": WALK,
    "pcn": mc.MetropolisHastings(mc.CrankNicolson()),
    "slice": mc.Slice(),
    "stretch": mc.Stretch(),
    "hmc": mc.Hamiltonian(),
    "nuts": mc.NoUTurn(),
    "gibbs": mc.Gibbs({"x[0]": WALK, "x[1]": WALK}),
    "tempering": mc.ParallelTempering(),
    "user": Walk(),
}


@pytest.mark.parametrize("kernel", KERNELS.values(), ids=KERNELS)
def test_a_peak_across_the_ends_is_sampled_as_one(kernel):
    trace = mc.Sampler(STRADDLING, kernel).burn_in(150).run(200, init=Peaks(1e6, [0]), rng=1)
    assert_near(mc.Mean(lambda x: x > np.pi).estimate(trace), stats.vonmises(50).cdf(-0.07))
    assert_near(mc.Mean().estimate(trace), 0.07)
    # It mixes about as well as the same peak does in the middle of an interval.
    middle = Peaks(50, [np.pi])
    middle.space = mc.Interval(0, TURN, 2)
    easy = mc.Sampler(middle, kernel).burn_in(150).run(200, rng=1)
    assert mc.Ess(mc.Ess().evaluate(easy).value / 3).evaluate(trace).ok


@pytest.mark.parametrize("target", [FLAT, THREE], ids=["flat", "three peaks"])
@pytest.mark.parametrize("name", ["default", "walk", "hmc"])
def test_chains_go_all_the_way_round(target, name):
    trace = mc.Sampler(target, KERNELS[name]).burn_in(100).run(300, rng=2)
    target.assert_sampled(trace)
    assert mc.RHat(1.15).evaluate(trace).ok


def test_a_ridge_that_winds_round_a_torus_is_followed():
    space = mc.Named(a=mc.Periodic(0, TURN), b=mc.Periodic(-180, 180), c=mc.Positive())
    target = mc.Density(
        lambda p: 200 * np.cos(p["a"] + np.radians(p["b"]) - 2) - p["c"], space, vectorized=True
    )
    trace = mc.Sampler(target).run(until=[mc.Ess(1000), mc.RHat(1.02)], rng=3)
    assert_near(mc.Mean(lambda p: np.cos(p["a"][:, None] * [1, 2] - [0, 1])).estimate(trace), 0)


def test_angles_at_their_ends_cost_no_more_than_angles_in_the_middle():
    def cost(space, centre):
        target = mc.Density(lambda x: 50 * np.cos(x - centre).sum(axis=1), space, vectorized=True)
        return mc.Sampler(target).run(rng=4).evaluations

    assert cost(mc.Periodic(0, TURN, 5), 0.0) < 1.3 * cost(mc.Interval(0, TURN, 5), np.pi)


def test_the_hops_keep_the_target_and_the_conformance_kit_takes_a_circle():
    mc.testing.assert_invariant(around_circles(Walk(), THREE), THREE, draws=100_000)
    mc.testing.assert_invariant(Walk(), mc.Periodic(0, 24, 2), draws=20_000)
    assert mc.testing.check_target(THREE, rng=0)


POSTERIOR = mc.Posterior(
    {"phase": stats.uniform([0, 0, 0], TURN), "level": stats.norm()},
    lambda p: 50 * (np.cos(p["phase"] - 0.07) - 1).sum(axis=1),
    vectorized=True,
    periodic=["phase"],
)
SAMPLERS = {
    "smc": lambda: mc.SmcSampler(POSTERIOR),
    "nested": lambda: mc.NestedSampler(POSTERIOR),
    "importance": lambda: mc.ImportanceSampler(POSTERIOR),
    "variational": lambda: mc.ImportanceSampler(POSTERIOR, mc.variational.fit(POSTERIOR, rng=0)),
}


@pytest.mark.parametrize("make", SAMPLERS.values(), ids=SAMPLERS)
def test_weighted_samplers_find_the_angle_and_the_evidence(make):
    trace = make().run(rng=5)
    assert_near(mc.Mean("phase").estimate(trace), 0.07)
    assert_near(mc.LogNormalizer().estimate(trace), 3 * np.log(i0e(50)))
    assert mc.summary(trace)["phase[1]"]["sd"] == pytest.approx(50**-0.5, rel=0.1)


@pytest.mark.parametrize("sampler", [mc.AbcRejection, mc.AbcSmc])
def test_abc_finds_an_angle(sampler):
    def simulate(rng, x):
        seen = rng.vonmises(x[:, 0], 50)
        return np.column_stack([np.cos(seen), np.sin(seen)])

    observed = [np.cos(0.07), np.sin(0.07)]
    abc = sampler(Peaks(1e-9, [0.0]), simulate, observed, tolerance=0.1, vectorized=True)
    assert_near(mc.Mean("x[0]").estimate(abc.run(1000, rng=6)), 0.07)


def test_a_resumed_run_is_the_unbroken_one_and_a_store_knows_its_angles(tmp_path):
    pytest.importorskip("zarr")
    sampler = mc.Sampler(POSTERIOR, WALK).burn_in(60)
    sampler.run(20, rng=7, store=tmp_path)
    sampler.run(50, rng=7, store=tmp_path)
    whole, loaded = sampler.run(50, rng=7), mc.load(tmp_path)
    np.testing.assert_array_equal(loaded["phase"], whole["phase"])
    assert mc.summary(loaded)["phase[0]"]["sd"] < 0.3


@pytest.mark.parametrize(
    ("periodic", "words"), [("level", "spans one period"), (["phi"], "Unknown variable")]
)
def test_only_a_bounded_prior_can_be_periodic(periodic, words):
    with pytest.raises(mc.InputError, match=words):
        mc.Posterior(POSTERIOR.prior, POSTERIOR.log_likelihood, periodic=periodic)


def as_angles(draws, period=TURN, **options):
    return mc.Trace(draws % period, info={"periodic": {"x": (0, period)}}, **options)


@pytest.mark.parametrize("period", [1e-100, 24, 1e100])
def test_a_summary_turns_with_the_angle(period):
    draws = period * np.random.default_rng(8).gamma(3, 0.02, (4, 500))
    middle, across = (mc.summary(as_angles(draws + s * period, period)) for s in (0.5, -0.055))
    assert middle["x"]["mean"] == pytest.approx(stats.circmean(draws, period) + period / 2)
    for column, value in middle["x"].items():
        shift = 0.555 * period if column == "mean" or "%" in column else 0
        assert across["x"][column] + shift == pytest.approx(value, rel=1e-3, abs=0)


def test_diagnostics_pass_angles_that_agree_and_fail_those_that_do_not():
    rng = np.random.default_rng(9)
    checks = mc.RHat(), mc.Ess(2000), mc.Ess(2000, kind="tail"), mc.Geweke(), mc.Agreement()
    for kappa in (50, 0):
        trace = as_angles(rng.vonmises(0, kappa, (8, 500)))
        assert all(each.evaluate(trace).ok for each in checks)
        assert not mc.summary(trace).warnings
        assert bool(mc.Mean().estimate(trace).warnings) == (kappa == 0)
    apart = as_angles(rng.vonmises([[0]] * 7 + [[np.pi]], 50, (8, 500)))
    assert not mc.RHat().evaluate(apart).ok


@pytest.mark.parametrize("estimator", [mc.Mean(), mc.Quantile("x", 0.1)], ids=["mean", "quantile"])
def test_the_error_bars_of_a_wide_angle_are_its_true_spread(estimator):
    count = 300
    draws = np.random.default_rng(10).vonmises(np.pi, 0.4, (1, 2000, count))
    estimate = estimator.estimate(as_angles(draws, dependence="independent"))
    ratio = estimate.value.std() / np.sqrt(np.mean(estimate.error**2))
    assert abs(ratio - 1) < 4 / np.sqrt(2 * count)
