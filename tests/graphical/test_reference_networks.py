import functools
import json

import numpy as np
import pytest

import mcframe as mc
from mcframe import graphical as g
from tests.graphical.networks import assert_within_error_bars, flat
from tests.reference import reference_file

DIRECTED = ["asia", "child", "alarm", "hepar2", "win95pts", "andes", "pigs"]
ALL = [*DIRECTED, "grid4x4"]


@functools.cache
def reference(name):
    """The model given its evidence, its marginals as one array, and its log evidence."""
    answers = json.loads(reference_file("networks", f"{name}.json").read_text())
    net = g.read(reference_file("networks", f"{name}.{'bif' if name in DIRECTED else 'uai'}"))
    known = answers["marginals"] | {name: {state: 1} for name, state in answers["evidence"].items()}
    marginals = [known[name].get(state, 0) for name in net.states for state in net.states[name]]
    return net.given(answers["evidence"]), np.array(marginals), answers.get("log_evidence")


@pytest.mark.parametrize("name", ALL)
def test_exact_answers(name):
    model, marginals, log_evidence = reference(name)
    tree = g.JunctionTree(model)
    np.testing.assert_allclose(flat(tree.marginals()), marginals, atol=1e-6, rtol=0)
    if log_evidence is not None:
        assert tree.log_normalizer == pytest.approx(log_evidence, abs=1e-5)


@pytest.mark.parametrize("name", ALL)
def test_a_bare_run_of_gibbs_ends_within_its_error_bars(name):
    model, marginals, _ = reference(name)
    trace = mc.Sampler(model).run(max_draws=1000, rng=0)
    assert assert_within_error_bars(model, trace, marginals).max() < 0.01


@pytest.mark.parametrize("name", ["alarm", "grid4x4"])
def test_blocks_alone_are_not_trapped(name):
    model, marginals, _ = reference(name)
    trace = mc.Sampler(model, g.Gibbs(max_entries=64)).burn_in(30).run(150, rng=0)
    assert "blocks" in trace.info["moves"]
    assert assert_within_error_bars(model, trace, marginals).max() < 0.02


@pytest.mark.parametrize("name", DIRECTED)
def test_weighting_is_within_its_error_bars(name):
    model, marginals, _ = reference(name)
    trace = g.LikelihoodWeighting(model).run(40_000, rng=0)
    assert assert_within_error_bars(model, trace, marginals).max() < 0.03
    evidence = trace.estimates["log_evidence"]
    assert abs(evidence.value - g.JunctionTree(model).log_normalizer) < 4 * evidence.error


def test_a_thousand_variables_from_a_gzipped_file():
    net = g.read(reference_file("networks", "munin2.bif.gz"))
    exact, n = flat(g.JunctionTree(net).marginals()), 10_000
    draws = net.draw(0, n)
    counts = [np.bincount(draws[name], minlength=len(each)) for name, each in net.states.items()]
    assert (np.abs(np.concatenate(counts) - n * exact) <= 5 * np.sqrt(n * exact) + 4).all()
