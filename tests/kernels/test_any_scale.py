"""Shifting or rescaling parameters, or adding to the log density, changes no answer and no cost."""

import functools

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import mcframe as mc
from tests import hard_targets as hard

SAMPLERS = {
    "default": mc.Sampler,
    "walk": lambda target: mc.Sampler(target, mc.MetropolisHastings("random-walk")),
    "slice": lambda target: mc.Sampler(target, mc.Slice(), chains=16).burn_in(40),
    "pcn": lambda target: mc.Sampler(target, mc.MetropolisHastings("crank-nicolson")).burn_in(100),
}


@functools.cache
def cost_and_scores(name, powers=(0, 0), shift=0, constant=0):
    sd = 10.0 ** np.array(powers)
    gaussian = hard.Gaussian(shift * sd, sd, 0.7)
    target = mc.Density(lambda x: gaussian.log_density(x) + constant, mc.Real(2), vectorized=True)
    trace = SAMPLERS[name](target).run(until=mc.Ess(400), init=(shift + 1.5) * sd, rng=0)
    return trace.evaluations, hard.scores(gaussian, trace)


@pytest.mark.parametrize("name", SAMPLERS)
@settings(max_examples=4, deadline=None, derandomize=True)
@given(
    powers=st.tuples(st.integers(-100, 100), st.integers(-100, 100)),
    shift=st.integers(-(10**4), 10**4),
    constant=st.integers(-(10**9), 10**9),
)
@example(powers=(-100, 100), shift=1000, constant=10**6)
def test_no_kernel_has_a_scale_of_its_own(name, powers, shift, constant):
    cost, scores = cost_and_scores(name, powers, shift, constant)
    assert np.abs(scores).max() < 4.5
    assert cost < 2 * cost_and_scores(name)[0]
