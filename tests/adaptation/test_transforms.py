"""Each map has the inverse, the Jacobian and the gradient that it claims."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import softmax

from mcframe.adaptation.coordinates.layers import Sample, without_skew
from mcframe.adaptation.mass_matrix import fisher_divergence, fit_linear
from mcframe.kernels.default.across_modes import ToModes
from mcframe.transforms.between_modes import ModeMaps
from mcframe.transforms.conditional import Conditional
from mcframe.transforms.following import Following
from mcframe.transforms.hierarchical import LINKS, Hierarchical, Scale
from mcframe.transforms.linear import Linear
from mcframe.transforms.marginal import Marginal
from mcframe.transforms.quantile import QuantileMap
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


def quantile(rng):
    grid = np.linspace(-12, 4, 400)
    return QuantileMap.of(2, grid, softmax(rng.uniform(1, 3) * grid - np.exp(grid)))


MAPS = {
    "diagonal": lambda rng: linear(rng, 0),
    "low-rank": lambda rng: linear(rng, 2, 70),
    "dense": linear,
    "marginal": marginal,
    **{link: lambda rng, link=link: hierarchical(rng, link) for link in LINKS},
    "correlated effects": lambda rng: hierarchical(rng, dense=True),
    "conditional": conditional,
    "quantile": quantile,
    "following": lambda rng: Following(
        1, np.array([0, 4]), np.array([-1, 0.6, 1.1]), rng.normal(size=(3, 2))
    ),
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


def test_a_quantile_map_makes_a_known_density_normal():
    grid, law = np.linspace(-14, 3.5, 800), stats.loggamma(2)
    z = np.linspace(-4, 4, 17)[:, None]
    x = QuantileMap.of(0, grid, softmax(law.logpdf(grid))).forward(z)[0]
    assert x == pytest.approx(law.ppf(stats.norm.cdf(z)), abs=0.01)


def test_the_parts_that_are_laid_over_the_first_mode_add_up_to_the_target():
    rng = np.random.default_rng(0)
    centres = np.outer([0, 1, 2], [1.5, -2, 0, 0])
    factors = [np.diag([sd, 1 / sd, 1, 1]) + np.diag([0.3, 0, 0], -1) for sd in (1, 0.5, 2)]
    maps, x = ModeMaps.of(centres, factors, np.log([5, 3, 2])), rng.normal(size=(1, 4))
    assert list(maps.columns) == [0, 1]
    shares = []
    for mode in range(3):
        transform = ToModes(maps, np.array([mode]))
        z, shifts = transform.inverse(x), 1e-6 * np.eye(4)
        image, log_jacobian, pull_back = transform.forward(z)
        above, below = (transform.forward(z + sign * shifts) for sign in (1, -1))
        jacobian, slope = (above[0] - below[0]) / 2e-6, rng.normal(size=4)
        assert image == pytest.approx(x)
        expected = jacobian @ slope + (above[1] - below[1]) / 2e-6
        assert pull_back(slope[None])[0] == pytest.approx(expected, abs=1e-6)
        shares.append(np.exp(log_jacobian[0] + maps.log_weights[mode]) / np.linalg.det(jacobian))
    assert sum(shares) == pytest.approx(1)


@pytest.mark.parametrize("on_a_ridge", [False, True])
def test_a_very_skewed_scale_is_straightened_unless_it_lies_on_a_ridge(on_a_ridge):
    rng = np.random.default_rng(0)
    h, noise = np.log(rng.gamma(0.15, size=4000)), rng.normal(size=(2, 4000))
    pull = 30 * on_a_ridge
    x = np.column_stack([h, pull * h + noise[0], noise[1]])
    gradients = np.column_stack([0.15 - np.exp(h) + pull * noise[0], *-noise])
    nothing = np.ones(1), np.zeros(1), np.arange(0), np.zeros((2, 1)), np.zeros((2, 0, 1))
    layer = Hierarchical(Scale(0, "log", -2.0, 0.0, 1.0), np.array([2]), *nothing)
    found = without_skew(Sample(x, gradients, (layer,)), x, 4000, lighten=True)
    assert len(found.layers) == (1 if on_a_ridge else 2)
