import numpy as np
import pytest
from scipy import stats

import mcframe as mc
from tests.chains import assert_near, batched, normal, walk

COVARIANCE = np.array([[4.0, -1.8], [-1.8, 1.0]])


def run(target, proposal, draws=400):
    sampler = mc.Sampler(target, mc.MetropolisHastings(proposal), chains=64)
    return sampler.burn_in(100).run(draws, rng=1)


@pytest.mark.parametrize(
    ("proposal", "covariance"),
    [
        (mc.RandomWalk(2), 4 * np.eye(2)),
        (mc.RandomWalk([1, 3]), np.diag([1, 9])),
        (mc.RandomWalk(COVARIANCE), COVARIANCE),
        (mc.UniformWalk([6, 12]), np.diag([3, 12])),
    ],
)
def test_a_walk_takes_the_steps_that_it_is_given_even_after_burn_in(proposal, covariance):
    flat = batched(lambda x: np.zeros(len(x)))
    steps = mc.Trace(np.diff(run(flat, proposal, 200)["x"], axis=1), dependence="independent")
    assert_near(mc.Mean().estimate(steps), 0)
    assert_near(mc.Mean(lambda s: s[:, :, None] * s[:, None]).estimate(steps), covariance)


def test_a_walk_with_no_scale_learns_a_narrow_correlated_target():
    factor = np.array([[1e3, 0], [1e-2, 1e-3]])
    whiten = np.linalg.inv(factor).T
    trace = walk(batched(lambda x: normal(x @ whiten)), chains=32).run(500, rng=1)
    assert_near(mc.Mean(lambda x: (x @ whiten) ** 2).estimate(trace), 1)
    assert 0.15 < trace.stats["accepted"].mean() < 0.55


def test_independent_proposals_are_corrected_for():
    gamma = batched(lambda x: 2 * np.log(x) - x, mc.Positive())
    assert_near(mc.Mean().estimate(run(gamma, mc.Independent(stats.expon(scale=5)), 200)), 3)


def test_proposing_from_the_target_always_accepts():
    target = {"a": stats.gamma(3), "k": stats.poisson(2)}
    sampler = mc.Sampler(target, mc.MetropolisHastings(mc.Independent(target))).burn_in(0)
    trace = sampler.run(20, rng=0)
    assert trace.stats["accepted"].all()
    assert trace["k"].dtype == np.int64


@pytest.mark.parametrize("reach", [1, 3])
def test_an_integer_walk_is_right_at_the_bounds_too(reach):
    space = mc.Named(k=mc.Integer(0, 2), flags=mc.Integer(0, 1, 2))
    target = batched(lambda p: np.log(1 + p["k"]) + np.log(3) * p["flags"][:, 0], space)
    trace = run(target, mc.IntegerWalk(reach=reach), 1500)
    assert_near(mc.Mean("k").estimate(trace), 8 / 6)
    assert_near(mc.Mean("flags").estimate(trace), [0.75, 0.5])


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: mc.RandomWalk(0), "above 0"),
        (lambda: mc.RandomWalk([[1, 2], [2, 1]]), "positive definite"),
        (lambda: mc.RandomWalk([1, 1, 1]), "2 unconstrained"),
        (lambda: mc.UniformWalk("wide"), "'wide'"),
        (lambda: mc.UniformWalk([1]), "2 unconstrained"),
        (lambda: mc.IntegerWalk(reach=0), "1 or more"),
        (mc.IntegerWalk, "moves integers"),
        (lambda: mc.Independent(stats.norm()), "on the target's space"),
        (lambda: mc.Independent(stats.expon([0, 0])), "covers the whole target"),
        (lambda: mc.Independent(stats.poisson([1, 1])), "integers"),
        (lambda: mc.Independent(batched(normal)), "cannot be drawn from"),
    ],
)
def test_a_proposal_that_does_not_fit_is_refused(make, words):
    with pytest.raises(mc.InputError, match=words):
        run(batched(normal), make())


def test_a_continuous_walk_refuses_integers():
    with pytest.raises(mc.InputError, match="IntegerWalk"):
        run(stats.poisson(3), mc.RandomWalk())
