"""A streamed run gives what a kept one would, in constant memory."""

import itertools
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.stats as st

import mcframe as mc
from mcframe.samplers.loop import stored_driver
from tests.chains import assert_near, batched, normal, walk
from tests.runtime.runs import Fuse, assert_same

NORMALS = st.norm(np.zeros(2))


def first(x):
    return x[:, 0]


def growth(x):
    return np.exp(x[:, 0] / 2)


ESTIMATORS = {
    "mean": (mc.Mean(), 0),
    "growth": (mc.Mean(growth), np.exp(1 / 8)),
    "far": (mc.Probability(lambda x: x[:, 0] > 1.5), st.norm.sf(1.5)),
    "variance": (mc.Variance(growth), np.exp(1 / 2) - np.exp(1 / 4)),
    "controlled": (mc.ControlVariates(growth, first, 0), np.exp(1 / 8)),
    "ratio": (mc.FunctionOfMeans(np.divide, lambda x: first(x) * growth(x), growth), 0.5),
}
SAMPLERS = {
    **{
        kind: (mc.DirectSampler(NORMALS, points=kind), 50_001)
        for kind in ("random", "antithetic", "latin", "sobol")
    },
    "normalised weights": (mc.ImportanceSampler(NORMALS, st.t(4, [0.3, 0])), 50_001),
    "relative weights": (mc.ImportanceSampler(batched(lambda x: normal(x) - 900)), 50_001),
    "chains": (walk(chains=32), 3001),
}
every_kind = pytest.mark.parametrize("name", SAMPLERS)


@every_kind
def test_the_estimates_are_those_of_the_kept_draws(name):
    sampler, draws = SAMPLERS[name]
    sampler = sampler.estimate(**{key: each for key, (each, _) in ESTIMATORS.items()})
    kept, streamed = sampler.run(draws, rng=1), sampler.stream().run(draws, rng=1)
    assert streamed.shape[1] == 0
    assert streamed.info["streamed"] == kept.shape
    for key, (_, truth) in ESTIMATORS.items():
        mine, theirs = streamed.estimates[key], kept.estimates[key]
        assert mine.warnings == theirs.warnings
        # The controls' coefficient and a variance's correction depend a little on the batches.
        slack = {"controlled": 1, "variance": 0.01}.get(key, 1e-6) * np.max(theirs.error) + 1e-12
        np.testing.assert_allclose(mine.value, theirs.value, atol=slack, rtol=0)
        # An error from a thousand batches or more varies by 2%, and two from chains by 5% each.
        if key != "controlled" or name not in ("latin", "sobol"):
            np.testing.assert_allclose(mine.error, theirs.error, rtol=0.25, atol=1e-12)
        assert np.all(np.abs(mine.value - truth) <= 4.5 * mine.error + 1e-12)
    assert streamed.estimates["growth"].ess == pytest.approx(kept.estimates["growth"].ess, rel=0.4)


