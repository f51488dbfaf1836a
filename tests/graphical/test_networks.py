import pickle

import numpy as np
import pytest
from hypothesis import given

import mcframe as mc
from mcframe import graphical as g
from tests.graphical.networks import YES_NO, assert_drawn_from, joint_table, networks, sprinkler

TWO = {"a": YES_NO, "b": YES_NO}
HALF = [0.5, 0.5]
COPY = np.eye(2)


def test_the_structure_of_a_directed_network():
    net = sprinkler()
    order = net.topological_order
    assert (order[0], order[-1]) == ("cloudy", "wet")
    assert net.parents["wet"] == ("sprinkler", "rain")
    assert net.markov_blanket("rain") == {"cloudy", "wet", "sprinkler"}
    assert net.moral_graph()["cloudy"] == {"sprinkler", "rain"}


def test_given_adds_evidence_to_a_new_model():
    net = sprinkler()
    model = net.given({"wet": "yes"}).given({"rain": "no"})
    assert (dict(net.evidence), net.normalized) == ({}, True)
    assert (dict(model.evidence), model.normalized) == ({"wet": "yes", "rain": "no"}, False)
    assert repr(model) == "BayesianNetwork(4 variables, evidence wet='yes', rain='no')"


def test_a_used_model_can_be_pickled():
    model = sprinkler().given({"wet": "yes"})
    expected = g.JunctionTree(model).marginals()
    assert g.JunctionTree(pickle.loads(pickle.dumps(model))).marginals() == expected


@given(networks())
def test_the_density_is_the_product_of_the_tables(model):
    joint = joint_table(model)
    points = dict(zip(model.states, np.indices(joint.shape).reshape(joint.ndim, -1), strict=True))
    np.testing.assert_allclose(np.exp(model.log_density(points)), joint.ravel())


@given(networks())
def test_draws_are_exact(model):
    assert_drawn_from(model, model.draw(0, 40_000))


@pytest.mark.parametrize("size", [9, 127, 128, 300])
def test_variables_with_many_states(size):
    table = np.random.default_rng(0).random((2, size)) * (np.arange(size) % 4 > 0)
    tables = {"a": HALF, "b": table / table.sum(axis=1, keepdims=True)}
    net = g.BayesianNetwork({"a": YES_NO, "b": range(size)}, tables, {"b": "a"})
    assert_drawn_from(net, net.draw(0, 50_000))


def test_rows_are_freed_of_rounding():
    net = g.BayesianNetwork({"a": ["x", "y", "z"]}, {"a": [0.33, 0.33, 0.33]})
    np.testing.assert_allclose(net.tables["a"], 1 / 3)


def test_no_draws_is_an_empty_batch():
    assert sprinkler().draw(0, 0)["wet"].shape == (0,)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: g.BayesianNetwork(TWO, {"a": COPY, "b": COPY}, {"a": "b", "b": "a"}), "a -> b"),
        (lambda: g.BayesianNetwork(TWO, {"a": HALF}), "no table for 'b'"),
        (lambda: g.BayesianNetwork(TWO, {"a": HALF, "b": HALF}, {"b": "a"}), r"not \(2, 2\)"),
        (lambda: g.BayesianNetwork(TWO, {"a": HALF, "b": [0.5, 0.4]}), "sum to 0.9"),
        (lambda: g.BayesianNetwork(TWO, {"a": HALF, "b": [1.5, -0.5]}), "holds -0.5"),
        (lambda: g.BayesianNetwork(TWO, {"a": HALF, "b": COPY}, {"b": "A"}), "Did you mean 'a'"),
        (lambda: g.BayesianNetwork({"a": ["x", "x"]}, {"a": HALF}), "'x' twice"),
        (lambda: g.BayesianNetwork({"a": "xy"}, {"a": HALF}), "must be a list"),
        (lambda: g.MarkovNetwork({}, []), "one or more variables"),
        (lambda: g.MarkovNetwork(TWO, {("a", "a"): COPY}), "'a' twice"),
        (lambda: g.MarkovNetwork(TWO, {"a": [1, np.nan]}), "holds nan"),
        (lambda: g.MarkovNetwork(TWO, [COPY]), "a scope and a table"),
        (lambda: sprinkler().given({"Rain": "yes"}), "Did you mean 'rain'"),
        (lambda: sprinkler().given({"rain": "Yes"}), "Did you mean 'yes'"),
        (lambda: sprinkler().given(["rain"]), "must be a dict"),
        (lambda: sprinkler().draw(0, -1), "whole number"),
        (lambda: sprinkler().draw(0, 10**13), "Take fewer"),
        (lambda: sprinkler().marginals(None), "JunctionTree"),
        (lambda: g.JunctionTree("alarm.bif"), "graphical.read"),
        (lambda: g.LikelihoodWeighting(g.Ising(3, 0.1)), "needs a BayesianNetwork"),
        (lambda: g.BeliefPropagation(sprinkler(), damping=1), "damping"),
        (lambda: g.Gibbs(scan="randon"), "Did you mean 'random'"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(mc.InputError, match=message):
        make()


def test_evidence_that_the_zeros_rule_out_is_refused_at_once():
    with pytest.raises(g.ImpossibleEvidenceError, match="wet='yes', rain='no', sprinkler='no'"):
        sprinkler().given({"wet": "yes", "rain": "no", "sprinkler": "no"})
    with pytest.raises(g.ImpossibleEvidenceError, match="cannot also be 'no'"):
        sprinkler().given({"wet": "yes"}).given({"wet": "no"})


@pytest.mark.parametrize(
    "method",
    [
        g.JunctionTree,
        g.MeanField,
        g.BeliefPropagation,
        lambda model: model.draw(0, 10),
        lambda model: mc.Sampler(model).run(10, rng=0),
        lambda model: g.LikelihoodWeighting(model).run(1000, rng=0),
        lambda model: g.LikelihoodWeighting(model).run(rng=0),
        lambda model: g.EvidenceRejection(model).run(10, rng=0),
    ],
)
def test_impossible_evidence_that_takes_a_search_is_refused_by_each_method(method):
    # Three bits cannot all differ, though any two can.
    pairs = {"ab": ["a", "b"], "bc": ["b", "c"], "ca": ["c", "a"]}
    tables = dict.fromkeys("abc", HALF) | dict.fromkeys(pairs, np.array([COPY, 1 - COPY]))
    net = g.BayesianNetwork(dict.fromkeys(tables, YES_NO), tables, pairs)
    model = net.given(dict.fromkeys(pairs, "yes"))
    with pytest.raises(g.ImpossibleEvidenceError, match="ab='yes'"):
        method(model)
