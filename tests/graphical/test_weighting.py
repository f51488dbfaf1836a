import numpy as np
import pytest
from hypothesis import given

import mcframe as mc
from mcframe import graphical as g
from tests.graphical.networks import (
    YES_NO,
    assert_drawn_from,
    assert_within_error_bars,
    enumerated,
    networks,
    sprinkler,
)

SAMPLERS = [g.LikelihoodWeighting, g.EvidenceRejection]


def unlikely(count):
    """Evidence that only one state of a cause explains, and that state is rare."""
    children = [f"y{each}" for each in range(count)]
    tables = {"cause": [1 - 1e-4, 1e-4]} | dict.fromkeys(children, ((0.99, 0.01), (0.5, 0.5)))
    net = g.BayesianNetwork(dict.fromkeys(tables, YES_NO), tables, dict.fromkeys(children, "cause"))
    return net.given(dict.fromkeys(children, "yes"))


@pytest.mark.parametrize("sampler", SAMPLERS)
@given(model=networks(directed=True))
def test_it_agrees_with_enumeration(sampler, model):
    marginals, log_z = enumerated(model)
    trace = sampler(model).run(10_000, rng=0)
    assert_within_error_bars(model, trace, marginals)
    evidence = trace.estimates["log_evidence"]
    assert abs(evidence.value - log_z) <= 5 * evidence.error + 1e-9


def test_rejection_is_exact():
    model = sprinkler().given({"wet": "yes"})
    assert_drawn_from(model, g.EvidenceRejection(model).run(50_000, rng=0).points())


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_a_longer_run_begins_with_a_shorter_one(sampler):
    model = sprinkler().given({"wet": "yes"})
    short, long = (sampler(model).run(draws, rng=3) for draws in (15_001, 40_000))
    assert long.shape == (1, 40_000)
    np.testing.assert_array_equal(short["rain"], long["rain"][:, :15_001])


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_estimators_and_stopping_rules_work_unchanged(sampler):
    model = sprinkler().given({"wet": "yes"})
    trace = sampler(model).estimate(rain=mc.Mean("rain")).run(rng=0)
    rain = trace.estimates["rain"]
    assert all(finding.ok for finding in trace.findings)
    assert abs(rain.value - 0.4581 / 0.6471) < 4 * rain.error < 0.04


def test_a_few_heavy_weights_are_a_warning():
    with pytest.warns(mc.ConvergenceWarning, match="effective draws"):
        g.LikelihoodWeighting(unlikely(6)).run(100_000, rng=0)


def test_a_cause_that_was_never_drawn_is_a_warning():
    # The weights are all equal, so nothing in the draws shows that they are wrong.
    with pytest.warns(mc.ConvergenceWarning, match="missed"):
        trace = g.LikelihoodWeighting(unlikely(6)).run(200, rng=0)
    assert not trace["cause"].any()


def test_rejection_gives_up_on_rare_evidence():
    with pytest.raises(mc.SamplingError, match="too rare for rejection"):
        g.EvidenceRejection(unlikely(20)).run(10, rng=0)
