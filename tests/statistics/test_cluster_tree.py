import numpy as np
import pytest
from scipy import stats

from mcframe.statistics.mixtures.cluster_tree import fit_cloud
from mcframe.statistics.mixtures.student import GAUSSIAN, StudentMixture
from mcframe.statistics.mixtures.student_fit import grown


@pytest.mark.parametrize("dimension", [1, 3, 20])
def test_one_gaussian_is_left_whole_though_its_points_have_copies(dimension):
    rng = np.random.default_rng(0)
    mixing = rng.normal(size=(dimension, dimension)) * np.logspace(-4, 4, dimension)
    x = np.repeat(rng.normal(size=(700, dimension)) @ mixing, 3, axis=0)
    assert fit_cloud(x, 700).size == 1


def test_modes_on_a_grid_each_get_a_component():
    rng = np.random.default_rng(0)
    grid = np.array([(i, j) for i in range(3) for j in range(3)])
    fit = fit_cloud(grid[rng.integers(9, size=2000)] + 0.02 * rng.normal(size=(2000, 2)), 2000)
    assert np.abs(fit.centres[:, None] - grid).max(axis=2).min(axis=0).max() < 0.02


def test_a_cloud_at_one_point_gives_a_usable_fit():
    x = np.full((200, 2), 3.0)
    assert np.isfinite(fit_cloud(x, 1).log_density(x)).all()


@pytest.mark.parametrize("unit", [1e-100, 1, 1e100])
def test_weighted_points_stand_for_their_target_in_any_units(unit):
    rng = np.random.default_rng(0)
    x = rng.uniform(-6, 6, (6000, 1))
    weights = 0.8 * stats.norm.pdf(x[:, 0], -3, 0.5) + 0.2 * stats.norm.pdf(x[:, 0], 3, 0.5)
    effective = weights.sum() ** 2 / (weights @ weights)
    draws = fit_cloud(unit * x, effective, weights=weights).draw(rng, 50_000) / unit
    assert abs(np.mean(draws > 0) - 0.2) < 4 * np.sqrt(0.16 / effective)
    assert abs(np.median(draws[draws < 0]) + 3) < 4 * 0.5 / np.sqrt(0.8 * effective)


def test_many_gaussians_have_scipys_density():
    rng = np.random.default_rng(0)
    weights, (centres, x), sd = rng.dirichlet(np.ones(50)), rng.normal(size=(2, 50, 3)), 0.7
    fit = StudentMixture.of(weights, centres, np.full((50, 3), sd), GAUSSIAN, twins=False)
    expected = stats.norm.pdf(x[:, None], centres, sd).prod(axis=2) @ weights
    assert np.allclose(fit.log_density(x), np.log(expected), atol=1e-4)


@pytest.mark.parametrize(
    ("limit", "size"),
    [
        ({}, 4),
        ({"rounds": 1}, 2),
        ({"most_components": 3}, 2),
        ({"draws_per_component": 501}, 2),
        ({"most_dimensions": 1}, 1),
    ],
)
def test_a_mixture_grows_along_a_curved_ridge_up_to_each_limit(limit, size):
    x = np.random.default_rng(0).normal(size=(2, 1000, 2))
    x[..., 1] = x[..., 0] ** 2 + 0.1 * x[..., 1]
    one = StudentMixture.of([1], [[0, 1]], [np.ones(2)], 6)
    assert grown(one, x, 2000, 20, **{"most_components": 4, "rounds": 5} | limit).size == size
