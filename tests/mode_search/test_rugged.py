"""Whole runs on posteriors with many peaks, or cut in two by a bound."""

import numpy as np
import pytest
from scipy import stats

import mcframe as mc
from mcframe.adaptation import staged
from mcframe.evaluation.mapped_view import unconstrained
from mcframe.evaluation.views import as_view
from mcframe.mode_search import search_modes
from mcframe.samplers.independent import fitted_proposal
from mcframe.samplers.smc import engine
from tests.targets.test_derived_values import PRIOR, assert_belong, plain, with_blobs

# Twenty sparse velocities of a circular orbit. The period has many aliases, but the peak at 3.52
# holds over 99.9% of the mass. With the amplitudes integrated out, log Z is -21.70 on a grid.
_rng = np.random.default_rng(3)
TIMES = np.sort(_rng.choice(400, 20, replace=False) + _rng.normal(0, 0.03, 20)) - 200
SPEEDS = 10 * np.sin(2 * np.pi * TIMES / 3.52 + 1) + 2 * _rng.normal(size=20)


def orbit(period, a):
    phase = 2 * np.pi * TIMES / period[:, None]
    return -((SPEEDS - a[:, :1] * np.sin(phase) - a[:, 1:] * np.cos(phase)) ** 2).sum(axis=1) / 8


ORBIT = mc.Posterior(
    {"period": stats.uniform(1.5, 98.5), "a": stats.norm([0, 0], 20)},
    lambda p: orbit(p["period"], p["a"]),
    vectorized=True,
)


def assert_near(estimate, answer):
    assert abs(estimate.value - answer) < 4 * estimate.error + 0.005 < 0.5


@pytest.mark.parametrize("seed", range(3))
def test_the_period_is_found_among_its_aliases(seed):
    trace = mc.Sampler(ORBIT).run(rng=seed)
    assert trace["period"].mean() == pytest.approx(3.52, abs=0.01)
    assert trace.info["search_peaks"] > 16


def test_it_is_found_between_walls_too():
    def log_density(x):
        inside = (x[:, 0] > 1.5) & (x[:, 0] < 100)
        prior = -(x[:, 1:] ** 2).sum(axis=1) / 800
        return np.where(inside, orbit(x[:, 0], x[:, 1:]) + prior, -np.inf)

    trace = mc.Sampler(mc.Density(log_density, mc.Real(3), vectorized=True)).run(rng=2)
    assert trace["x"][..., 0].mean() == pytest.approx(3.52, abs=0.01)


def test_the_orbits_evidence():
    assert_near(mc.SmcSampler(ORBIT).run(4000, rng=1).estimates["log_evidence"], -21.70)
    assert_near(mc.LogNormalizer().estimate(mc.ImportanceSampler(ORBIT).run(4000, rng=1)), -21.70)


def test_an_angle_in_a_box_keeps_the_mass_on_both_sides_of_zero():
    def log_density(x):
        inside = (x[:, 0] > 0) & (x[:, 0] < 2 * np.pi)
        rest = ((x[:, 1:] - 1) ** 2).sum(axis=1)
        return np.where(inside, 50 * np.cos(x[:, 0] - 0.07) - 50 * rest, -np.inf)

    trace = mc.Sampler(mc.Density(log_density, mc.Real(3), vectorized=True)).run(rng=1)
    below = mc.Probability(lambda x: x[:, 0] > np.pi).estimate(trace)
    assert_near(below, stats.vonmises(50).cdf(-0.07))


def spiked(x):
    """Under a standard normal prior: 1, and a spike whose part of the evidence is 20."""
    spike = stats.norm.logpdf(x, 0.8, 0.03) - stats.norm.logpdf(x)
    return np.logaddexp(0, np.log(20) + spike.sum(axis=1))


@pytest.mark.parametrize(
    ("sampler", "module"),
    [(mc.Sampler, staged), (mc.SmcSampler, engine), (mc.ImportanceSampler, fitted_proposal)],
)
def test_a_run_that_meets_a_missed_mode_goes_back_to_tuning(sampler, module, monkeypatch):
    prior = stats.norm(np.zeros(2))

    def blind(rng, view, starts, **options):
        flat = mc.Posterior(prior, lambda x: np.zeros(len(x)), vectorized=True)
        return search_modes(rng, unconstrained(as_view(flat)), starts, **options)

    monkeypatch.setattr(module, "search_modes", blind)
    run = sampler(mc.Posterior(prior, spiked, vectorized=True))
    trace = (run.burn_in(200) if sampler is mc.Sampler else run).run(rng=1)
    assert trace.info["modes"] == 2
    assert_near(mc.Mean("x[0]").estimate(trace), 0.8 * 20 / 21)


def test_a_chain_that_ends_in_a_higher_mode_is_reported():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(64, 500))
    levels = -(x**2) / 2
    assert mc.diagnose(mc.Trace(x, stats={"log_density": levels})).ok
    x[7, -10:], levels[7, -10:] = 2.5, 40
    (failed,) = (
        each for each in mc.diagnose(mc.Trace(x, stats={"log_density": levels})) if not each.ok
    )
    assert "Chain 7" in failed.message


def test_smc_warns_when_a_kernel_never_reaches_a_known_mode():
    def narrow(x):
        off_centre = ((x - 8 * np.eye(6)[0]) ** 2).sum(axis=1)
        return np.logaddexp(-(x**2).sum(axis=1) / 2, 12 - off_centre / (2 * 0.3**2))

    posterior = mc.Posterior(stats.norm(np.zeros(6), 4), narrow, vectorized=True)
    kernel = mc.MetropolisHastings(mc.RandomWalk(1.0))
    heard = []
    for seed in range(4):
        # A replicate that gets there by luck outweighs the rest, which has a warning of its own.
        with pytest.warns(mc.ConvergenceWarning) as caught:
            mc.SmcSampler(posterior, kernel, steps=3).run(2000, rng=seed)
        heard += [str(each.message) for each in caught]
    assert any("did not reach" in each for each in heard)


@pytest.mark.parametrize(
    "sampler",
    [
        mc.ImportanceSampler,
        mc.SmcSampler,
        lambda target: mc.SmcSampler(target, mc.Slice(), steps=1),
    ],
)
def test_derived_values_come_with_their_draws_at_no_cost(sampler):
    with_them, without = (
        sampler(mc.Posterior(PRIOR, function, vectorized=True)).run(1000, rng=1)
        for function in (with_blobs, plain)
    )
    assert_belong(with_them)
    assert with_them.evaluations == without.evaluations


@pytest.mark.parametrize("sampler", [mc.ImportanceSampler, mc.SmcSampler])
def test_a_peak_across_an_angles_ends_is_one_mode(sampler):
    prior = {"angle": stats.uniform(0, 2 * np.pi)}
    posterior = mc.Posterior(
        prior, lambda p: stats.vonmises(50).logpdf(p["angle"]), vectorized=True, periodic=["angle"]
    )
    trace = sampler(posterior).run(2000, rng=1)
    assert trace.info["modes"] == 1
    assert_near(mc.LogNormalizer().estimate(trace), -np.log(2 * np.pi))
