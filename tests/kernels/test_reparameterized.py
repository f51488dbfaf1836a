"""Centred hierarchical models, with answers by quadrature over their scales."""

import numpy as np
import pytest
from scipy import stats

import mcframe as mc
from mcframe.testing import check_kernel
from tests import hard_targets as hard
from tests import hierarchical
from tests.chains import assert_near
from tests.posteriors import GpPoisson, worst_miss


class Effects(mc.Target):
    """y = Σ Zₖ bₖ + noise, with bₖ ~ N(0, τₖ²) and half-normal τₖ. The noise has sd 1."""

    def __init__(self, designs, scales, scale_space=None):
        rng = np.random.default_rng(0)
        self.design = np.hstack(designs)
        self.group = np.repeat(np.arange(len(designs)), [each.shape[1] for each in designs])
        effects = np.array(scales)[self.group] * rng.normal(size=len(self.group))
        self.y = self.design @ effects + rng.normal(size=len(self.design))
        self.space = mc.Named(
            tau=scale_space or mc.Positive(len(designs)), b=mc.Real(len(self.group))
        )

    def log_density(self, p):
        sd = p["tau"][:, self.group]
        prior = (
            -(np.log(sd) + 0.5 * (p["b"] / sd) ** 2).sum(axis=1) - (p["tau"] ** 2).sum(axis=1) / 2
        )
        return prior - 0.5 * ((self.y - p["b"] @ self.design.T) ** 2).sum(axis=1)

    def log_tau(self):
        """The first two moments of each log τ, with the effects integrated out."""
        k = self.group.max() + 1
        grid = np.stack(np.meshgrid(*[np.arange(-12, 1.6, 0.25)] * k), axis=-1).reshape(-1, k)
        sd = np.exp(grid)[:, self.group]
        inner = (
            np.eye(len(self.group)) + sd[:, None] * (self.design.T @ self.design) * sd[..., None]
        )
        fitted = sd * (self.y @ self.design)
        squares = np.vecdot(fitted, np.linalg.solve(inner, fitted[..., None])[..., 0])
        log_p = (squares - np.linalg.slogdet(inner)[1]) / 2 + (grid - np.exp(2 * grid) / 2).sum(1)
        weights = np.exp(log_p - log_p.max())
        return np.average(np.hstack([grid, grid**2]), axis=0, weights=weights)


class EffectsWithGradient(Effects):
    def gradient(self, p):
        sd = p["tau"][:, self.group]
        by_sd = ((p["b"] / sd) ** 2 - 1) / sd
        return {
            "tau": by_sd @ np.eye(self.group.max() + 1)[self.group] - p["tau"],
            "b": (self.y - p["b"] @ self.design.T) @ self.design - p["b"] / sd**2,
        }


def moments_of_log_tau(trace):
    return mc.Mean(lambda p: np.hstack([np.log(p["tau"]), np.log(p["tau"]) ** 2])).estimate(trace)


GROUPS = [np.eye(8).repeat(3, axis=0)]
CROSSED = [np.eye(6).repeat(9, axis=0), np.tile(np.eye(9), (6, 1))]
RANDOM_WALK = [np.tri(20)]


@pytest.mark.parametrize(
    "target",
    [
        EffectsWithGradient(GROUPS, [0.2]),
        EffectsWithGradient(GROUPS, [0.2], mc.Interval(0, 20, 1)),
        EffectsWithGradient(CROSSED, [0.1, 0.2]),
        EffectsWithGradient(RANDOM_WALK, [0.05]),
        Effects(GROUPS, [0.2]),
    ],
    ids=["groups", "bounded scale", "crossed", "correlated", "no gradient"],
)
def test_the_default_reaches_down_the_neck(target):
    trace = mc.Sampler(target, autodiff=False).run(rng=1)
    assert list(trace.info["scales"]) == list(range(target.group.max() + 1))
    assert_near(moments_of_log_tau(trace), target.log_tau())
    assert trace.evaluations + trace.info.get("gradients", 0) < 150_000


def test_plain_hmc_does_not():
    target = EffectsWithGradient(GROUPS, [0.2])
    trace = mc.Sampler(target, mc.Hamiltonian(steps=8), chains=16).burn_in(100).run(300, rng=1)
    assert np.log(trace["tau"]).min() > -6
    assert not mc.diagnose(trace).ok


@pytest.mark.parametrize(
    "kernel", ["hamiltonian", "nuts", "slice", mc.MetropolisHastings("random-walk")], ids=str
)
def test_any_kernel_runs_in_the_learned_coordinates(kernel):
    target = EffectsWithGradient(GROUPS, [0.2])
    trace = mc.Sampler(target, mc.Reparameterized(kernel), chains=16).run(until=mc.Ess(500), rng=2)
    assert list(trace.info["scales"]) == [0]
    assert_near(moments_of_log_tau(trace), target.log_tau())


def test_it_keeps_detailed_balance_once_tuned():
    kernel = mc.Reparameterized(mc.MetropolisHastings("random-walk"))
    report = check_kernel(kernel, on=stats.dirichlet([1, 2, 8]), rng=3, draws=100_000)
    assert report.passed, report.reason


@pytest.mark.parametrize("target", [hard.Funnel(), hard.FunnelWithGradient()], ids=type)
def test_neals_funnel(target):
    trace = mc.Sampler(target, autodiff=False).run(rng=4)
    assert np.abs(hard.scores(target, trace)).max() < 4.5
    assert trace.evaluations < 300_000


@pytest.mark.parametrize("name", ["schools", "seeds", "rats"])
def test_the_textbook_models_in_their_centred_form(name):
    jnp = pytest.importorskip("jax.numpy")
    model = hierarchical.ALL[name]()
    trace = mc.Sampler(mc.JaxDensity(lambda p: model.log_density(p, jnp), model.space())).run(rng=5)
    found = hierarchical.watched(model, trace)
    for label, known in hierarchical.reference(name).items():
        assert abs(found[label].mean() - known["mean"]) < 0.1 * known["sd"]
        assert abs(found[label].std() - known["sd"]) < 0.1 * known["sd"]
    assert trace.info["gradients"] < 100_000


@pytest.mark.parametrize("autodiff", [False, True])
def test_a_gaussian_process_with_no_gradient(autodiff):
    model = GpPoisson()
    trace = mc.Sampler(model, autodiff=autodiff).run(rng=6)
    assert list(trace.info["scales"]) == [0, 1]
    assert worst_miss(model, trace.points()) < 0.1
    assert trace.evaluations < 10**6


def test_a_kernel_in_the_spaces_own_coordinates_is_refused():
    with pytest.raises(mc.InputError, match="unconstrained"):
        mc.Reparameterized(mc.MetropolisHastings(mc.IntegerWalk()))
