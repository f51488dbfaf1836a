import numpy as np
import pytest
from hypothesis import given, settings

import mcframe as mc
from mcframe import graphical as g
from tests.graphical.networks import YES_NO, enumerated, flat, networks, sprinkler


@settings(max_examples=60)
@given(networks(tree=True))
def test_belief_propagation_is_exact_on_trees(model):
    marginals, log_z = enumerated(model)
    beliefs = g.BeliefPropagation(model)
    assert beliefs.converged
    np.testing.assert_allclose(flat(beliefs.marginals()), marginals, atol=1e-8)
    assert beliefs.log_normalizer == pytest.approx(log_z, abs=1e-8)


@pytest.mark.filterwarnings("ignore::mcframe.core.errors.ConvergenceWarning")
@given(networks())
def test_loopy_beliefs_never_rule_out_a_possible_state(model):
    beliefs = g.BeliefPropagation(model, max_iterations=20)
    found = flat(beliefs.marginals())
    assert found.sum() == pytest.approx(len(model.states))
    assert (found[enumerated(model)[0] > 0] > 0).all()
    assert np.isfinite(beliefs.log_normalizer)


def test_a_table_within_another_makes_no_loop():
    factors = {("c", "a", "b"): np.arange(1, 13).reshape(2, 2, 3), ("b", "a"): np.eye(3, 2) + 0.1}
    model = g.MarkovNetwork({"a": YES_NO, "b": range(3), "c": YES_NO}, factors)
    for each in (model, model.given({"c": "no"})):
        np.testing.assert_allclose(flat(g.BeliefPropagation(each).marginals()), enumerated(each)[0])


def test_a_message_crosses_a_chain_longer_than_max_iterations():
    chain = g.Ising(60, 3.0, edges=[(i, i + 1) for i in range(59)]).given({0: 1})
    beliefs = g.BeliefPropagation(chain, max_iterations=5)
    assert beliefs.marginals()["x[59]"][1] == pytest.approx((1 + np.tanh(3) ** 59) / 2)


def test_the_bethe_free_energy_of_a_torus():
    beliefs = g.BeliefPropagation(g.Ising((5, 5), 0.2))
    assert beliefs.log_normalizer == pytest.approx(25 * np.log(2) + 50 * np.log(np.cosh(0.2)))


def test_damping_settles_messages_that_swing():
    model = g.Ising(5, -0.8, 0.1, edges=[(i, j) for i in range(5) for j in range(i)])
    with pytest.warns(mc.ConvergenceWarning, match="did not converge"):
        assert not g.BeliefPropagation(model, damping=0, max_iterations=200).converged
    assert g.BeliefPropagation(model, damping=0.6, max_iterations=200).converged


@given(networks())
def test_mean_field_gives_its_own_bound_which_is_below_log_z(model):
    field = g.MeanField(model)
    q = [np.array(list(each.values())) for each in field.marginals().values()]
    codes = np.indices([len(each) for each in q]).reshape(len(q), -1)
    weights = np.prod([each[row] for each, row in zip(q, codes, strict=True)], axis=0)
    log_p = model.log_density(dict(zip(model.states, codes[:, weights > 0], strict=True)))
    weights = weights[weights > 0]
    assert field.converged
    assert field.lower_bound == pytest.approx(weights @ (log_p - np.log(weights)), abs=1e-9)
    assert -np.inf < field.lower_bound <= enumerated(model)[1] + 1e-9


def test_mean_field_is_exact_for_independent_variables():
    field = g.MeanField(
        g.MarkovNetwork({"a": YES_NO, "b": range(3)}, {"a": [1, 3], "b": [0, 1, 4]})
    )
    np.testing.assert_allclose(flat(field.marginals()), [0.25, 0.75, 0, 0.2, 0.8])
    assert field.lower_bound == pytest.approx(np.log(20))


def test_mean_field_solves_the_curie_weiss_equation():
    mean = 2 * g.MeanField(g.Ising((4, 4), 0.3, 0.1)).marginals()["x[1, 2]"][1] - 1
    assert mean == pytest.approx(np.tanh(4 * 0.3 * mean + 0.1), abs=1e-6)


def test_mean_field_says_when_it_has_not_converged():
    with pytest.warns(mc.ConvergenceWarning, match="did not converge"):
        assert not g.MeanField(sprinkler(), max_iterations=1).converged
