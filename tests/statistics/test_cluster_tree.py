import numpy as np
import pytest

from mcframe.statistics.mixtures.cluster_tree import fit_cloud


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