@pytest.mark.parametrize("name", ["random", "relative weights", "sobol", "latin", "chains"])
def test_memory_does_not_grow(name):
    sampler = SAMPLERS[name][0].estimate(growth=mc.Mean(growth)).stream()
    draws = 2**21
    if name == "chains":
        sampler, draws = walk(chains=512).estimate(growth=mc.Mean(growth)).stream(), 2**12
    sampler.run(64, rng=0)
    tracemalloc.start()
    try:
        trace = sampler.run(draws, rng=1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 0.6 * 16 * trace.info["draws"]
    assert_near(trace.estimates["growth"], np.exp(1 / 8))


@every_kind
def test_rules_stop_it(name):
    sampler, mean = SAMPLERS[name][0].estimate(x=mc.Mean()).stream(), mc.Mean(growth)
    trace = sampler.estimate(growth=mean).run(until=mc.StandardError(mean, absolute=0.004), rng=1)
    assert trace.estimates["growth"].error <= 0.004
    assert_near(trace.estimates["growth"], np.exp(1 / 8))
    bare = sampler.run(rng=1)
    assert all(bare.findings)
    assert 4000 <= bare.findings[0].value <= bare.info["draws"]


def test_a_long_run_may_pass_the_usual_limit():
    rule = mc.StandardError(mc.Mean(), absolute=2.5e-4)
    trace = mc.DirectSampler(st.norm()).estimate(x="mean").stream().run(until=rule, rng=1)
    assert trace.info["draws"] > 1.5e7
    assert_near(trace.estimates["x"], 0)


@pytest.mark.parametrize("name", ["random", "relative weights", "sobol", "chains"])
def test_it_resumes_with_the_same_bits(name, tmp_path):
    fuse, (sampler, draws) = Fuse(), SAMPLERS[name]
    sampler = sampler.estimate(growth=mc.Mean(fuse(growth)), spread=mc.Variance()).stream()
    with fuse.blowing(after=14) as caught:
        sampler.run(draws // 2, rng=1, store=tmp_path / "broken")
    so_far = caught.value.trace.estimates["growth"]
    assert mc.load(tmp_path / "broken").estimates["growth"].value == so_far.value
    with ThreadPoolExecutor(2) as pool:
        resumed = sampler.run(draws // 2, rng=1, store=tmp_path / "broken", executor=pool)
    whole = sampler.run(draws // 2, rng=1, store=tmp_path / "whole")
    for key, each in whole.estimates.items():
        np.testing.assert_array_equal(resumed.estimates[key].interval, each.interval)
    assert_same(mc.load(tmp_path / "whole"), whole)
    other = sampler.estimate(growth=mc.Mean(lambda x: 2 * growth(x)))
    with pytest.raises(mc.InputError, match="different run"):
        other.run(draws, rng=1, store=tmp_path / "whole")


@pytest.mark.parametrize("name", ["random", "relative weights", "sobol", "latin", "chains"])
def test_another_release_goes_on_from_the_totals(name, tmp_path, monkeypatch):
    monkeypatch.setattr(stored_driver, "code_digest", itertools.count().__next__)
    sampler, draws = SAMPLERS[name]
    sampler = sampler.estimate(growth=mc.Mean(growth)).stream()
    before, again = (sampler.run(draws // 8, rng=1, store=tmp_path) for _ in range(2))
    assert again.estimates["growth"].value == before.estimates["growth"].value
    after = sampler.run(draws, rng=1, store=tmp_path)
    assert 4 * before.info["draws"] < after.info["draws"] <= 8.6 * before.info["draws"]
    assert after.estimates["growth"].error < before.estimates["growth"].error
    assert_near(after.estimates["growth"], np.exp(1 / 8))


def test_it_warns_as_a_kept_run_would():
    def warnings_of(sampler, estimator, draws=200_000):
        trace = sampler.estimate(it=estimator).stream().run(draws, rng=1)
        return " ".join(trace.estimates["it"].warnings)

    assert "heavy-tailed" in warnings_of(mc.DirectSampler(st.cauchy()), mc.Mean())
    assert "never seen" in warnings_of(mc.DirectSampler(st.norm()), mc.Probability(lambda x: x > 7))
    assert "NaN" in warnings_of(mc.DirectSampler(st.norm()), mc.Mean(np.log))
    assert "heavy-tailed" in warnings_of(mc.ImportanceSampler(st.t(2), st.norm()), mc.Variance())
    assert "chains disagree" in warnings_of(walk(scale=1e-3).burn_in(0), mc.Mean(), 1000)
    with pytest.warns(mc.ConvergenceWarning, match="R-hat"):
        walk(scale=1e-3).burn_in(0).estimate(x="mean").check(mc.RHat()).stream().run(1000, rng=1)


def test_angles_fixed_values_large_offsets_and_the_evidence():
    space = mc.Named(angle=mc.Periodic(0, 2 * np.pi), far=mc.Real(), held=mc.Fixed(3.0))
    target = batched(lambda p: 4 * np.cos(p["angle"] - 0.1) - (p["far"] - 1e9) ** 2 / 2, space)
    sampler = mc.Sampler(target).estimate(
        angle=mc.Mean("angle"), held=mc.Mean("held"), spread=mc.Variance("far")
    )
    found = sampler.stream().run(rng=1, init={"angle": 1.0, "far": 1e9}).estimates
    for key, truth in {"angle": 0.1, "spread": 1}.items():
        assert_near(found[key], truth)
    assert (found["held"].value, found["held"].error, found["held"].warnings) == (3, 0, ())
    weighted = SAMPLERS["relative weights"][0].estimate(z="log-normalizer")
    assert_near(weighted.stream().run(30_000, rng=1).estimates["z"], np.log(2 * np.pi) - 900)


class Largest(mc.StreamingEstimator):
    def accumulate(self, totals, block):
        return max(totals or -np.inf, float(block["x"].max()))

    def conclude(self, totals):
        return mc.Estimate(totals, np.nan)


class Halved(mc.Mean):
    def estimate(self, trace):
        return mc.Estimate(super().estimate(trace).value / 2, 0)


def test_a_users_estimator_streams_or_is_refused_before_the_run():
    sampler = mc.DirectSampler(st.norm()).estimate(top=Largest())
    kept = sampler.run(10_000, rng=1)
    assert kept.estimates["top"].value == kept["x"].max()
    assert sampler.stream().run(10_000, rng=1).estimates["top"].value == kept["x"].max()
    for refused, words in [
        (sampler.estimate(middle=mc.Quantile("x", 0.5)), r"Quantile \(middle\)"),
        (sampler.estimate(half=Halved()), "Halved"),
        (sampler.check(mc.Geweke()), "Geweke"),
        (mc.DirectSampler(st.norm()), "no estimator"),
        (mc.RareEventSampler(st.norm(), abs, 3).estimate(x="mean"), "cannot stream"),
        (sampler.estimate(spread=mc.Mean(lambda x: x - x.mean())), "all the points at once"),
    ]:
        with pytest.raises(mc.InputError, match=words):
            refused.stream().run(10**12)
    with pytest.raises(mc.InputError, match=r"trace\.estimates"):
        mc.summary(sampler.stream().run(100))
