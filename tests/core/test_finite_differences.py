"""Finite differences, and the gradients of priors that have none of their own."""

import numpy as np
import pytest
from scipy import stats

import mcframe as mc
from mcframe.evaluation.prior_gradient import gradient_as_prior
from mcframe.statistics.finite_differences import slopes
from mcframe.targets.conversion import as_distribution, as_target


@pytest.mark.parametrize("along", [None, np.array([2, 0]), np.array([[1.0, -2, 0], [0, 1, 3]])])
def test_central_differences_are_exact_for_a_quadratic(along):
    x, form = np.random.default_rng(1).normal(size=(4, 3)), np.arange(9.0).reshape(3, 3)

    def quadratic(y):
        return np.einsum("ni,ij,nj->n", y, form, y)

    directions = np.eye(3) if along is None else along if along.ndim == 2 else np.eye(3)[along]
    exact = x @ (form + form.T) @ directions.T
    steps = np.random.default_rng(2).uniform(0.1, 1, exact.shape)
    assert slopes(quadratic, x, steps, along) == pytest.approx(exact)
    forward = slopes(quadratic, x, steps, along, values=quadratic(x))
    assert forward == pytest.approx(exact + steps * quadratic(directions))


def test_batches_stay_small_in_many_dimensions():
    sizes, weights = [], np.arange(2000.0)

    def linear(y):
        sizes.append(y.size)
        return y @ weights

    assert slopes(linear, np.zeros((2, 2000)), 1.0) == pytest.approx(np.tile(weights, (2, 1)))
    assert max(sizes) <= 2**20


class Logistic(mc.Distribution):
    """A user's prior with no gradient."""

    space = mc.Real(2)

    def __init__(self, loc, scale):
        self.source = stats.logistic(loc, scale)

    def draw(self, rng, n):
        return self.source.rvs((n, 2), random_state=rng)

    def log_density(self, x):
        return self.source.logpdf(x).sum(axis=1)


@pytest.mark.parametrize(("loc", "scale"), [(0, 1e-100), (0, 1e100), (1e9, 1), (-3e30, 1e22)])
@pytest.mark.parametrize("kind", [Logistic, lambda loc, scale: stats.logistic([loc] * 2, scale)])
def test_a_priors_gradient_is_right_in_any_units(kind, loc, scale):
    prior = as_distribution(kind(loc, scale))
    x = prior.draw(np.random.default_rng(0), 20)
    exact = -np.tanh((x - loc) / scale / 2)
    assert gradient_as_prior(prior)(x) * scale == pytest.approx(exact, abs=1e-3)


@pytest.mark.parametrize(
    "prior",
    [
        stats.multivariate_normal([1, -1], [[2, 0.9], [0.9, 1]]),
        stats.multivariate_t([1, -1], [[2, 0.9], [0.9, 1]]),
        stats.dirichlet([2, 3, 4]),
        stats.wishart(4, [[2, 0.9], [0.9, 1]]),
        stats.Normal(mu=1, sigma=2),
        mc.Truncated(stats.t(3), 1, 4),
        mc.Density(lambda x: -(x**3), mc.Positive()),
    ],
)
def test_a_priors_gradient_gives_the_change_along_any_move_in_its_space(prior):
    prior, rng = as_target(prior), np.random.default_rng(0)
    u = rng.normal(size=(5, prior.space.dimension))
    move = 1e-5 * rng.normal(size=u.shape)
    x, above, below = (prior.space.constrain(u + each)[0] for each in (0, move, -move))
    change = (gradient_as_prior(prior)(x) * (above - below)).reshape(5, -1).sum(axis=1)
    assert change == pytest.approx(prior.log_density(above) - prior.log_density(below), rel=1e-4)
