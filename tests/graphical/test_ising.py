import numpy as np
import pytest

import mcframe as mc
from mcframe import graphical as g
from mcframe.evaluation.views import as_view


def agreement(spins):
    """The mean of sᵢ sⱼ over the edges of a torus."""
    return sum((spins * np.roll(spins, 1, axis)).mean(axis=(1, 2)) for axis in (1, 2)) / 2


def assert_mean(sampler, f, expected, draws, precision):
    estimate = sampler.estimate(it=mc.Mean(f)).run(draws, rng=0).estimates["it"]
    assert abs(estimate.value - expected) < 4 * estimate.error < precision


def test_log_z_of_a_small_torus():
    tree = g.JunctionTree(g.Ising((4, 4), coupling=0.4))
    assert tree.log_normalizer == pytest.approx(14.561093, abs=1e-6)


@pytest.mark.parametrize("max_entries", [2**23, 8, 0])
def test_the_energy_of_a_small_torus(max_entries):
    kernel = g.Gibbs(max_entries=max_entries)
    sampler = mc.Sampler(g.Ising((4, 4), coupling=0.4), kernel, chains=128).burn_in(50)
    assert_mean(sampler, agreement, 0.689558, 400, 0.015)


@pytest.mark.parametrize("shape", [(48, 48), (45, 47), (80, 80), (71, 75)])
@pytest.mark.parametrize("scan", ["systematic", "random"])
def test_onsagers_energy_of_a_large_torus(shape, scan):
    sampler = mc.Sampler(g.Ising(shape, 0.3), g.Gibbs(scan=scan), chains=4).burn_in(100)
    assert_mean(sampler, agreement, 0.352250, 200, 0.008)


def test_a_long_ring_with_mixed_signs_in_a_field_when_heated():
    # Couplings of +J and -J in turn, against the product of their transfer matrices.
    model = g.Ising(6000, np.tile([0.8, -0.8], 3000), field=0.6)
    view, rng = as_view(model).powered(np.full(2, 0.5)), np.random.default_rng(0)
    kernel, means = g.Gibbs(max_entries=0), []
    state = kernel.start(rng, view, model.space.initial(rng, 2))
    for _ in range(120):
        state = kernel.step(rng, view, state)
        means.append(state.position.mean(axis=1))
    np.testing.assert_allclose(state.log_density, view.log_density(state.position))
    s = np.array([-1, 1])
    plus, minus = (np.exp(j * np.outer(s, s) + 0.3 * s[:, None]) for j in (0.4, -0.4))
    weights = np.diag(np.linalg.matrix_power(plus @ minus, 50))
    estimate = mc.Mean().estimate(mc.Trace(np.transpose(means[20:])))
    assert abs(estimate.value - weights @ s / weights.sum()) < 4 * estimate.error < 0.01


def test_an_ordered_torus_turns_over():
    model = g.Ising((16, 16), coupling=0.7)
    trace = mc.Sampler(model).burn_in(0).run(60, init=np.ones((16, 16), int), rng=0)
    assert abs(trace["x"].mean()) < 4 / np.sqrt(32 * 60)


@pytest.mark.parametrize("shape", [(3, 4), (2, 3), (5,), (2, 2, 3)])
def test_the_density_is_the_formula(shape):
    rng = np.random.default_rng(0)
    coupling, field = rng.normal(size=(len(shape), *shape)), rng.normal(size=shape)
    model = g.Ising(shape, coupling.ravel(), field)
    x = model.space.initial(rng, 7)
    energy = field + sum(coupling[a] * np.roll(x, -1, a + 1) for a in range(len(shape)))
    np.testing.assert_allclose(model.log_density(x), (x * energy).reshape(7, -1).sum(axis=1))


@pytest.mark.parametrize("max_entries", [2**23, 4])
def test_an_edge_list_with_a_field_and_evidence(max_entries):
    edges = [(0, 1), (2, 1), (0, 2), (2, 3), (3, 4), (4, 1), (4, 0)]
    model = g.Ising(6, np.linspace(-1.5, 1, 7), np.linspace(0.5, -0.4, 6), edges=edges)
    model = model.given({3: -1})
    every = 2 * np.indices((2,) * 6).reshape(6, -1).T - 1
    weights = np.exp(model.log_density(every))
    expected = weights @ (every > 0) / weights.sum()
    assert [p[1] for p in g.JunctionTree(model).marginals().values()] == pytest.approx(expected)
    trace = mc.Sampler(model, g.Gibbs(max_entries=max_entries)).burn_in(20).run(rng=0)
    for estimates, exact in zip(model.marginal_estimates(trace).values(), expected, strict=True):
        assert abs(estimates[1].value - exact) <= 4 * estimates[1].error


def test_spins_with_no_edges():
    tree = g.JunctionTree(g.Ising(3, 1.0, edges=[]))
    assert tree.log_normalizer == pytest.approx(3 * np.log(2))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: g.Ising((0, 4), 0.3), "whole number"),
        (lambda: g.Ising((4, 4), np.nan), "coupling"),
        (lambda: g.Ising((4, 4), 0.3, [1, 2]), "one for each spin"),
        (lambda: g.Ising(3, 0.3, edges=[(0, 3)]), "from 0 to 2"),
        (lambda: g.Ising(3, 0.3, edges=[(1, 1)]), "two different spins"),
        (lambda: g.Ising(3, 0.3, edges=[0, 1]), "pairs"),
        (lambda: g.Ising((10**6, 10**6), 0.3), "smaller lattice"),
        (lambda: g.Ising((4, 4), 0.3).given({(0, 1): 0}), "Unknown state"),
        (lambda: g.Ising((20, 20), 0.3).draw(0, 1), "no cheap junction tree"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(mc.InputError, match=message):
        make()
