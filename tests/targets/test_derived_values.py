"""Derived values, emcee's blobs, are those of the very call that was accepted."""

import io
import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import mcframe as mc
from mcframe.evaluation.derived_values import Evaluated
from mcframe.evaluation.evaluator import Evaluator
from tests.runtime.runs import Fuse

SPACE = mc.Named(mu=mc.Real(2), tau=mc.Positive())
PRIOR = {"mu": stats.norm(np.zeros(2), 3), "tau": stats.expon()}


def plain(p):
    return -0.5 * ((p["mu"] - 1) ** 2).sum(axis=-1) + 2 * np.log(p["tau"]) - p["tau"]


def derived_of(p):
    return {"scaled": (p["mu"].T * p["tau"]).T, "spread": p["tau"] ** 2}


def with_blobs(p):
    return plain(p), derived_of(p)


def gradient(p):
    return {"mu": 1 - p["mu"], "tau": 2 / p["tau"] - 1}


def assert_belong(trace):
    weighed = slice(None) if trace.log_weights is None else trace.log_weights.ravel() > -np.inf
    for name, values in derived_of(trace.points()).items():
        assert trace.derived[name].shape[:2] == trace.shape
        kept = trace[name].reshape(values.shape)
        np.testing.assert_allclose(kept[weighed], values[weighed], rtol=1e-11, atol=1e-13)


class TwoSteps(mc.Kernel):
    """A user's kernel, which moves twice, and evaluates in an order of its own."""

    unconstrained = True

    def step(self, rng, target, state):
        x, here = state.position, state.log_density
        for _ in range(2):
            y = x + rng.standard_normal(x.shape)
            there = target.log_density(y[::-1])[::-1]
            accepted = np.log(rng.random(len(x))) < there - here
            x, here = np.where(accepted[:, None], y, x), np.where(accepted, there, here)
        return mc.State(x, here)


def walk():
    return mc.MetropolisHastings(mc.RandomWalk(1.0))


KERNELS = {
    "default": lambda: None,
    "walk": walk,
    "slice": mc.Slice,
    "stretch": mc.Stretch,
    "hmc": mc.Hamiltonian,
    "nuts": mc.NoUTurn,
    "learned": lambda: mc.Reparameterized(walk()),
    "gibbs": lambda: mc.Gibbs({"mu": walk(), "tau": mc.Slice()}),
    "cycle": lambda: mc.Cycle([walk(), TwoSteps()]),
    "tempering": lambda: mc.ParallelTempering(walk()),
    "user's": TwoSteps,
}


@pytest.mark.parametrize("kernel", KERNELS)
def test_every_kernel_keeps_them_and_they_cost_no_evaluation(kernel):
    def run(fn):
        target = mc.Density(fn, SPACE, vectorized=True, gradient=gradient)
        return mc.Sampler(target, KERNELS[kernel](), chains=16).burn_in(80).thin(2).run(50, rng=1)

    trace, bare = run(with_blobs), run(plain)
    assert_belong(trace)
    assert np.array_equal(trace["mu"], bare["mu"])
    assert trace.evaluations == bare.evaluations
    assert not bare.derived


@pytest.mark.parametrize("space", [mc.Real(), mc.Integer(0, 3)])
def test_a_chain_that_stays_keeps_the_value_of_the_call_that_brought_it(space):
    calls, serial = [], itertools.count()

    def log_prob(x):
        calls.append(x)
        return -0.5 * x**2, next(serial)

    proposal = mc.RandomWalk(3.0) if space.continuous else mc.IntegerWalk()
    sampler = mc.Sampler(mc.Density(log_prob, space), mc.MetropolisHastings(proposal), chains=4)
    trace = sampler.burn_in(5).run(60, rng=1)
    assert np.array_equal(np.array(calls)[trace["blob_0"].astype(int)], trace["x"])
    assert np.array_equal(np.diff(trace["blob_0"]) != 0, np.diff(trace["x"]) != 0)


@pytest.mark.parametrize(
    "impossible", [-np.inf, (-np.inf, None), (-1e100, None, 0), (-np.inf, "no")]
)
@pytest.mark.parametrize("threads", [0, 4])
def test_an_impossible_point_may_return_anything_beside(impossible, threads):
    buffer = np.empty(2)

    def log_prob(x):
        vector = np.multiply([1, 2], x, out=None if threads else buffer)
        return (-x, 0 if x > 1 else x, vector) if x > 0 else impossible

    sampler = mc.Sampler(mc.Density(log_prob, mc.Real()), walk(), chains=4).burn_in(5)
    with ThreadPoolExecutor(threads or 1) as pool:
        trace = sampler.run(30, rng=1, executor=pool if threads else None)
    assert np.array_equal(trace["blob_0"], np.where(trace["x"] > 1, 0, trace["x"]))
    assert np.array_equal(trace["blob_1[1]"], 2 * trace["x"])


class Subclass(mc.Target):
    space = SPACE

    def log_density(self, x):
        return with_blobs(x)


def as_emcee_vectorizes(p):
    return [with_blobs({"mu": mu, "tau": tau}) for mu, tau in zip(p["mu"], p["tau"], strict=True)]


