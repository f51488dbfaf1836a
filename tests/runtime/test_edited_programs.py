"""A store is not extended by a program whose tails or derived values have changed."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import mcframe as mc
from mcframe.runtime.store import calls
from mcframe.samplers.loop import stored_driver

pytestmark = pytest.mark.filterwarnings("ignore::mcframe.core.errors.ConvergenceWarning")

PRIOR = {"a": stats.norm(0, 2), "b": stats.norm(0, 2)}
WALK = mc.MetropolisHastings(mc.RandomWalk(1.5))
SAMPLERS = {
    "chains": (lambda target: mc.Sampler(target, WALK).burn_in(20), 200),
    "importance": (lambda target: mc.ImportanceSampler(target, PRIOR), 4000),
    "smc": (mc.SmcSampler, 4000),
    "nested": (mc.NestedSampler, 4000),
}


def flux(p):
    return {"flux": np.exp(p["a"])}


def model(derived=flux, penalty=lambda p: 0.0):
    def log_likelihood(p):
        return -0.5 * (p["a"] ** 2 + p["b"] ** 2) + penalty(p), derived(p)

    return mc.Posterior(PRIOR, log_likelihood, vectorized=True)


EDITS = {
    "derived value 'flux' at": model(lambda p: {"flux": 1000 * np.exp(p["a"])}),
    "'flux' at.*and 12": model(lambda p: {"flux": np.exp(p["a"]).clip(max=12)}),
    "has the derived value 'flux'": model(lambda p: {"brightness": np.exp(p["a"])}),
    "'flux' has shape": model(lambda p: {"flux": np.stack([p["a"], p["b"]], 1)}),
    "impossible|-inf|comes out differently": model(
        penalty=lambda p: np.where(p["a"] + p["b"] < 3.4, 0, -np.inf)
    ),
}


@pytest.mark.parametrize("name", SAMPLERS)
def test_an_edit_is_refused_by_name_and_the_store_goes_on(name, tmp_path, monkeypatch):
    sampler, draws = SAMPLERS[name]
    first = sampler(model()).run(draws, rng=1, store=tmp_path)
    for release in ("this", "another"):
        if release == "another":
            monkeypatch.setattr(stored_driver, "code_digest", lambda: "another")
        for message, edited in EDITS.items():
            with pytest.raises(mc.InputError, match=f"(?s)different run.*({message})"):
                sampler(edited).run(2 * draws, rng=1, store=tmp_path)
    assert sampler(model()).run(2 * draws, rng=1, store=tmp_path)["a"].size > first["a"].size


def test_a_penalty_in_a_tail_is_noticed(tmp_path):
    sampler, draws = SAMPLERS["chains"]
    sampler(model()).run(draws, rng=1, store=tmp_path)
    edited = model(penalty=lambda p: -50.0 * (p["b"] < -2.6))
    with pytest.raises(mc.InputError, match="density at"):
        sampler(edited).run(draws, rng=1, store=tmp_path)


def test_an_edited_derived_value_is_noticed_where_a_variable_is_omitted(tmp_path):
    sampler, draws = SAMPLERS["chains"]
    sampler(model()).omit("b").run(draws, rng=1, store=tmp_path)
    with pytest.raises(mc.InputError, match="flux"):
        sampler(model(lambda p: {"flux": p["a"]})).omit("b").run(400, rng=1, store=tmp_path)


@pytest.mark.parametrize("name", SAMPLERS)
def test_a_random_derived_value_and_a_new_one_are_allowed(name, tmp_path):
    sampler, draws = SAMPLERS[name]
    noise = np.random.default_rng(0)

    def random(p):
        return {"y": noise.normal(p["a"]), "seldom": noise.random(len(p["a"])) < 0.02}

    before = np.array(sampler(model(random)).run(draws, rng=1, store=tmp_path)["y"])
    trace = sampler(model(lambda p: random(p) | flux(p))).run(2 * draws, rng=1, store=tmp_path)
    known = ~np.isnan(trace["flux"])
    assert 0 < known.sum() <= trace["y"].size - before.size
    np.testing.assert_allclose(trace["flux"][known], np.exp(trace["a"])[known])


@pytest.mark.parametrize("threads", [None, 2])
@pytest.mark.parametrize("sampler", [mc.NestedSampler, mc.SmcSampler])
def test_ctrl_c_in_a_long_batch_keeps_the_calls_so_far(sampler, threads, tmp_path, monkeypatch):
    """Each call takes 5 ms by a clock that only the likelihood moves."""
    seen, ticks = [], itertools.count()
    clock = type("Clock", (), {"monotonic": lambda: 0.005 * len(seen) + 1e-9 * next(ticks)})
    monkeypatch.setattr(calls, "time", clock)

    def asked(stop, store):
        start = len(seen)

        def log_likelihood(x):
            if len(seen) >= start + stop:
                raise KeyboardInterrupt
            seen.append(x.tobytes())
            return -2 * (x - 1) @ (x - 1)

        target = mc.Posterior(stats.norm(np.zeros(6), 3), log_likelihood)
        with ThreadPoolExecutor(2) as pool, pytest.raises(KeyboardInterrupt):
            sampler(target).run(rng=1, store=store, executor=threads and pool)
        return set(seen[start:])

    first, second = asked(1800, tmp_path), asked(2000, tmp_path)
    assert len(first & second) <= 200 + 100  # a second's work, and the test of the function
    assert first | second >= asked(3000, None) if threads is None else len(second - first) > 1600
