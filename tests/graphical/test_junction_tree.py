import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings

import mcframe as mc
from mcframe import graphical as g
from tests.graphical.networks import YES_NO, assert_drawn_from, enumerated, flat, networks


@settings(max_examples=80)
@given(networks())
def test_it_agrees_with_enumeration(model):
    marginals, log_z = enumerated(model)
    tree = g.JunctionTree(model)
    np.testing.assert_allclose(flat(tree.marginals()), marginals, atol=1e-12)
    assert tree.log_normalizer == pytest.approx(log_z, abs=1e-12)


@given(networks())
def test_its_draws_are_exact(model):
    assert_drawn_from(model, g.JunctionTree(model).draw(0, 40_000))


def test_a_disconnected_graph_with_a_variable_in_no_table():
    states = {"a": YES_NO, "b": YES_NO, "c": YES_NO, "alone": ["x", "y", "z"]}
    tree = g.JunctionTree(g.MarkovNetwork(states, {("b", "a"): [[1, 2], [3, 4]], "c": [2, 5]}))
    assert tree.log_normalizer == pytest.approx(np.log(10 * 7 * 3))
    assert tree.marginals()["a"]["yes"] == pytest.approx(0.6)


@pytest.mark.parametrize("method", [g.JunctionTree, g.BeliefPropagation])
def test_observations_that_swing_far_past_underflow_and_back(method):
    children = [f"y{each}" for each in range(601)]
    tables = {"cause": [0.5, 0.5]} | dict.fromkeys(children, ((0.999, 0.001), (0.001, 0.999)))
    net = g.BayesianNetwork(dict.fromkeys(tables, YES_NO), tables, dict.fromkeys(children, "cause"))
    answer = method(net.given({name: YES_NO[i >= 300] for i, name in enumerate(children)}))
    assert answer.marginals()["cause"]["yes"] == pytest.approx(0.999)
    assert answer.log_normalizer == pytest.approx(300 * np.log(0.999 * 0.001) + np.log(0.5))


def test_a_long_hidden_markov_model_agrees_with_the_forward_algorithm():
    rng = np.random.default_rng(0)
    move, emit = rng.dirichlet(np.ones(3), 3), rng.dirichlet(np.ones(20), 3)
    seen, belief, log_z = rng.integers(20, size=600), move[0], 0.0
    states, tables, parents = {}, {}, {}
    for t, symbol in enumerate(seen):
        states |= {f"x{t}": range(3), f"y{t}": range(20)}
        tables |= {f"x{t}": move if t else move[0], f"y{t}": emit}
        parents |= {f"x{t}": [f"x{t - 1}"] if t else [], f"y{t}": [f"x{t}"]}
        weights = belief * emit[:, symbol]
        log_z, belief = log_z + np.log(weights.sum()), weights / weights.sum() @ move
    model = g.BayesianNetwork(states, tables, parents).given(
        {f"y{t}": s for t, s in enumerate(seen)}
    )
    assert log_z < -1000
    assert g.JunctionTree(model).log_normalizer == pytest.approx(log_z)


def test_a_huge_lattice_is_refused_and_a_huge_ring_is_not():
    with pytest.raises(mc.InputError, match="too wide"):
        g.JunctionTree(g.Ising((128, 128), 0.3))
    ring = g.JunctionTree(g.Ising(5200, 0.3))
    assert ring.log_normalizer == pytest.approx(5200 * np.log(2 * np.cosh(0.3)))


def test_a_tree_too_wide_is_refused_before_it_is_allocated():
    model = g.Ising(70, 0.1, edges=[(i, j) for i in range(70) for j in range(i)])
    tracemalloc.start()
    with pytest.raises(mc.InputError, match=r"too wide.*mc\.Sampler.*LikelihoodWeighting"):
        g.JunctionTree(model)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**26
