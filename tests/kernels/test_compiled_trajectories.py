"""Leapfrog steps in one compiled call are those that NumPy takes, through any learned map."""

import numpy as np
import pytest

import mcframe as mc
from mcframe.evaluation.beneath import compiled_steps
from mcframe.evaluation.mapped_view import Mapped, unconstrained
from mcframe.evaluation.views import as_view
from mcframe.kernels.hmc.hamiltonian import _Integrator
from mcframe.kernels.hmc.leapfrog import Dynamics
from mcframe.transforms.conditional import Conditional
from mcframe.transforms.following import Following
from mcframe.transforms.hierarchical import Hierarchical, Scale
from mcframe.transforms.linear import Linear
from mcframe.transforms.marginal import Marginal
from mcframe.transforms.quantile import QuantileMap
from mcframe.transforms.transform import Composed

jnp = pytest.importorskip("jax.numpy")
compiling = pytest.importorskip("mcframe.targets.jax.compiling")


def target_in(d):
    space = mc.Named(s=mc.Positive(), x=mc.Real(d - 1))
    return mc.JaxDensity(lambda p: -jnp.sum(jnp.cosh(p["x"] - p["s"] / 4)) - p["s"], space)


def linear(rng, d, rank):
    axes = np.linalg.qr(rng.normal(size=(d, rank)))[0].T
    return Linear(rng.normal(size=d) / 9, rng.uniform(0.5, 1, d), axes, rng.uniform(0.5, 2, rank))


def hierarchical(rng, link, effects, *, turned):
    k, small = len(effects), lambda *shape: rng.normal(size=shape) / 9
    return Hierarchical(
        Scale(0, link, -1.0, 0.5, 2.0),
        np.array(effects),
        *rng.uniform(0.5, 1, (2, k)),
        np.array([1, 7]),
        small(2, k),
        small(2, 2, k),
        small(k),
        np.eye(k) + small(k, k) if turned else None,
        small(k),
    )


def every_kind(rng):
    grid = np.linspace(-6, 6, 50)
    powers = np.array([(i, j) for i in range(3) for j in range(3 - i)])
    return (
        hierarchical(rng, "log", [2, 3, 5], turned=True),
        hierarchical(rng, "saturating", [4, 6], turned=False),
        Conditional(
            *map(np.array, ([6, 1], [2, 4], [0, 0.1], [3, 4])), powers, rng.normal(size=(6, 8)) / 9
        ),
        Following(1, np.array([3, 5]), np.array([-1, 0.2, 1]), rng.normal(size=(3, 2)) / 3),
        QuantileMap.of(1, grid, (masses := 1 / np.cosh(grid) ** 2) / masses.sum()),
        Marginal(np.array([0, 7]), *rng.uniform(0.5, 1.5, (4, 2))),
        linear(rng, 8, 2),
    )


def ends(view, mass, rng, sizes):
    """Those of the same trajectories, in NumPy and compiled."""
    x, momentum = rng.normal(size=(2, len(sizes), view.space.dimension)) / 2
    compiled = compiled_steps(view, mass, len(x), 1e6, is_tuned=True)
    assert compiled is not None
    with np.errstate(all="ignore"):
        start = view, x, view.gradient(x), momentum, np.array(sizes)[:, None], 7
        dynamics = Dynamics(0.1, mass, standard=max(sizes) < 1)
        return [_Integrator(dynamics, each).follow(*start) for each in (None, compiled)]


@pytest.mark.parametrize("d", [8, 150])
def test_compiled_steps_are_numpys_and_tuning_again_compiles_nothing(d, monkeypatch):
    rng, flat = np.random.default_rng(0), unconstrained(as_view(target_in(d)))
    for _ in range(2):
        view = Mapped(flat, Composed(every_kind(rng) if d == 8 else (linear(rng, d, 3),)))
        own, compiled = ends(view, linear(rng, d, rng.integers(1, 5)), rng, [0.05] * 19 + [50])
        assert own.energy[-1] == compiled.energy[-1] == np.inf
        for expected, found in zip(own, compiled, strict=True):
            np.testing.assert_allclose(found[:-1], expected[:-1], 1e-9, 1e-9)
        monkeypatch.setattr(compiling, "compiled", None)


def test_a_gap_in_the_gradient_is_filled_as_it_is_in_numpy():
    target = mc.JaxDensity(
        lambda x: jnp.sum(jnp.where(x > 0, x * jnp.sqrt(x) / 9, 0) - x * x), mc.Real(2)
    )
    view, rng = unconstrained(as_view(target)), np.random.default_rng(0)
    own, compiled = ends(view, Linear.identity(2), rng, [0.2] * 8)
    assert np.isfinite(own.energy).all()
    np.testing.assert_allclose(compiled.position, own.position, 1e-7)


def test_only_a_long_run_compiles_and_its_draws_do_not_depend_on_what_was_compiled_before():
    target = mc.JaxDensity(lambda x: -x @ x / 2, mc.Real(3))
    programs = as_view(target).evaluator.trajectories._programs
    mc.Sampler(target, mc.Hamiltonian(step_size=0.5, steps=3)).burn_in(0).run(20, rng=0)
    assert not programs
    sampler = mc.Sampler(target, mc.Hamiltonian(step_size=0.05, steps=40)).burn_in(5)
    first, second = (sampler.run(150, rng=0) for _ in range(2))
    assert len(programs) == 1
    np.testing.assert_array_equal(first["x"], second["x"])
    estimate = mc.Mean(lambda x: x**2).estimate(first)
    assert np.all(np.abs(estimate.value - 1) < 4.5 * estimate.error)
