import math

import numpy as np
import pytest
from scipy import stats

import mcframe as mc
from mcframe.evaluation.views import as_view
from mcframe.variational import fit, objective
from mcframe.variational.assessment import settle_by_curvature
from tests import hard_targets, posteriors

MEAN = np.array([1.0, -200.0, 0.003])
SD = np.array([1.0, 300.0, 0.001])
CORRELATION = np.array([[1, 0.5, -0.2], [0.5, 1, 0.1], [-0.2, 0.1, 1]])


class Normal(mc.Target):
    def __init__(self, mean=MEAN, sd=SD, correlation=CORRELATION):
        self.space, self.mean, self.sd = mc.Real(len(mean)), mean, sd
        self.precision = np.linalg.inv(correlation)
        self.log_z = np.log(sd).sum() + 0.5 * np.linalg.slogdet(2 * np.pi * correlation)[1]

    def log_density(self, x):
        z = (x - self.mean) / self.sd
        return -0.5 * np.vecdot(z @ self.precision, z)


class NormalWithGradient(Normal):
    def gradient(self, x):
        return -((x - self.mean) / self.sd) @ self.precision / self.sd


class Quartic(mc.Target):
    """exp(-x⁴/4) in each of two sheared coordinates. Laplace's approximation fails at its mode."""

    space = mc.Real(2)
    shear = np.array([[1.0, 0.0], [3.0, 0.5]])

    def log_density(self, x):
        return -0.25 * ((x @ np.linalg.inv(self.shear).T) ** 4).sum(axis=1)


CONSTRAINED = {"rate": stats.gamma(20), "share": stats.beta(15, 25), "w": stats.dirichlet([20] * 3)}


@pytest.mark.parametrize("target", [Normal(), NormalWithGradient()])
def test_full_rank_recovers_a_correlated_gaussian_and_its_log_z(target):
    q = fit(target, family="full-rank", rng=1)
    np.testing.assert_allclose((q.mean - MEAN) / SD, 0, atol=1e-4)
    np.testing.assert_allclose(q.covariance / np.outer(SD, SD), CORRELATION, atol=1e-4)
    assert abs(q.elbo.value - target.log_z) <= q.elbo.error < 1e-5
    assert q.converged
    assert q.pareto_k == 0
    assert not q.elbo.warnings


@pytest.mark.parametrize("target", [Normal(), NormalWithGradient()])
def test_mean_field_gives_the_conditional_variances(target):
    q = fit(target, family="mean-field", rng=1)
    variances = 1 / np.diag(target.precision)
    np.testing.assert_allclose(q.covariance / np.outer(SD, SD), np.diag(variances), atol=1e-4)
    divergence = 0.5 * (np.linalg.slogdet(CORRELATION)[1] - np.log(variances).sum())
    assert abs(q.elbo.value - (target.log_z - divergence)) < 4 * q.elbo.error


@pytest.mark.parametrize("seed", range(5))
def test_mean_field_warns_at_a_correlation_of_099(seed):
    target = stats.multivariate_normal([0, 0], [[1, 0.99], [0.99, 1]])
    with pytest.warns(mc.ConvergenceWarning, match="Pareto k is .*full-rank"):
        q = fit(target, family="mean-field", rng=seed)
    np.testing.assert_allclose(np.diag(q.covariance), 1 - 0.99**2, rtol=1e-3)
    assert q.pareto_k > 0.7
    assert "Pareto k" in q.elbo.warnings[0]


def test_a_pareto_k_too_close_to_call_is_settled_by_the_correlation():
    root = np.diag([1e-50, 1e50]) @ np.linalg.cholesky([[1, 0.99], [0.99, 1]])
    assert settle_by_curvature(0.69, root) == pytest.approx(0.99)
    assert settle_by_curvature(0.69, np.eye(2)) == 0.69
    assert settle_by_curvature(0.4, root) == 0.4


def test_the_optimiser_goes_from_the_mode_to_the_best_gaussian():
    # The bound -3σ⁴/4 + log σ is highest at σ⁴ = 1/3, in each sheared coordinate.
    q = fit(Quartic(), rng=1)
    unsheared = np.linalg.solve(Quartic.shear, np.linalg.solve(Quartic.shear, q.covariance).T)
    # σ² goes as the base draws' kurtosis to the power -1/2, whose error is √(24 / 128) / 3 at most.
    error = 0.5 * math.sqrt(24 / 128) / 3 / math.sqrt(3)
    np.testing.assert_allclose(unsheared, np.eye(2) / math.sqrt(3), atol=3 * error)


@pytest.mark.parametrize("family", ["full-rank", "mean-field"])
def test_the_gradient_of_the_bound_matches_its_differences(family):
    view, rng = as_view(Quartic()), np.random.default_rng(0)
    metric = np.array([[0.7, 0.0], [1.5, 0.4]])
    frame = objective.Gaussian(
        np.array([0.3, 1.0]), metric if family == "full-rank" else np.ones(2)
    )
    loss = objective._Loss(view, frame, objective.base_draws(rng, 64, 2), metric)
    at = -0.3 * rng.random(loss.size) - 0.5
    steps = 1e-6 * np.eye(loss.size)
    differences = [(loss(at + step)[0] - loss(at - step)[0]) / 2e-6 for step in steps]
    np.testing.assert_allclose(loss(at)[1], differences, rtol=2e-3)


@pytest.mark.filterwarnings("ignore::mcframe.core.errors.ConvergenceWarning")
@pytest.mark.parametrize("family", ["full-rank", "mean-field"])
@pytest.mark.parametrize("target", [stats.gamma(2), stats.laplace(), stats.t(4), CONSTRAINED])
def test_the_elbo_never_exceeds_log_z(target, family):
    for seed in range(2):
        elbo = fit(target, family, rng=seed).elbo
        assert -0.1 < elbo.value <= elbo.error


