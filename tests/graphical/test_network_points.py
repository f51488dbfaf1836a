import numpy as np
import pytest

import mcframe as mc
from mcframe import graphical as g

NET = g.BayesianNetwork(
    states={"a": ["low", "middle", "high"], "b": ["no", "yes"]},
    tables={"a": [0.2, 0.3, 0.5], "b": [[0.9, 0.1], [0.5, 0.5], [0.2, 0.8]]},
    parents={"b": ["a"]},
)
MODEL = NET.given({"b": "yes"})


@pytest.mark.parametrize(
    "draw",
    [
        lambda: NET.draw(1, 50),
        lambda: g.JunctionTree(MODEL).draw(1, 50),
        lambda: mc.Sampler(MODEL).run(5, rng=1),
        lambda: mc.DirectSampler(MODEL).run(50, rng=1),
        lambda: g.LikelihoodWeighting(MODEL).run(500, rng=1),
        lambda: g.EvidenceRejection(MODEL).run(500, rng=1),
    ],
)
def test_arithmetic_on_codes_does_not_overflow(draw):
    codes = draw()["a"]
    assert (codes * 100 * 100 * 100).max() == 2_000_000
    assert np.exp(codes).dtype == float


def test_products_of_spins_do_not_overflow():
    length = mc.Mean(lambda s: np.einsum("nij,nij->n", s, s))
    trace = mc.Sampler(g.Ising((200, 200), 0.1), chains=2).burn_in(0).run(2, rng=1)
    assert length.estimate(trace).value == 40_000
    spins = trace["x"].reshape(4, -1)
    assert (np.diag(spins @ spins.T) == 40_000).all()


def test_a_trace_that_ignores_the_evidence_is_refused():
    trace = mc.Sampler(NET).run(5, rng=1)
    for method in (MODEL.marginals, MODEL.marginal_estimates):
        with pytest.raises(mc.InputError, match=r"'b' is not 'yes'.*given"):
            method(trace)


def test_draws_of_no_weight_may_go_against_the_evidence():
    draws = {"a": np.array([[0, 1, 2]]), "b": np.array([[0, 1, 1]])}
    log_weights = np.array([[-np.inf, 0, np.log(3)]])
    trace = mc.Trace(draws, log_weights=log_weights, dependence="independent")
    assert MODEL.marginals(trace)["a"] == pytest.approx({"low": 0, "middle": 0.25, "high": 0.75})
