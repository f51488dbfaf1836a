"""A costly function of the draws runs once for each, on the workers, within the run's limits."""

import os
import threading
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.stats as st

import mcframe as mc
from mcframe.core import points
from mcframe.runtime import deadline
from tests.chains import assert_near
from tests.runtime.runs import Fuse, assert_same, walk
from tests.runtime.test_budgets import SAMPLERS, Meter, abc

CHECKS = 16  # calls beyond one for each draw, which test that a function keeps the rows apart
NORMALS = st.norm(np.zeros(3))
EVERY = {
    **{name: SAMPLERS[name] for name in ("default", "fitted importance", "smc", "nested")},
    **{name: SAMPLERS[name] for name in ("rare event", "abc smc", "likelihood weighting")},
    "a user's": SAMPLERS["a user's"],
    "adjusted abc": lambda m: abc(mc.AbcRejection, m, tolerance=0.3, adjust=True),
    **{
        kind: lambda m, kind=kind: mc.DirectSampler(NORMALS, points=kind)
        for kind in ("random", "antithetic", "latin", "sobol")
    },
}
quietly = pytest.mark.filterwarnings("ignore::mcframe.core.errors.ConvergenceWarning")


def doubled(x):
    return {"twice": 2 * next(iter(points.by_name(x).values()))}


def bump(x):
    return np.exp(-2 * ((x - 0.4) ** 2).sum(axis=1))


@quietly
@pytest.mark.parametrize("name", EVERY)
def test_every_sampler_derives_once_a_draw_and_keeps_it(name, tmp_path):
    meter, plain = Meter(), EVERY[name](Meter()).run(300, rng=1)
    trace = EVERY[name](Meter()).derive(meter(doubled)).run(300, rng=1, store=tmp_path)
    first = trace.names[0]
    np.testing.assert_array_equal(trace[first], plain[first])
    np.testing.assert_array_equal(trace["twice"], 2 * trace[first])
    assert 0 <= sum(meter.sizes) - np.prod(trace.shape) <= CHECKS
    assert trace.evaluations == plain.evaluations + sum(meter.sizes)
    np.testing.assert_array_equal(mc.load(tmp_path)["twice"], trace["twice"])


@quietly
@pytest.mark.parametrize("name", ["random", "sobol", "latin", "default", "fitted importance"])
def test_the_cap_covers_derived_values(name):
    meter = Meter()
    sampler = EVERY[name](meter).derive(meter(doubled))
    trace = sampler.run(until=mc.Ess(1e6), max_evaluations=3000, rng=1)
    assert sum(meter.sizes) <= trace.evaluations <= 3000
    assert np.prod(trace.shape) >= 100
    assert np.isfinite(trace["twice"]).all()


@quietly
@pytest.mark.parametrize("by_name", [True, False])
def test_the_clock_stops_a_slow_model_soon(by_name, monkeypatch):
    meter = Meter()
    monkeypatch.setattr(deadline, "monotonic", lambda: meter.now)
    sampler, model = mc.DirectSampler(NORMALS), meter(bump)
    sampler = sampler.derive(lambda x: {"y": model(x)}) if by_name else sampler
    trace = sampler.estimate(y=mc.Mean("y" if by_name else model)).run(
        10**5, max_seconds=500, rng=1
    )
    assert 400 <= trace.shape[1] <= sum(meter.sizes) <= 1.3 * 500


def test_batches_are_bounded_and_a_rule_takes_the_name():
    meter = Meter()
    sampler = mc.DirectSampler(st.norm()).derive(meter(lambda x: {"y": x**2, "far": x > 2}))
    rule = mc.StandardError(mc.Mean("y"), absolute=0.005)
    trace = sampler.estimate(y=mc.Mean("y"), far=mc.Probability("far")).run(until=rule, rng=1)
    assert max(meter.sizes) == 4096
    assert_near(trace.estimates["y"], 1)
    assert_near(trace.estimates["far"], st.norm.sf(2))


def test_forms_of_function():
    sampler = mc.DirectSampler({"a": st.norm(), "b": st.expon()})
    trace = (
        sampler.derive(lambda p: {"sum": p["a"] + p["b"]}, vectorized=False)
        .derive(lambda p: pd.DataFrame({"product": p["a"] * p["b"]}))
        .run(100, rng=1)
    )
    np.testing.assert_array_equal(trace["sum"], trace["a"] + trace["b"])
    np.testing.assert_array_equal(trace["product"], trace["a"] * trace["b"])


def test_an_omitted_variable_is_still_given():
    sampler = walk().derive(lambda p: {"radius": np.linalg.norm(p["z"], axis=1)})
    whole, part = (each.run(50, rng=1) for each in (sampler, sampler.omit("z")))
    assert part.names == ("tau",)
    np.testing.assert_array_equal(part["radius"], whole["radius"])


def test_it_is_never_called_outside_the_space():
    def root(x):
        assert (x > 0).all()
        return {"root": np.sqrt(x)}

    sampler = mc.ImportanceSampler(st.expon(), st.cauchy()).derive(root)
    assert_near(mc.Mean("root").estimate(sampler.run(4000, rng=1)), np.sqrt(np.pi) / 2)


