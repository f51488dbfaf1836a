"""The default sampler takes a gradient from a record where that pays, and is right without one."""

import sys

import numpy as np
import pytest
from scipy import integrate, special

import mcframe as mc

pytest.importorskip("jax")

LIMIT = 4.5  # standard errors
SDS = np.geomspace(0.5, 5, 45)


def is_near(estimate, truth):
    return np.all(np.abs(estimate.value - truth) < LIMIT * estimate.error)


def gaussian(x):
    return -0.5 * np.sum((x / SDS) ** 2)


def funnel(p):
    return -(p["v"] ** 2) / 8 - 0.5 * np.sum(p["x"] ** 2 * np.exp(-p["v"]) + p["v"])


FUNNEL = mc.Density(funnel, mc.Named(v=mc.Real(), x=mc.Real(9)))


def test_a_hard_target_is_recorded_and_every_evaluation_is_the_functions_own():
    calls = []
    target = mc.Density(lambda p: calls.append(1) or funnel(p), FUNNEL.space)
    trace = mc.Sampler(target).run(until=mc.Ess(1000), rng=0)
    assert (trace.info["autodiff"], trace.info["kernel"]) == ("recorded", "Hamiltonian")
    assert len(calls) == trace.evaluations
    assert is_near(mc.Mean(lambda p: p["v"] ** 2).estimate(trace), 4)


def test_an_easy_target_is_not_recorded_and_nor_is_any_with_autodiff_off():
    easy = mc.Sampler(mc.Density(lambda x: -x @ x, mc.Real(5))).run(until=mc.Ess(400), rng=0)
    declined = mc.Sampler(FUNNEL, autodiff=False).run(5, rng=0)
    assert not {"autodiff", "gradients"} & {*easy.info, *declined.info}
    with pytest.raises(mc.InputError, match="needs the target's gradient"):
        mc.Sampler(FUNNEL, mc.NoUTurn(), autodiff=False).run(5)
    with pytest.raises(mc.InputError, match="True or False"):
        mc.Sampler(FUNNEL, autodiff="no")


def test_a_kernel_that_needs_a_gradient_gets_one_even_in_a_gibbs_block():
    def density(p):
        return -0.5 * np.sum((p["x"] - np.array([0.0, 1, 2])[p["k"]]) ** 2)

    target = mc.Density(density, mc.Named(k=mc.Integer(0, 2), x=mc.Real(2)))
    kernel = mc.Gibbs({"x": mc.Hamiltonian(), "k": mc.MetropolisHastings(mc.IntegerWalk())})
    trace = mc.Sampler(target, kernel).run(300, rng=0)
    assert trace.info["autodiff"] == "recorded"
    assert is_near(mc.Mean("x").estimate(trace), 1)


def test_a_record_that_is_wrong_cannot_change_the_answer():
    calls = []

    def late(x):  # It is recorded before it settles on its true form.
        calls.append(1)
        return -0.5 * np.sum(x**2) / (1.3 if len(calls) > 200 else 1)

    trace = mc.Sampler(mc.Density(late, mc.Real(2)), mc.Hamiltonian()).run(400, rng=0)
    assert trace.info["autodiff"] == "recorded"
    estimate = mc.Mean(lambda x: (x**2).mean(axis=1)).estimate(trace)
    assert is_near(estimate, 1.3)
    assert not is_near(estimate, 1)


def test_a_function_that_cannot_be_recorded_goes_on_and_names_its_line():
    def opaque(x):
        return gaussian(np.frombuffer(x.tobytes()))

    trace = mc.Sampler(mc.Density(opaque, mc.Real(45))).run(until=mc.Ess(400), rng=0)
    assert "x.tobytes()" in trace.info["autodiff"]
    assert is_near(mc.Mean(lambda x: ((x / SDS) ** 2).mean(axis=1)).estimate(trace), 1)


def stepped(x):
    return -0.5 * np.sum(x**2, axis=1) - (x[:, 0] > 0)


def branching(x):
    return sum(-(each**2) / 2 if each < 0 else -(each**2) / 3 for each in x)


@pytest.mark.parametrize(
    ("target", "reason", "share"),
    [
        (mc.Density(stepped, mc.Real(41), vectorized=True), "jumps", special.expit(1)),
        (mc.Density(branching, mc.Real(41)), "branches", 1 / (1 + 1.5**0.5)),
    ],
)
def test_a_poor_gradient_is_dropped(target, reason, share):
    trace = mc.Sampler(target).run(until=mc.Ess(400), rng=0)
    assert reason in trace.info["autodiff"]
    assert is_near(mc.Probability(lambda x: x[:, 0] < 0).estimate(trace), share)


def test_a_second_path_is_recorded_when_the_chains_reach_it():
    def kinked(t):
        return -(t**2) / 2 if t < 1 else 0.5 - t

    target = mc.Density(lambda x: kinked(x[0]) + gaussian(x[1:]), mc.Real(46))
    trace = mc.Sampler(target).run(until=mc.Ess(1000), rng=0)
    low, high = (
        integrate.quad(lambda t: np.exp(kinked(t)), *ends)[0] for ends in [(-9, 1), (1, 40)]
    )
    assert trace.info["autodiff"] == "recorded"
    assert is_near(mc.Probability(lambda x: x[:, 0] > 1).estimate(trace), high / (low + high))


def test_a_recorded_run_resumes_to_the_same_draws(tmp_path):
    pytest.importorskip("zarr")
    sampler = mc.Sampler(FUNNEL)
    sampler.run(20, rng=1, store=tmp_path)
    resumed = sampler.run(40, rng=1, store=tmp_path)
    assert resumed.info["autodiff"] == "recorded"
    np.testing.assert_array_equal(resumed["x"], sampler.run(40, rng=1)["x"])


def test_a_slow_run_without_jax_says_that_it_would_help(monkeypatch):
    monkeypatch.setitem(sys.modules, "jax", None)
    monkeypatch.setattr("mcframe.samplers.loop.driver._SLOW", 0)
    monkeypatch.setattr("mcframe.samplers.loop.driver._TICK", 0)
    with pytest.warns(UserWarning, match="If JAX is installed") as heard:
        trace = mc.Sampler(FUNNEL).run(5, rng=0)
    assert len(heard) == 1
    assert "JAX" in trace.info["autodiff"]
