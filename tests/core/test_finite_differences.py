"""Finite differences, and the gradients of priors that have none of their own."""

import numpy as np
import pytest

from mcframe.core.finite_differences import slopes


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
