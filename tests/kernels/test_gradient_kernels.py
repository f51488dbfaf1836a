import numpy as np
import pytest
from scipy import stats

import mcframe as mc
from mcframe.adaptation.adapter import with_parameters
from mcframe.kernels.hmc.leapfrog import Dynamics
from mcframe.transforms.linear import Linear
from tests import hard_targets as hard


class GammaWithGradient(mc.Distribution):
    space = mc.Positive()

    def draw(self, rng, n):
        return rng.gamma(2, size=n)

    def log_density(self, x):
        return np.log(x) - x

    def gradient(self, x):
        return 1 / x - 1


class Correlated(hard.Gaussian):
    def gradient(self, x):
        lags = np.abs(np.subtract.outer(*[np.arange(len(self.mean))] * 2))
        return -((x - self.mean) / self.sd) @ np.linalg.inv(self.correlation**lags) / self.sd


@pytest.mark.parametrize("kernel", [mc.Hamiltonian(), mc.Langevin()], ids=type)
@pytest.mark.parametrize(
    ("target", "metric"),
    [
        (hard.SkewedWithGradient(8), "diagonal"),
        (Correlated([50, 0, 1], [1e-3, 1, 1e3], 0.995), "dense"),
    ],
)
def test_tuning_finds_the_metric_and_the_answer(kernel, target, metric):
    trace = mc.Sampler(target, kernel).run(until=mc.Ess(2000), max_draws=1500, rng=0)
    assert trace.info["metric"] == metric
    assert trace.stats["acceptance_rate"].mean() > kernel.acceptance - 0.1
    assert np.abs(hard.scores(target, trace)).max() < 4.5


def test_a_given_step_size_and_length_are_left_alone():
    """On a flat density, a trajectory moves by the step size times its steps times a momentum."""
    flat = mc.Density(lambda x: 0 * x[:, 0], mc.Real(2), gradient=np.zeros_like, vectorized=True)
    trace = mc.Sampler(flat, mc.Hamiltonian(step_size=0.4, steps=5)).burn_in(50).run(200, rng=1)
    steps = trace.stats["n_steps"][0]
    assert abs(steps.mean() - 5) < 4.5 * steps.std() / np.sqrt(len(steps))
    moves = np.diff(trace["x"], axis=1) / steps[1:, None]
    assert moves.std() == pytest.approx(0.4, rel=4.5 / np.sqrt(2 * moves.size))
    assert trace.info["step_size"] == 0.4


def test_divergences_are_counted_and_a_converging_run_warns_of_them():
    sampler = mc.Sampler(hard.FunnelWithGradient(), mc.Hamiltonian(step_size=0.6, steps=5)).burn_in(
        50
    )
    with pytest.warns(mc.ConvergenceWarning, match="diverged.*non-centred"):
        trace = sampler.run(until=mc.Ess(10), rng=2)
    finding = mc.Divergences().evaluate(trace)
    assert finding.status == "fail"
    assert finding.value == trace.stats["diverging"].sum()
    assert mc.Divergences(finding.value).evaluate(trace).ok
    assert mc.Divergences().evaluate(mc.Trace(trace["x"])).status == "undefined"


@pytest.mark.parametrize("kernel", ["hamiltonian", "langevin"])
def test_a_target_with_no_gradient_is_refused(kernel):
    with pytest.raises(mc.InputError, match="needs the target's gradient"):
        mc.Sampler(hard.Banana(), kernel, autodiff=False).run(10)


@pytest.mark.parametrize("options", [{"step_size": 0}, {"steps": 0}, {"acceptance": 1.0}])
def test_bad_options_are_refused(options):
    with pytest.raises(mc.InputError, match=next(iter(options))):
        mc.Hamiltonian(**options)


def test_trajectories_that_are_tried_again_keep_detailed_balance():
    """A long step on the log of a gamma often meets its wall."""
    dynamics = Dynamics(1.6, Linear.identity(1), length=4, retries=True)
    kernel = with_parameters(mc.Hamiltonian(step_size=1.6, steps=3), dynamics)
    report = mc.testing.check_kernel(kernel, on=GammaWithGradient(), rng=0, draws=200_000)
    assert report.passed, report.reason
    trace = mc.Sampler(GammaWithGradient(), kernel).burn_in(0).run(100, rng=1)
    assert (trace.stats["retried"] & trace.stats["accepted"]).mean() > 0.01


def with_standard_steps(dimension):
    dynamics = Dynamics(0.7, Linear.identity(dimension), retries=True, standard=True)
    return with_parameters(mc.Hamiltonian(), dynamics)


def test_standard_steps_are_exact_for_a_standard_normal_of_any_dimension():
    kernel, rng = with_standard_steps(2000), np.random.default_rng(0)
    normal = mc.Density(
        lambda x: -np.vecdot(x, x) / 2, mc.Real(2000), gradient=np.negative, vectorized=True
    )
    state = kernel.start(rng, normal, rng.normal(size=(8, 2000)))
    for _ in range(5):
        state = kernel.step(rng, normal, state)
        np.testing.assert_allclose(state.stats["acceptance_rate"], 1, 1e-9)


def test_standard_steps_keep_a_target_that_is_far_from_normal():
    kernel, rng, n = with_standard_steps(1), np.random.default_rng(0), 100_000
    log_gamma = mc.Density(
        lambda x: (2 * x - np.exp(x))[:, 0],
        mc.Real(1),
        gradient=lambda x: 2 - np.exp(x),
        vectorized=True,
    )
    state = kernel.start(rng, log_gamma, np.log(rng.gamma(2, size=(n, 1))))
    with np.errstate(all="ignore"):
        for _ in range(10):
            state = kernel.step(rng, log_gamma, state)
    assert stats.kstest(np.exp(state.position[:, 0]), stats.gamma(2).cdf).pvalue > 1e-5


def test_the_default_needs_no_more_steps_in_many_dimensions():
    normal = mc.Density(
        lambda x: -np.vecdot(x, x) / 2, mc.Real(400), gradient=np.negative, vectorized=True
    )
    trace = mc.Sampler(normal, chains=16).run(20, rng=0)
    assert trace.info["leapfrog_steps"] < 3
    assert trace.stats["accepted"].mean() > 0.95