@pytest.mark.parametrize(
    "target",
    [
        Subclass(),
        mc.Density(with_blobs, SPACE),
        mc.Density(as_emcee_vectorizes, SPACE, vectorized=True),
        mc.Posterior(PRIOR, with_blobs),
        mc.Posterior(PRIOR, with_blobs, vectorized=True),
    ],
)
def test_any_kind_of_target_may_return_them(target):
    assert_belong(mc.Sampler(target, walk(), chains=4).burn_in(5).run(20, rng=1))


def test_their_names_work_as_a_variables_do():
    sampler = mc.Sampler(mc.Density(with_blobs, SPACE, vectorized=True), chains=16)
    trace = sampler.estimate(spread=mc.Mean("spread")).run(200, rng=1)
    estimate = trace.estimates["spread"]
    assert abs(estimate.value - 12) < 4 * estimate.error
    assert trace.names == ("mu", "tau")
    assert mc.Quantile("scaled[1]", 0.5).estimate(trace).value > 0
    assert mc.running(trace, mc.Mean("spread")).value[-1] == estimate.value
    assert_belong(mc.resample(trace, 100, rng=1))
    mc.to_csv(trace, file := io.StringIO())
    assert file.getvalue().splitlines()[0].endswith('"scaled[0]","scaled[1]","spread"')


def test_a_misspelt_name_is_refused_at_the_first_call():
    calls = []
    target = mc.Density(lambda p: calls.append(1) or with_blobs(p), SPACE, vectorized=True)
    with pytest.raises(mc.InputError, match="spread"):
        mc.Sampler(target).estimate(mean=mc.Mean("spraed")).run(rng=1)
    assert len(calls) == 1


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (lambda x: {"x": x}, "another name"),
        (lambda x: "text", "real number"),
        (lambda x: np.ones(2 + (x > 0)), "one shape"),
    ],
)
def test_what_cannot_be_kept_is_refused(extra, message):
    with pytest.raises(mc.InputError, match=message):
        mc.Sampler(mc.Density(lambda x: (-(x**2), extra(x)), mc.Real()), walk()).run(5, rng=1)


@pytest.mark.parametrize("scale", [1e-100, 1, 1e100])
def test_a_point_is_found_after_a_round_trip_and_one_never_met_is_evaluated(scale):
    evaluator = Evaluator(mc.Density(lambda x: (0.0, x[0]), mc.Real(2)))
    x = scale * np.random.default_rng(1).normal(size=(50, 2))
    with evaluator.recording() as call_log:
        evaluator.log_density(x)
    rounded = (x[::-1] + 3 * scale) - 3 * scale
    derived = call_log.at(rounded)
    assert np.array_equal(derived["blob_0"], x[::-1, 0])
    assert evaluator.tally.evaluations == 50
    near = x * (1 + 1e-9)
    assert np.array_equal(call_log.at(near, Evaluated(rounded, derived))["blob_0"], near[:, 0])


@pytest.mark.parametrize("kernel", ["walk", "tempering"])
@pytest.mark.parametrize("after", [30, 70])
def test_a_broken_run_resumes_with_the_same_values_and_evaluations(kernel, after, tmp_path):
    fuse = Fuse()
    target = mc.Density(fuse(with_blobs), SPACE, vectorized=True)
    sampler = mc.Sampler(target, KERNELS[kernel](), chains=4).burn_in(40)
    whole = sampler.run(60, rng=1)
    with fuse.blowing(fuse.calls - 100 + after):
        sampler.run(60, rng=1, store=tmp_path / "run")
    resumed = sampler.run(60, rng=1, store=tmp_path / "run")
    assert resumed.evaluations == whole.evaluations
    assert np.array_equal(mc.load(tmp_path / "run")["scaled"], whole["scaled"])


def test_they_reach_arviz():
    pytest.importorskip("arviz")
    trace = mc.Sampler(Subclass(), walk(), chains=4).burn_in(0).run(10, rng=1)
    posterior = mc.to_arviz(trace, dims={"scaled": ["axis"]}).posterior
    assert np.array_equal(posterior["scaled"].sel(axis=1), trace["scaled[1]"])


def half_plane(p):
    return np.where(p["mu"][:, 0] > 0, plain(p), -np.inf), derived_of(p)


@pytest.mark.filterwarnings("ignore::mcframe.ConvergenceWarning")
@pytest.mark.parametrize(
    "sampler",
    [
        mc.SmcSampler,
        lambda posterior: mc.SmcSampler(posterior, TwoSteps()),
        mc.NestedSampler,
        mc.ImportanceSampler,
        lambda posterior: mc.ImportanceSampler(posterior, {**PRIOR, "tau": stats.norm(1, 2)}),
    ],
)
def test_every_weighted_sampler_keeps_them_at_no_cost(sampler):
    def run(fn):
        return sampler(mc.Posterior(PRIOR, fn, vectorized=True)).run(1000, rng=1)

    trace, bare = run(half_plane), run(lambda p: half_plane(p)[0])
    assert_belong(trace)
    assert trace.evaluations == bare.evaluations
    squares = mc.Mean(lambda p: p["tau"] ** 2).estimate(bare).value
    assert mc.Mean("spread").estimate(trace).value == pytest.approx(squares)
    assert mc.summary(trace)["spread"]["mean"] == pytest.approx(squares)
