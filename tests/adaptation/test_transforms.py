"""Each map has the inverse, the Jacobian and the gradient that it claims."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mcframe.adaptation.mass_matrix import fisher_divergence, fit_linear
from mcframe.transforms.conditional import Conditional
from mcframe.transforms.hierarchical import LINKS, Hierarchical, Scale
from mcframe.transforms.linear import Linear
from mcframe.transforms.marginal import Marginal
from mcframe.transforms.transform import Composed, pulled

D = 6


def linear(rng, rank=D, d=D):
    axes = np.linalg.qr(rng.normal(size=(d, d)))[0][:rank] if rank else None
    return Linear(rng.normal(size=d), rng.lognormal(size=d), axes, rng.lognormal(size=rank))


def marginal(rng):
    return Marginal(np.array([1, 4]), rng.normal(size=2), *rng.uniform(0.3, 2, (3, 2)))


def hierarchical(rng, link="log", *, dense=False):
    basis = rng.normal(size=(3, 3)) / 4 + np.eye(3)
    return Hierarchical(
        Scale(1, link, rng.choice([-2, -1, 1.3]), 0.7, 2.0),
        np.array([2, 3, 5] if dense else [3, 4, 5]),
        *rng.lognormal(size=(2, 3)),
        np.array([0, 4] if dense else [0]),
        rng.normal(size=(2, 3)),
        rng.normal(size=(2, 1 + dense, 3)),
        *((rng.normal(size=3), basis, rng.normal(size=3)) if dense else ()),
    )


def conditional(rng):
    powers = np.array([[0, 0], [1, 0], [0, 1], [2, 1], [0, 3]])
    lower = np.tril(rng.normal(size=(5, 4, 4)), -1).reshape(5, -1)
    coefficients = np.hstack([rng.normal(size=(5, 8)), lower]) / 3
    scales, effects = np.array([0, 3]), np.array([1, 2, 4, 5])
    return Conditional(scales, effects, rng.normal(size=2), np.full(2, 3.0), powers, coefficients)


MAPS = {
    "diagonal": lambda rng: linear(rng, 0),
    "low-rank": lambda rng: linear(rng, 2, 70),
    "dense": linear,
    "marginal": marginal,
    **{link: lambda rng, link=link: hierarchical(rng, link) for link in LINKS},
    "correlated effects": lambda rng: hierarchical(rng, dense=True),
    "conditional": conditional,
    "composed": lambda rng: Composed((hierarchical(rng), conditional(rng), linear(rng, 0))),
}


@pytest.mark.parametrize("name", MAPS)
@settings(max_examples=15, derandomize=True, deadline=None)
@given(seed=st.integers(0, 10**6))
def test_a_map_is_what_it_claims(name, seed):
    rng = np.random.default_rng(seed)
    transform, d = MAPS[name](rng), 70 if name == "low-rank" else D
    z, slope, step = rng.uniform(0.2, 1.5, (1, d)), rng.normal(size=(1, d)), 1e-6
    x, log_jacobian, pull_back = transform.forward(z)
    assert np.allclose(transform.inverse(x), z)
    above, below = (transform.forward(z + sign * step * np.eye(d)) for sign in (1, -1))
    jacobian = (above[0] - below[0]) / (2 * step)
    assert np.allclose(np.linalg.slogdet(jacobian)[1], log_jacobian, atol=1e-4)
    own = (above[1] - below[1]) / (2 * step)
    assert np.allclose(pull_back(slope), jacobian @ slope[0] + own, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("unit", [1e-100, 1, 1e100])
def test_the_linear_fit_to_a_gaussian_is_exact_far_from_equilibrium(unit):
    rng = np.random.default_rng(1)
    sd, lags = unit * np.geomspace(1e-3, 1e3, D), np.subtract.outer(np.arange(D), np.arange(D))
    z = 30 + rng.uniform(size=(64, D))
    x, gradients = z * sd, -z @ np.linalg.inv(0.999 ** np.abs(lags)) / sd
    fit = fit_linear(x, gradients)
    assert fit.form == "dense"
    # A stretch of under 1.2 is left alone.
    assert fisher_divergence(*pulled(fit, x, gradients)) < 0.2 * fit.inverse(x).var(axis=0).sum()


def test_in_many_dimensions_it_finds_the_one_narrow_direction():
    rng, d = np.random.default_rng(2), 600
    z, axis = rng.normal(size=(400, d)), np.full(d, d**-0.5)
    x, gradients = z - 0.98 * np.outer(z @ axis, axis), -z - 49 * np.outer(z @ axis, axis)
    fit = fit_linear(x, gradients)
    assert fit.form == "low-rank"
    assert abs(fit.axes[fit.stretches.argmin()] @ axis) > 0.99