@pytest.mark.parametrize(
    "build", [lambda: mc.DirectSampler(NORMALS), walk], ids=["exact", "chains"]
)
def test_a_broken_run_resumes_and_another_function_is_refused(build, tmp_path):
    fuse, meter = Fuse(), Meter()
    sampler = build().derive(fuse(meter(doubled)))
    with fuse.blowing(after=6) as caught:
        sampler.run(600, rng=1, store=tmp_path)
    assert np.isfinite(caught.value.trace["twice"]).all()
    resumed, whole = sampler.run(600, rng=1, store=tmp_path), sampler.run(600, rng=1)
    np.testing.assert_array_equal(resumed["twice"], whole["twice"])
    meter.sizes.clear()
    assert_same(sampler.run(600, rng=1, store=tmp_path), resumed)
    assert sum(meter.sizes) <= 64
    with pytest.raises(mc.InputError, match="different run"):
        build().derive(lambda x: {"twice": doubled(x)["twice"] + 1}).run(700, rng=1, store=tmp_path)


def test_workers_do_the_work_and_change_no_draw():
    def where(x):
        return np.full(len(x), os.getpid() != main)

    main, lock = os.getpid(), threading.Lock()
    sampler = mc.DirectSampler(NORMALS).derive(lambda x: {"y": bump(x), "away": where(x)})
    sampler = sampler.estimate(sent=mc.Mean(where), kept=mc.Mean(lambda x: lock and where(x)))
    alone, shared = sampler.run(200, rng=1), sampler.run(200, rng=1, workers=2)
    np.testing.assert_array_equal(shared["y"], alone["y"])
    assert shared["away"].all()
    assert (shared.estimates["sent"].value, shared.estimates["kept"].value) == (1, 0)


def test_workers_never_repeat_a_generator():
    def noisy(x):
        return noise.random(len(x))

    def distinct(trace):
        return mc.Estimate(len(np.unique(trace.evaluate(noisy))), 0)

    noise, sampler = np.random.default_rng(0), mc.DirectSampler(NORMALS)
    counter = type("Distinct", (mc.Estimator,), {"estimate": lambda self, trace: distinct(trace)})
    trace = sampler.estimate(mean=mc.Mean(noisy), distinct=counter()).run(200, rng=1, workers=2)
    assert trace.estimates["distinct"].value == 200
    with pytest.raises(mc.InputError, match="repeat the same noise"):
        sampler.derive(lambda x: {"y": noisy(x)}).run(200, rng=1, workers=2)


@pytest.mark.parametrize("name", ["random", "sobol", "default"])
def test_a_shared_function_runs_once_a_draw(name):
    meter = Meter()
    model = meter(lambda x: bump(x["z"] if points.is_named(x) else x))
    mean = mc.Mean(model)
    sampler = EVERY[name](Meter()).estimate(mean=mean, middle=mc.Quantile(model, 0.5))
    trace = sampler.run(until=mc.StandardError(mean, relative=0.01), rng=1)
    assert sum(meter.sizes) <= np.prod(trace.shape) + CHECKS
    assert name == "default" or trace.evaluations == sum(meter.sizes)
    assert trace.estimates["mean"].value == mean.estimate(trace).value


def test_a_function_of_all_the_draws_still_sees_them_all():
    spread = mc.Mean(lambda x: np.abs(x - np.median(x)))
    trace = mc.DirectSampler(st.expon()).estimate(spread=spread).run(10_000, rng=1)
    assert trace.estimates["spread"].value == np.abs(trace["x"] - np.median(trace["x"])).mean()


def test_a_random_function_is_no_false_alarm():
    noise, meter = np.random.default_rng(0), Meter()
    rare = meter(lambda x: noise.random(len(x)) < 0.03)
    with warnings.catch_warnings(action="error"):
        mc.DirectSampler(NORMALS).derive(lambda x: {"y": rare(x)}).run(500, rng=1)
        meter.sizes.clear()
        mc.DirectSampler(NORMALS).estimate(p=mc.Mean(rare), q=mc.Variance(rare)).run(50_000, rng=1)
    assert sum(meter.sizes) < 1.15 * 50_000


def test_bad_functions_are_named():
    sampler = mc.DirectSampler(NORMALS)
    for function, words in [
        (bump, "values by name"),
        (lambda x: {"y": x[0]}, "vectorized=False"),
        (lambda x: {"x": x}, "name that is taken"),
        (lambda x: {"y": np.ones((len(x), len(x)))}, "one shape"),
        (lambda x: {"y": ["a"] * len(x)}, "real number"),
    ]:
        with pytest.raises(mc.InputError, match=words):
            sampler.derive(function).run(500, rng=1)
    with pytest.raises(mc.InputError, match="needs a function"):
        sampler.derive("y")
    with pytest.warns(UserWarning, match="written for one"):
        sampler.derive(lambda x: {"y": x / np.linalg.norm(x)}).run(500, rng=1)
    meter = Meter()
    with pytest.raises(mc.InputError, match="twice"):
        sampler.derive(meter(doubled)).estimate(m=mc.Mean("twise")).run(10**6)
    assert sum(meter.sizes) < 100