def test_the_elbo_is_that_of_the_result_and_its_error_is_honest():
    # For q = N(m, s²) on log x, the ELBO of a gamma target has a closed form.
    scores = []
    for seed in range(20):
        q = fit(stats.gamma(10), rng=seed)
        m, v = q.mean[0], q.covariance[0, 0]
        entropy = 0.5 * math.log(2 * math.pi * math.e * v)
        exact = 10 * m - math.exp(m + v / 2) - math.lgamma(10) + entropy
        scores.append((q.elbo.value - exact) / q.elbo.error)
    assert stats.chi2(20).ppf(1e-4) < np.sum(np.square(scores)) < stats.chi2(20).isf(1e-4)


@pytest.mark.parametrize("model", [posteriors.KidIq, posteriors.Ark, posteriors.Sblrc])
def test_full_rank_matches_the_reference_with_no_gradient(model):
    target = model()
    draws = fit(target, rng=1).draw(np.random.default_rng(2), 20_000)
    assert posteriors.worst_miss(target, draws) < 0.15


def test_a_gradient_spares_density_evaluations():
    sizes = (np.zeros(20), np.ones(20), np.eye(20))
    with_it, without = fit(NormalWithGradient(*sizes), rng=1), fit(Normal(*sizes), rng=1)
    assert with_it.evaluations < without.evaluations - 2 * 20 * 256


def test_the_result_is_normalised_on_a_constrained_space():
    q = fit(CONSTRAINED, rng=1)
    trace = mc.ImportanceSampler(CONSTRAINED, q).run(20_000, rng=2)
    log_z, mean = mc.LogNormalizer().estimate(trace), mc.Mean("rate").estimate(trace)
    assert abs(log_z.value) < 4 * log_z.error < 0.02
    assert abs(mean.value - 20) < 4 * mean.error


def test_the_density_is_that_of_the_draws():
    q = fit(stats.gamma(20), rng=1)
    exact = stats.lognorm(math.sqrt(q.covariance[0, 0]), scale=math.exp(q.mean[0]))
    x, u = np.array([-1.0, 0.0, 3.0, 20.0]), np.array([0.01, 0.5, 0.9])
    np.testing.assert_allclose(q.log_density(x), exact.logpdf(x))
    np.testing.assert_allclose(q.from_uniform(u[:, None]), exact.ppf(u))


def test_it_serves_as_an_independence_proposal_and_a_start():
    q = fit(CONSTRAINED, rng=1)
    kernel = mc.MetropolisHastings(mc.Independent(q))
    trace = mc.Sampler(CONSTRAINED, kernel, chains=16).burn_in(20).run(200, init=q, rng=2)
    mean = mc.Mean("share").estimate(trace)
    assert abs(mean.value - 15 / 40) < 4 * mean.error
    assert trace.stats["accepted"].mean() > 0.8


def test_the_same_seed_gives_the_same_bits():
    first, second = fit(Quartic(), rng=3), fit(Quartic(), rng=3)
    assert np.array_equal(first.covariance, second.covariance)
    assert (first.elbo.value, first.pareto_k) == (second.elbo.value, second.pareto_k)


def test_init_reaches_a_support_that_a_default_start_cannot():
    far = mc.Density(
        lambda x: np.where(abs(x - 12345.6) < 0.1, -0.5 * ((x - 12345.6) / 1e-3) ** 2, -np.inf),
        mc.Real(),
        vectorized=True,
    )
    assert fit(far, rng=1, init=12345.65).mean[0] == pytest.approx(12345.6, abs=1e-5)


def test_a_missed_mode_is_reported_though_the_pareto_k_is_fine():
    with pytest.warns(mc.ConvergenceWarning, match="leaves out modes with about 30%"):
        assert fit(hard_targets.TwoModes(), rng=1).pareto_k < 0.7


def test_an_improper_target_does_not_converge():
    with pytest.warns(mc.ConvergenceWarning, match="did not converge"):
        q = fit(mc.Density(lambda x: -np.logaddexp(0, x), mc.Real(), vectorized=True), rng=1)
    assert not q.converged


def test_an_undeclared_bound_is_reported():
    half = mc.Density(lambda x: np.where(x > 0, -x * x / 2, -np.inf), mc.Real(), vectorized=True)
    with pytest.warns(mc.ConvergenceWarning, match="above 0 all over its space"):
        assert not fit(half, rng=1).converged


def test_a_bound_that_only_fresh_draws_reach_makes_the_elbo_minus_infinity():
    cut = mc.Density(lambda x: np.where(x > -3.2, -x * x / 2, -np.inf), mc.Real(), vectorized=True)
    with pytest.warns(mc.ConvergenceWarning, match="Declare any bounds"):
        assert fit(cut, rng=1).elbo.value == -np.inf


class WrongGradient(Normal):
    def gradient(self, x):
        return -x


@pytest.mark.parametrize(
    ("target", "options", "message"),
    [
        (Normal(), {"family": "fullrank"}, "Did you mean 'full-rank'"),
        ({"n": stats.poisson(3), "x": stats.norm()}, {}, "'n'.*not continuous"),
        (lambda x: -(x**2), {}, "Wrap a function"),
        (WrongGradient(), {}, "gradient .* disagrees"),
        (Normal(), {"rng": -1}, "rng must be"),
        (mc.Density(np.sum, mc.Real(10**6)), {}, "mean-field"),
    ],
)
def test_bad_input_is_named(target, options, message):
    with pytest.raises(mc.InputError, match=message):
        fit(target, **{"rng": 1, **options})
