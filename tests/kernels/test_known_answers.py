"""Classic Markov chain problems whose answers come from closed forms or quadrature."""

import numpy as np
import pytest
from scipy.special import gammainc, gammaincinv

import mcframe as mc
from tests.chains import assert_near, batched, normal
from tests.hard_targets import Banana

TIMES = np.array([2, 5, 9, 13, 18, 24, 31, 40, 52, 70, 90, 140, 210, 290, 380, 500, 650, 860]) / 100
TIMES = np.append(TIMES, [11.5, 16])


def test_hastings_uniform_walk_on_the_standard_normal():
    kernel = mc.MetropolisHastings(mc.UniformWalk(3))
    trace = mc.Sampler(batched(normal), kernel).burn_in(100).run(1000, rng=0)
    assert_near(mc.Mean().estimate(trace), 0)
    assert_near(mc.Mean(np.square).estimate(trace), 1)


@pytest.mark.parametrize("kernel", [mc.Slice(), mc.ParallelTempering(hottest=10)])
def test_the_banana(kernel):
    trace = mc.Sampler(Banana(), kernel).burn_in(150).run(500, rng=0)
    assert_near(mc.Mean("x[1]").estimate(trace), 0.385821)
    assert_near(mc.Mean(np.square).estimate(trace), [0.405763, 0.314821])


@pytest.fixture(scope="module")
def exponentials():
    """exp(-x - y - xy), in which each is exponential given the other."""
    kernel = mc.Gibbs(
        {
            "x": lambda rng, p: rng.exponential(1 / (1 + p["y"])),
            "y": lambda rng, p: rng.exponential(1 / (1 + p["x"])),
        }
    )
    space = mc.Named(x=mc.Positive(), y=mc.Positive())
    return mc.Sampler(space, kernel, chains=64).run(1000, rng=0)


def test_conditional_exponentials(exponentials):
    assert_near(mc.Mean("x").estimate(exponentials), 0.676875)
    assert_near(mc.Mean(lambda p: p["x"] * p["y"]).estimate(exponentials), 0.323125)
    # The marginal density of x at 0 is 1 / Z, and is the mean of the conditional's, 1 + y.
    assert_near(mc.RaoBlackwell(lambda p: 1 + p["y"]).estimate(exponentials), 1 / 0.596347)


def test_rao_blackwell_cuts_the_variance(exponentials):
    estimators = mc.Mean("x"), mc.RaoBlackwell(lambda p: 1 / (1 + p["y"]))
    plain, conditioned = (each.estimate(exponentials) for each in estimators)
    assert_near(conditioned, 0.676875)
    assert conditioned.error**2 < plain.error**2 / 8
    # The scatter of the separate chains shows the same, without relying on the error bars.
    by_chain = exponentials["x"].mean(axis=1), (1 / (1 + exponentials["y"])).mean(axis=1)
    assert by_chain[1].var() < by_chain[0].var() / 4
    assert mc.Agreement(*estimators).evaluate(exponentials).ok


@pytest.mark.parametrize(("a", "mean"), [(-1, 0.287600), (2, 2.373216), (38, 38.026279)])
def test_the_truncated_normal_by_augmentation(a, mean):
    # The height u is kept as its logarithm, since the density at 38 underflows.
    def draw_x(rng, p):
        r = np.sqrt(-2 * p["log_u"])
        return rng.uniform(np.maximum(a, -r), r)

    kernel = mc.Gibbs(
        {
            "log_u": lambda rng, p: -(p["x"] ** 2) / 2 - rng.exponential(size=len(p["x"])),
            "x": draw_x,
        }
    )
    sampler = mc.Sampler(mc.Named(x=mc.Interval(a, np.inf), log_u=mc.Real()), kernel)
    assert_near(mc.Mean("x").estimate(sampler.omit("log_u").run(1000, rng=0)), mean)


class ExponentialMixture(mc.Target):
    """A time with label 1 has the rate λ, and one with label 0 the rate τλ."""

    space = mc.Named(
        p=mc.Interval(0, 1), rate=mc.Positive(), tau=mc.Interval(0, 1), z=mc.Integer(0, 1, 20)
    )

    def log_density(self, q):
        return np.where(q["z"], *self.by_label(q)).sum(axis=1) - q["rate"]

    def by_label(self, q):
        p, rate, tau = (q[name][:, None] for name in ("p", "rate", "tau"))
        return np.log(p * rate) - rate * TIMES, np.log((1 - p) * tau * rate) - tau * rate * TIMES

    def conditionals(self):
        def z(rng, q):
            fast, slow = self.by_label(q)
            return rng.logistic(size=fast.shape) < fast - slow

        def p(rng, q):
            return rng.beta(1 + q["z"].sum(axis=1), 21 - q["z"].sum(axis=1))

        def rate(rng, q):
            return rng.gamma(21, 1 / (1 + q["z"] @ TIMES + q["tau"] * ((1 - q["z"]) @ TIMES)))

        def tau(rng, q):
            shape, total = 21 - q["z"].sum(axis=1), 1e-9 + q["rate"] * ((1 - q["z"]) @ TIMES)
            return gammaincinv(shape, rng.random(len(shape)) * gammainc(shape, total)) / total

        return {"z": z, "p": p, "rate": rate, "tau": tau}


@pytest.mark.parametrize("how", ["exact", "a kernel for tau", "the default kernel"])
def test_the_exponential_mixture_with_labels(how):
    target = ExponentialMixture()
    blocks = target.conditionals() | ({} if how == "exact" else {"tau": mc.Slice()})
    kernel, draws = (None, 500) if how == "the default kernel" else (mc.Gibbs(blocks), 800)
    trace = mc.Sampler(target, kernel).burn_in(100).omit("z").run(draws, rng=0)
    assert "z" not in trace
    assert_near(mc.Mean("p").estimate(trace), 0.503099)
    assert_near(mc.Mean("rate").estimate(trace), 1.848356)
    assert_near(mc.Mean(lambda q: q["tau"] * q["rate"]).estimate(trace), 0.196130)
