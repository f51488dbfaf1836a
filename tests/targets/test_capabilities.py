"""A user's class offers what the built-in targets do."""

import numpy as np
import pytest
from scipy import stats

import mcframe as mc
from tests.chains import assert_near


class Joint(mc.Target):
    """Gamma(3) and a normal, with no `gradient` method."""

    space = mc.Named(a=mc.Positive(), b=mc.Real())

    def __init__(self):
        self.alone = 0

    def log_density(self, p):
        self.alone += len(p["a"])
        return self.both(p)[0], {"twice": 2 * p["b"]}

    def both(self, p):
        a, b = p["a"], p["b"]
        return 2 * np.log(a) - a - b**2 / 2, {"a": 2 / a - 1, "b": -b}, {"twice": 2 * b}

    def __mcframe_capabilities__(self):
        return mc.Capabilities(value_and_gradient=self.both)


def test_the_value_and_the_gradient_come_from_one_call():
    short, long = Joint(), Joint()
    mc.Sampler(short, "nuts").run(1, rng=0)
    trace = mc.Sampler(long, "nuts").run(200, rng=0)
    assert long.alone == short.alone
    assert_near(mc.Mean("a").estimate(trace), 3)
    np.testing.assert_allclose(trace["twice"], 2 * trace["b"])
    assert mc.testing.check_target(long, rng=0)


def test_a_subclass_that_changes_the_density_is_not_bypassed():
    class Shifted(Joint):
        def log_density(self, p):
            return super().log_density(p)[0] + p["b"]

    assert_near(mc.Mean("b").estimate(mc.Sampler(Shifted()).run(rng=0)), 1)


class Split(mc.Target):
    space = mc.Real()

    def log_density(self, x):
        return stats.norm.logpdf(x) + self.likelihood(x)

    def likelihood(self, x):
        return stats.norm.logpdf(1.5, x)

    def __mcframe_capabilities__(self):
        return mc.Capabilities(prior=stats.norm(), log_likelihood=self.likelihood)


@pytest.mark.parametrize("sampler", [mc.SmcSampler, mc.NestedSampler])
def test_a_prior_and_a_likelihood_give_the_evidence(sampler):
    evidence = sampler(Split()).run(rng=0).estimates["log_evidence"]
    assert_near(evidence, stats.norm.logpdf(1.5, 0, np.sqrt(2)))


@pytest.mark.parametrize(
    ("offer", "words"),
    [
        (lambda self: None, "must return an mc.Capabilities"),
        (lambda self: mc.Capabilities(log_likelihood=self.likelihood), "both or neither"),
        (lambda self: mc.Capabilities(value_and_gradient=np.negative), r"\(log density, gradient"),
        (lambda self: mc.Capabilities(value_and_gradient=lambda x: (-x * x, x)), "disagrees"),
        (
            lambda self: mc.Capabilities(value_and_gradient=lambda x: (-x * x, 1.5 - 2 * x)),
            "log_density gives",
        ),
        (
            lambda self: mc.Capabilities(prior=stats.norm(0, 2), log_likelihood=self.likelihood),
            "log_density gives",
        ),
    ],
)
def test_a_wrong_offer_is_refused(offer, words):
    target = type("Wrong", (Split,), {"__mcframe_capabilities__": offer})()
    with pytest.raises(mc.InputError, match=words):
        mc.Sampler(target).run(5, rng=0)
